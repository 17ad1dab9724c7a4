"""Compiled integrals of a coefficient and of formulas, over the places where it is given."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import ufl
from dolfinx import cpp, fem

from app.base.arrays import Array
from app.base.instant import START, Instant, TimeFactor
from app.fem.entities import entities_of
from app.fem.narrow import NarrowData, Projection, factors_in_space, with_factors
from app.fem.unknowns import Unknowns
from app.formulas.evaluate import at_instant, at_points
from app.formulas.symbols import Expr, T
from app.problem.coefficients import Coefficient, Components, Subdomain, factored
from app.runtime.parallel import together
from forms.compile import compile_form
from forms.formulas import Translation
from forms.weak import Ufl, over_the_body
from meshes.reference import Indices

type Integrand = Callable[..., Ufl]
"""Gives a UFL form from the coefficient's components, each further formula, and the measure."""
type Difference = tuple[Expr, Any]
"""A formula, less a DOLFINx function or 0."""


class LinearForm(Protocol):
    """A linear form gives a vector, whether it is compiled or not."""

    def vector(self, instant: Instant = START) -> Array:
        """Assemble the form at this instant, and return this rank's own entries."""


class Patch(NamedTuple):
    """A patch joins places whose coefficients are multiples of one shape, to share one form."""

    entities: Indices | None  # cells; or rows of (cell, facet of that cell); or None for all cells
    shape: Components
    factors: dict[int, float]  # by region
    projections: tuple[Projection, ...] = ()  # that stand in the shape

    @property
    def cells(self) -> Indices | None:
        """These cells hold the entities. None means all."""
        on_facets = self.entities is not None and self.entities.ndim == 2
        return np.unique(self.entities[:, 0]) if on_facets else self.entities  # type: ignore[index]


def patches(unknowns: Unknowns, coefficient: Coefficient) -> Iterator[Patch]:
    """Yield the fewest patches that make up the coefficient."""
    known = {parts: factored(parts) for parts in set(coefficient.values())}
    groups: dict[tuple[Subdomain, Components], dict[int, float]] = {}
    for place, parts in coefficient.items():
        factor, shape = known[parts]
        anywhere = place if place.neighbour is not None else place._replace(region=0)
        groups.setdefault((anywhere, shape), {})[place.region] = factor
    for (place, shape), factors in groups.items():
        yield Patch(_entities(unknowns, place, frozenset(factors)), shape, factors)


def _entities(unknowns: Unknowns, place: Subdomain, regions: frozenset[int]) -> Indices | None:
    domain = unknowns.domain
    if place.neighbour is not None:
        assert unknowns.interfaces
        return unknowns.interfaces.facets((place.region, place.neighbour))
    if place.boundary is not None:
        facets = domain.outer_facets[place.boundary]
        return np.asarray(facets[np.isin(domain.region_marks[facets[:, 0]], list(regions))])
    return None if len(regions) == len(domain.present_regions) else domain.cells(regions)


def projected(patch: Patch, data: NarrowData, rule: int, degree: int) -> list[Patch]:
    """Return the patch with projections of this degree for the factors that a rule would miss."""
    factors = dict.fromkeys(factor for part in patch.shape for factor in factors_in_space(part))
    if not (suspects := [factor for factor in factors if data.suspect_at(factor, rule)]):
        return [patch]
    parts = []
    for on in entities_of(data.domain, patch.entities):
        missed = (factor for factor in suspects if data.misses(factor, on, rule))
        found = {factor: Projection(data, factor, on, rule, degree) for factor in missed}
        formulas = {factor: projection.formula for factor, projection in found.items()}
        shape = tuple(with_factors(part, lambda f: formulas.get(f, f)) for part in patch.shape)  # noqa: B023
        entities = patch.entities
        if entities is not None and on.facet is not None:
            entities = entities[entities[:, 1] == on.facet]
        parts.append(Patch(entities, shape, patch.factors, tuple(found.values())))
    return parts if any(part.projections for part in parts) else [patch]


class Formulas:
    """A patch's coefficient and further formulas are held here as UFL."""

    def __init__(
        self, unknowns: Unknowns, patch: Patch, formulas: tuple[Expr, ...], u: Any = None
    ) -> None:
        self._comm, self._cells, self._u = unknowns.comm, patch.cells, u
        translation = Translation(unknowns.mesh, unknowns.degree + 1, u)
        factor = self._factor(unknowns, patch.factors)
        self.coefficient = [factor * translation.of(part) for part in patch.shape]
        self.values = [translation.of(expr) for expr in formulas]
        pairs = translation.constants
        self._in_time = [(constant, at_instant(expr)) for constant, expr in pairs if expr.has(T)]
        _fill([(constant, at_instant(expr)) for constant, expr in pairs if not expr.has(T)], START)
        self._fields, self._sampled_u = translation.fields, translation.sampled_u
        self._projections = patch.projections

    @staticmethod
    def _factor(unknowns: Unknowns, factors: dict[int, float]) -> Ufl:
        if len(set(factors.values())) == 1:
            return fem.Constant(unknowns.mesh, next(iter(factors.values())))
        domain = unknowns.domain
        function = fem.Function(fem.functionspace(unknowns.mesh, ("DG", 0)))
        table = np.zeros(domain.present_regions[-1] + 1)
        table[list(factors)] = list(factors.values())
        places = function.function_space.dofmap.list[: len(domain.serial), 0]
        function.x.array[places] = table[domain.region_marks]
        return function

    def set(self, instant: Instant) -> None:
        """Bring the formulas to this instant, and to the present u."""
        if self._in_time:
            _fill(self._in_time, instant)
        for projection in self._projections:
            projection.set(instant)
        if self._fields:
            with together(self._comm):
                self._fill_fields(instant)

    def _fill_fields(self, instant: Instant) -> None:
        if self._cells is not None and not len(self._cells):
            return
        u = None
        if sampled := self._sampled_u:
            sampled.interpolate(self._u, self._cells)
            nodes = sampled.function_space.dofmap.list
            u = sampled.x.array[nodes if self._cells is None else nodes[self._cells]].ravel()
        for function, expr in self._fields:
            function.interpolate(partial(at_points, expr, instant=instant, u=u), self._cells)


def _fill(constants: list[tuple[Any, TimeFactor]], instant: Instant) -> None:
    with np.errstate(all="ignore"):
        for constant, value in constants:
            constant.value = value(instant)


class Integral:
    """An integral is a sum of compiled forms. The function `u` stands for u in their formulas."""

    def __init__(
        self,
        unknowns: Unknowns,
        integrand: Integrand,
        parts: Iterable[tuple[Patch, int]],
        formulas: tuple[Expr, ...] = (),
        u: Any = None,
        symmetry: str | None = None,
    ) -> None:
        """Each of the `parts` has its own degree of quadrature."""
        self.unknowns = unknowns
        self._parts = []
        for patch, rule in parts:
            given = Formulas(unknowns, patch, formulas, u)
            measure = _measure(unknowns.mesh, patch.entities, rule)
            form = integrand(given.coefficient, *given.values, measure)
            self._parts.append((given, compile_form(over_the_body(form, symmetry, unknowns.mesh))))

    def forms(self, instant: Instant = START) -> Iterator[Any]:
        """Yield each patch's compiled form, brought to this instant."""
        for formulas, form in self._parts:
            formulas.set(instant)
            yield form

    def new_matrix(self) -> Any:
        """Return an empty matrix with the pattern of this bilinear form on all cells."""
        return cpp.fem.petsc.create_matrix(next(self.forms())._cpp_object, None)

    def add_to(self, mat: Any, instant: Instant = START) -> None:
        """Assemble into the matrix, without `dolfinx.fem.petsc`, which is slow to import."""
        for form in self.forms(instant):
            packed = fem.pack_constants(form), fem.pack_coefficients(form)
            cpp.fem.petsc.assemble_matrix(mat, form._cpp_object, *packed, [])

    def vector(self, instant: Instant = START) -> Array:
        """Assemble a linear form, and return this rank's own entries."""
        work = self.unknowns.work.array
        work[:] = 0
        for form in self.forms(instant):
            fem.assemble_vector(work, form)
        return self.unknowns.gathered()

    def scalar(self, instant: Instant = START) -> float:
        """Assemble a functional, over all ranks."""
        own = sum(map(fem.assemble_scalar, self.forms(instant)))
        return float(self.unknowns.comm.allreduce(own))


def _measure(mesh: Any, entities: Indices | None, rule: int) -> Ufl:
    if entities is None:
        return ufl.dx(domain=mesh, degree=rule)
    kind = "dx" if entities.ndim == 1 else "ds"
    return ufl.Measure(kind, mesh, 1, {"quadrature_degree": rule}, [(1, entities.ravel())])
