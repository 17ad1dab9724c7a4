"""Materials must be positive: inside every cell, at several times, and for the present u."""

from collections.abc import Iterator

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, StepError
from app.base.instant import START, Instant
from app.case.values import Formula
from app.formulas.evaluate import at_points, at_times
from app.formulas.events import sample_times
from app.formulas.symbols import Expr, T, U, components, varies_in_space
from app.model.regions import ByMark, Regions
from app.model.scaling import Scaling
from app.model.unknowns import Unknowns
from app.runtime.parallel import greatest, together
from meshes.domain import Domain

TOWARDS_THE_CENTRE = 0.1  # from a corner: a material may vanish or jump on a cell's faces
TIMES, CELLS = 32, 5000  # at which a material in space and time is tried, on each rank
ROUND_OFF = 1e-6  # of the greatest diffusivity: a = u may dip this far below 0 beside a front


def check_materials(regions: Regions) -> None:
    """Those that hold u are checked as the run goes."""
    several, dispersive = len(regions.derivatives) > 1, bool(regions.formulas["dispersivity"])
    materials = [("diffusivity", regions.formulas["diffusivity"], dispersive)]
    materials += [("capacity", part.capacities, several) for part in regions.derivatives]
    materials.append(("capacity", leading_capacities(regions), False))
    with together(regions.comm):
        for key, formulas, may_vanish in materials:
            for expr, marks in _grouped(formulas).items():
                if not expr.has(U):
                    _require_positive(key, expr, regions, marks, may_vanish)
        for expr, marks in _grouped(regions.formulas["dispersivity"]).items():
            for part in components(expr):
                _require_positive("dispersivity", part, regions, marks, True)


def leading_capacities(regions: Regions) -> ByMark[Formula]:
    """In each region, the capacity of the greatest order that is there."""
    return {mark: formula for mark, (_, formula) in leading_derivatives(regions).items()}


def leading_derivatives(regions: Regions) -> ByMark[tuple[float, Formula]]:
    def leading(mark: int) -> tuple[float, Formula]:
        terms = [(part.orders[mark], part.capacities[mark]) for part in regions.derivatives]
        return max(terms, key=lambda term: (term[1].expr != 0, term[0]))

    return {mark: leading(mark) for mark in regions.marks}


def _grouped(formulas: ByMark[Formula]) -> dict[Expr, frozenset[int]]:
    marks: dict[Expr, list[int]] = {}
    for mark, formula in formulas.items():
        marks.setdefault(formula.expr, []).append(mark)
    return {expr: frozenset(some) for expr, some in marks.items()}


def _least(entries: list[Array]) -> Array:
    """The value of a scalar, or the least eigenvalue of a tensor."""
    if len(entries) == 1:
        return entries[0]
    axes, table = round(len(entries) ** 0.5), np.array(entries).T
    finite = np.isfinite(table).all(axis=1)
    least = np.linalg.eigvalsh(np.where(finite[:, None], table, 0).reshape(-1, axes, axes))[:, 0]
    return np.where(finite, least, np.nan)


def _require_positive(
    key: str, expr: Expr, regions: Regions, marks: frozenset[int], may_vanish: bool
) -> None:
    for entries, points, times in _samples(expr, regions, marks):
        values = _least(entries)
        # A material that changes may be switched off for a while.
        usable = (values >= 0) if may_vanish or expr.has(T) else (values > 0)
        if len(bad := np.flatnonzero(~(usable & (values < np.inf)))):
            where = "" if points is None else f" at {_place(points[: regions.axes, bad[0]])}"
            when = "" if times is None else f" at t = {times[bad[0]]:.6g}"
            raise InputError(
                f"equation.{key}: {_fault(values[bad[0]], len(entries))}{where}{when}."
            )


def _fault(value: float, entries: int) -> str:
    if entries > 1:
        return f"the tensor is not positive definite, with the eigenvalue {value:.4g}"
    return f"it is {'negative' if value < 0 else 'not a positive number'}, {value:.4g}"


def _place(point: Array) -> str:
    return f"({', '.join(f'{coordinate:.4g}' for coordinate in point)})"


def _samples(
    expr: Expr, regions: Regions, marks: frozenset[int]
) -> Iterator[tuple[list[Array], Array | None, Array | None]]:
    """The components' values, with their points and times where those matter."""
    parts, end = components(expr), regions.case.time.end
    if not varies_in_space(expr):
        times = sample_times(list(parts), end)[1:] if expr.has(T) else np.zeros(1)
        yield [at_times(part, times) for part in parts], None, times if expr.has(T) else None
        return
    for points in _inner_points(regions.domain, marks):
        if not expr.has(T):
            yield [at_points(part, points, START) for part in parts], points, None
            continue
        some = points[:, :: 1 + points.shape[1] // CELLS]
        for time in end * np.arange(1, TIMES + 1) / TIMES:
            values = [at_points(part, some, Instant.plain(time)) for part in parts]
            yield values, some, np.full(some.shape[1], time)


def _inner_points(domain: Domain, marks: frozenset[int]) -> Iterator[Array]:
    """For each corner of a cell, a point near it in every cell of these regions, as three rows."""
    geometry, count = domain.mesh.geometry, domain.mesh.ufl_cell().num_vertices
    corners = geometry.dofmaps[0][domain.cells(marks), :count].T
    centres = sum(geometry.x[corner] for corner in corners) / count
    for corner in corners:
        yield ((1 - TOWARDS_THE_CENTRE) * geometry.x[corner] + TOWARDS_THE_CENTRE * centres).T


class DiffusivityWatch:
    """Fails a step in which a diffusivity that holds u is negative at a node."""

    def __init__(self, regions: Regions, unknowns: Unknowns, scaling: Scaling) -> None:
        self._unknowns, self._axes = unknowns, regions.axes
        self._parts = [
            (components(formula.expr), scaling.k(mark), self._nodes_of(mark))
            for mark, formula in regions.formulas["diffusivity"].items()
            if formula.expr.has(U)
        ]

    def _nodes_of(self, mark: int) -> Array:
        cells = self._unknowns.domain.cells(frozenset({mark}))
        return self._unknowns.owned_among(self._unknowns.of_cells[cells])

    def check(self, w: Array, instant: Instant) -> None:
        for parts, k, nodes in self._parts:
            points, u = self._unknowns.points[:, nodes], k * w[nodes]
            with together(self._unknowns.comm):
                values = _least([at_points(part, points, instant, u) for part in parts])
            slack = ROUND_OFF * greatest(self._unknowns.comm, np.nan_to_num(values))
            with together(self._unknowns.comm):
                if len(bad := np.flatnonzero(values < -slack)):
                    worst = bad[values[bad].argmin()]
                    raise StepError(
                        f"the diffusivity has turned negative: it is {values[worst]:.4g} at "
                        f"{_place(points[: self._axes, worst])}, where u = {u[worst]:.4g}."
                    )
