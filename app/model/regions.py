"""Which formula holds where: the case's names, matched to the parts of the mesh."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten, suggestion
from app.base.instant import START
from app.case.schema import Boundary, Case, named_formulas
from app.case.values import ByRegion, Formula, constant
from app.case.warnings import case_warnings
from app.formulas.evaluate import at_points
from app.formulas.symbols import SPACE, Expr, varies_in_space
from app.model.probes import Probe, locate_probes
from app.runtime.parallel import together
from meshes.domain import Domain, Group
from meshes.reference import Indices

DEFAULT = "default"


class Patch(NamedTuple):
    """Some cells, or some facets as rows of (cell, facet of the cell). None is the whole mesh."""

    entities: Indices | None = None


type Pieces = list[tuple[Patch, Expr]]


class Layout:
    """Building one checks the case against the mesh, and reports all faults together."""

    def __init__(self, case: Case, domain: Domain) -> None:
        self.case, self.domain, self.comm = case, domain, domain.mesh.comm
        self.notices = [*domain.names.notices, *case_warnings(case)]
        self.facets = domain.facets_by_mark()
        self.pieces: dict[str, Pieces] = {}
        self.conditions: dict[int, Boundary] = {}
        self.probes: dict[str, Probe] = {}
        faults = list(self._missing_axes())
        for key in ("diffusivity", "capacity", "reaction", "initial", "source"):
            with _collecting(faults):
                self.pieces[key] = self._by_region(key, getattr(case.equation, key))
                self._check_values(key)
        with _collecting(faults):
            self.conditions = self._conditions()
            self.boundaries = self._reported()
        with _collecting(faults):
            self.probes = locate_probes(domain, case.output.probes, self.notices)
        if faults:
            raise InputError("\n".join([*faults, *domain.names.notices]))

    def _missing_axes(self) -> Iterator[str]:
        for key, formula in named_formulas(self.case):
            for axis in SPACE[self.axes :]:
                if formula.expr.has(axis) and not callable(formula.given):
                    yield f"{key}: it uses {axis}, but the mesh is {self.axes}D."

    def _by_region(self, key: str, value: ByRegion | None) -> Pieces:
        if value is None:
            return []
        if isinstance(value, Formula):
            return [(Patch(), value.expr)]
        groups = self.domain.names.regions
        present = self.domain.everywhere(self.domain.region_marks)
        chosen = _assign(value, groups, present, f"equation.{key}", "region")
        _require_cover(chosen, groups, present, f"equation.{key}: no value is given for", "cells")
        return [
            (Patch(self.domain.cells(marks)), formula.expr)
            for formula in dict.fromkeys(chosen.values())
            if (marks := frozenset(mark for mark in chosen if chosen[mark] == formula))
        ]

    def _check_values(self, key: str) -> None:
        if key not in ("diffusivity", "capacity"):
            return
        with together(self.comm):
            for patch, expr in self.pieces[key]:
                for points in self.inner_points(patch) if varies_in_space(expr) else ():
                    values = at_points(expr, points, START)
                    if len(bad := np.flatnonzero(~((values > 0) & (values < np.inf)))):
                        place = ", ".join(f"{c:.4g}" for c in points[: self.axes, bad[0]])
                        kind = "negative" if values[bad[0]] < 0 else "not a positive number"
                        raise InputError(
                            f"equation.{key}: it is {kind}, {values[bad[0]]:.4g}, at ({place})."
                        )

    @property
    def axes(self) -> int:
        return int(self.domain.mesh.geometry.dim)

    def inner_points(self, patch: Patch) -> Iterator[Array]:
        """For each corner of a cell, a point near it in every cell of the patch, as three rows."""
        mesh = self.domain.mesh
        corners = mesh.geometry.dofmaps[0][
            : len(self.domain.serial), : mesh.ufl_cell().num_vertices
        ]
        corners = corners if patch.entities is None else corners[patch.entities]
        centres = sum(mesh.geometry.x[corner] for corner in corners.T) / corners.shape[1]
        for corner in corners.T:
            yield (0.9 * mesh.geometry.x[corner] + 0.1 * centres).T

    def _conditions(self) -> dict[int, Boundary]:
        given, exact = dict(self.case.boundary), self.case.equation.exact
        if (exact or not given) and DEFAULT not in map(str.casefold, given):
            given[DEFAULT] = Boundary.model_construct(value=exact or constant(0))
        groups, present = self.domain.names.boundaries, list(self.facets)
        chosen = _assign(given, groups, present, "boundary", "boundary")
        _require_cover(chosen, groups, present, "boundary: no condition is given for", "facets")
        return chosen

    def _reported(self) -> list[Group]:
        """The named boundaries, and then as "default" whatever none of them holds."""
        groups = self.domain.names.boundaries
        named = [_find(name, groups) for name in self.case.boundary]
        reported = [group for group in groups if group.listed or group in named]
        rest = frozenset(self.facets).difference(*(group.marks for group in reported))
        return reported + [Group(DEFAULT, None, rest)] * bool(rest)


@contextmanager
def _collecting(faults: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        faults.append(str(error))


def _find(name: str, groups: Sequence[Group]) -> Group | None:
    exact = [group for group in groups if group.name == name]
    alike = [group for group in groups if group.name.casefold() == name.casefold().strip()]
    found = exact or alike or [group for group in groups if str(group.number) == name]
    return found[0] if len(found) == 1 else None


def _assign[V](
    given: Mapping[str, V], groups: Sequence[Group], present: list[int], place: str, noun: str
) -> dict[int, V]:
    """The value for each mark. Groups that overlap must agree."""
    owner: dict[int, str] = {}
    faults, default = [], None
    for name in given:
        if name.casefold() == DEFAULT:
            default = name
        elif group := _find(name, groups):
            rivals = [
                owner[m] for m in group.marks if given[owner.setdefault(m, name)] != given[name]
            ]
            faults += [f'{place}: "{name}" and "{r}" overlap, and disagree.' for r in rivals[:1]]
        else:
            names = [shorten(group.name) for group in groups]
            faults.append(
                f'{place}.{shorten(name)}: the mesh has no {noun} "{shorten(name)}".'
                f"{suggestion(name, names)} It has: {', '.join(names[:40]) or 'none'}."
            )
    if faults:
        raise InputError("\n".join(faults))
    owners = {mark: owner.get(mark, default) for mark in present}
    return {mark: given[name] for mark, name in owners.items() if name is not None}


def _require_cover(
    chosen: Mapping[int, object], groups: Sequence[Group], present: list[int], lead: str, noun: str
) -> None:
    if missing := set(present) - set(chosen):
        listed = [group for group in groups if group.listed]
        names = [shorten(group.name) for group in listed if group.marks & missing]
        if missing.difference(*(group.marks for group in listed)):
            names.append(f"the {noun} in no group")
        raise InputError(f'{lead} {", ".join(names[:40])}. Name each, or add "{DEFAULT}".')
