"""The list of terms. Everything stands on the left side, and in terms of u:

    Σₖ ρₖ D^αₖ u + k ∗ u′ − ∇·(η ∇ D^β u) + M A u − b ∗ A u + ∇·(v u) + q u − f = 0,

where A u = −∇·(a ∇u). A storage S(x, u) may stand for ρ u under the greatest order.

A term is an operator with a coefficient, and a law in time. It states its own traits, and what it
does not state is not assumed. `app/fem/operators.py` finds out which terms are linear.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import sympy

from app.base.errors import shorten
from app.case.schema import Boundary
from app.formulas.symbols import Expr, U
from app.problem import flow
from app.problem.coefficients import ONE, Coefficient, Subdomain, holds, in_cells, nonzero
from app.problem.kernels import kernels_of, relaxation
from app.problem.leading import greatest_law, of_positive_u
from app.problem.regions import Regions
from app.stepping.laws import VALUE, Caputo, Convolution, Law, Relaxation
from forms.operators import ADVECTION, DIFFUSION, MASS, SOURCE, Form


@dataclass(frozen=True)
class Jump:
    """A contact resistance is ∫ h [u] [v] on interfaces."""


@dataclass(frozen=True)
class BathVolume:
    """A bath holds V c, in the equation of its own unknown c."""

    bath: int


@dataclass(frozen=True)
class BathTransfer:
    """A bath exchanges ∫ h (u − c) (v − d) on the wet facets, where d is the test of c."""

    bath: int


type Coupling = Jump | BathVolume | BathTransfer


class Term(NamedTuple):
    """A term is  sign · operator(coefficient) · law(u),  perhaps times Kirchhoff's coefficient."""

    key: str  # of the case, for messages
    operator: Form | Coupling
    coefficient: Coefficient
    law: Law = VALUE
    sign: int = 1
    by_kirchhoff: bool = False
    keeps_bounds: bool = False  # it lets u stay within the range of its initial and outer values
    allows_offset: bool = False  # it lets u stay near a constant that those values share
    may_vanish: bool = False  # its coefficient may be 0 somewhere, though it is positive in general
    must_stay_positive: Mapping[int, Expr] | None = None  # formulas in u, by region
    kernel: Expr | None = None  # the formula of its law's kernel

    @property
    def is_load(self) -> bool:
        """A load does not depend on u, and so belongs to the right side."""
        return self.operator == SOURCE and self.law == VALUE and not holds(self.coefficient, U)

    @property
    def is_inertial(self) -> bool:
        """The term stores something: it takes a derivative in time, and none in space."""
        has_a_flux = isinstance(self.operator, Form) and self.operator.flux
        return isinstance(self.law, Caputo | Relaxation) and not has_a_flux

    @property
    def is_inside(self) -> bool:
        """The term acts in cells, and not on facets."""
        return all(place == Subdomain(place.region) for place in self.coefficient)


_keeping = partial(Term, keeps_bounds=True, allows_offset=True)  # as diffusion does
_driving = partial(Term, allows_offset=True)  # as a source does


def list_terms(regions: Regions) -> list[Term]:
    """Return the terms that the case has. Those whose coefficient is 0 are left out."""
    terms = (term for kind in TERMS for term in kind(regions))
    cleaned = (term._replace(coefficient=nonzero(term.coefficient)) for term in terms)
    return [term for term in cleaned if term.coefficient]


def given(regions: Regions, key: str) -> Coefficient:
    """Return a key of [equation] as a coefficient in the cells."""
    return in_cells({mark: formula.general for mark, formula in regions.formulas[key].items()})


def on_boundaries(regions: Regions, value: Callable[[Boundary, int], Expr | None]) -> Coefficient:
    """Return a coefficient on the outer facets, from each condition and its region's mark."""
    found = {
        Subdomain(region, mark): value(regions.conditions[mark], region)
        for region, mark in regions.domain.outer_places
    }
    return {place: (expr,) for place, expr in found.items() if expr is not None}


def derivatives(regions: Regions) -> Iterator[Term]:
    """Yield ρ D^α u for each derivative, and for each order that it has in some region."""
    for orders, capacities in regions.derivatives:
        for alpha in dict.fromkeys(orders.values()):
            rho = {mark: capacities[mark].general for mark in orders if orders[mark] == alpha}
            term = _keeping if alpha <= 1 else _driving
            yield term("equation.capacity", MASS, in_cells(rho), Caputo(alpha))


def relaxations(regions: Regions) -> Iterator[Term]:
    """Yield k ∗ u′ for each kernel."""
    kernels = {mark: formula.expr for mark, formula in regions.formulas["kernel"].items()}
    for k in filter(None, dict.fromkeys(kernels.values())):
        where = in_cells({mark: ONE for mark in kernels if kernels[mark] == k})
        law = relaxation(k, regions.case.time.end)
        yield _keeping("equation.kernel", MASS, where, law, kernel=k)


def with_storage(terms: Iterable[Term], regions: Regions) -> Iterator[Term]:
    """Put S(x, u) in the place of u under each region's leading derivative.

    It is written as ρ u for a usual slope ρ, and the rest S − ρ u.
    """
    stored, leading = regions.formulas["storage"], regions.leading
    stands_alone = not regions.derivatives
    for term in terms:
        present = (at.region for at in nonzero(term.coefficient))
        marks = [mark for mark in present if stands_alone or leading[mark].law == term.law]
        rho = {mark: leading[mark].capacity.general for mark in marks}
        yield term._replace(coefficient=term.coefficient | in_cells(rho))
        rest = {mark: of_positive_u(stored[mark].general) - rho[mark] * U for mark in marks}
        rest = {mark: sympy.expand_mul(own, deep=False) for mark, own in rest.items()}
        yield term._replace(key="equation.storage", operator=SOURCE, coefficient=in_cells(rest))


def inertia(regions: Regions) -> Iterator[Term]:
    """Yield all terms that take a derivative of u itself."""
    terms = (*derivatives(regions), *relaxations(regions))
    yield from with_storage(terms, regions) if regions.formulas["storage"] else terms


def viscosity(regions: Regions) -> Iterator[Term]:
    """Yield −∇·(η ∇ D^β u)."""
    law = Caputo(regions.case.equation.viscosity_order or 1.0)
    yield _driving("equation.viscosity", DIFFUSION, given(regions, "viscosity"), law)


def diffusion(regions: Regions) -> Iterator[Term]:
    """Yield M A u, and the memory −b ∗ A u."""
    a, b = flow.diffusivity(regions), regions.case.equation.memory.expr
    yield _keeping(
        "equation.diffusivity",
        DIFFUSION,
        a,
        by_kirchhoff=True,
        may_vanish=bool(regions.formulas["dispersivity"]),
        must_stay_positive={mark: f.expr for mark, f in regions.formulas["diffusivity"].items()},
    )
    if kernels := tuple(kernels_of(b, regions.case.time.end)):
        yield _driving("equation.diffusivity", DIFFUSION, a, Convolution(kernels), -1, kernel=b)


def advection(regions: Regions) -> Iterator[Term]:
    """Yield ∇·(v u). At a feed or an outflow, fluid leaves with u and enters with the feed."""
    if not (velocity := flow.velocities(regions)):
        return

    def leaving(part: Boundary, region: int) -> Expr | None:
        return flow.leaving(velocity[region]) if part.feed or part.outflow else None

    def fed(part: Boundary, region: int) -> Expr | None:
        if not part.feed:
            return None
        of_the_feed = tuple(v.xreplace({U: part.feed.general}) for v in velocity[region])
        return flow.entering(of_the_feed) * part.feed.general

    yield _driving("equation.velocity", ADVECTION, {Subdomain(m): v for m, v in velocity.items()})
    yield _driving("equation.velocity", MASS, on_boundaries(regions, leaving))
    yield _driving("a feed", SOURCE, on_boundaries(regions, fed), sign=-1)


def reaction(regions: Regions) -> Iterator[Term]:
    """Yield q u."""
    yield Term("equation.reaction", MASS, given(regions, "reaction"))


def sources(regions: Regions) -> Iterator[Term]:
    """Yield −f, and the inflows that are given."""
    yield _driving("equation.source", SOURCE, given(regions, "source"), sign=-1)
    inflow = on_boundaries(regions, lambda part, _: part.inflow and part.inflow.general)
    yield _driving("an inflow", SOURCE, inflow, sign=-1)


def point_sources(regions: Regions) -> Iterator[Term]:
    """Yield −rate · δ for each point."""
    for name, part in regions.case.point.items():
        if part.rate:
            rate: Coefficient = {regions.points[name].place: (part.rate.general,)}
            yield _driving(f"point.{shorten(name)}.rate", SOURCE, rate, sign=-1)


def transfer(regions: Regions) -> Iterator[Term]:
    """Yield Robin's condition, under which the inflow is h (ambient − u)."""

    def h(part: Boundary, _: int) -> Expr | None:
        return part.transfer.general if part.transfer and not part.bath else None

    def supply(part: Boundary, region: int) -> Expr | None:
        rate = h(part, region)
        return rate * part.ambient.general if rate is not None and part.ambient else None

    yield _keeping("a transfer", MASS, on_boundaries(regions, h))
    yield _keeping("an ambient value", SOURCE, on_boundaries(regions, supply), sign=-1)


def contact_resistance(regions: Regions) -> Iterator[Term]:
    """Yield the flux across interfaces, which is h times the jump in u/K."""
    partition = regions.formulas["partition"]
    h = {
        Subdomain(a, neighbour=b): (formula.general / (partition[a].general if partition else ONE),)
        for (a, b), formula in regions.contacts.items()
    }
    yield _keeping("an interface's transfer", Jump(), h)


def baths(regions: Regions) -> Iterator[Term]:
    """Yield V D^α c = what leaves the body. With the greatest order, V c and the amount cancel."""
    law = greatest_law(regions)
    for number, (name, marks, part) in enumerate(regions.baths):
        assert part.bath
        wet = [Subdomain(*place) for place in regions.domain.outer_places if place[1] in marks]
        key = f"boundary.{name}"
        yield _keeping(f"{key}.bath", BathVolume(number), {wet[0]: (part.bath.general,)}, law)
        if part.transfer:
            h = dict.fromkeys(wet, (part.transfer.general,))
            yield _keeping(f"{key}.transfer", BathTransfer(number), h)


TERMS = (
    inertia,
    viscosity,
    diffusion,
    advection,
    reaction,
    sources,
    point_sources,
    transfer,
    contact_resistance,
    baths,
)
