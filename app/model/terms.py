"""The list of terms. Everything stands on the left side, and in terms of u:

    Σₖ ρₖ D^αₖ u + M A u − b ∗ A u + ∇·(v u) + q u − f = 0,      A u = −∇·(a ∇u).

A term is an operator with a coefficient, and a law in time. `operators.py` finds out which are
linear, and which parts of a coefficient are weights.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from app.case.schema import Boundary
from app.formulas.symbols import Expr
from app.model import flow
from app.model.coefficients import ONE, Coefficient, Place, in_cells, nonzero
from app.model.couplings import JUMP, BathTransfer, BathVolume, Coupling
from app.model.kernels import kernels_of
from app.model.regions import Regions
from app.stepping.laws import VALUE, Caputo, Convolution, Law
from forms.weak import ADVECTION, DIFFUSION, MASS, SOURCE, Form


class Entry(NamedTuple):
    key: str  # of the case, for messages
    operator: Form | Coupling
    coefficient: Coefficient
    law: Law = VALUE
    sign: int = 1
    by_kirchhoff: bool = False


def list_terms(regions: Regions) -> list[Entry]:
    entries = (entry for term in TERMS for entry in term(regions))
    cleaned = (entry._replace(coefficient=nonzero(entry.coefficient)) for entry in entries)
    return [entry for entry in cleaned if entry.coefficient]


def given(regions: Regions, key: str) -> Coefficient:
    """A key of [equation], cell by cell."""
    return in_cells({mark: formula.general for mark, formula in regions.formulas[key].items()})


def on_boundaries(regions: Regions, value: Callable[[Boundary, int], Expr | None]) -> Coefficient:
    """`value` gets each condition, with the mark of the region that the facets belong to."""
    found = {
        Place(region, mark): value(regions.conditions[mark], region)
        for region, mark in regions.domain.outer_places
    }
    return {place: (expr,) for place, expr in found.items() if expr is not None}


def derivatives(regions: Regions) -> Iterator[Entry]:
    for orders, capacities in regions.derivatives:
        for alpha in dict.fromkeys(orders.values()):
            rho = {mark: capacities[mark].general for mark in orders if orders[mark] == alpha}
            yield Entry("equation.capacity", MASS, in_cells(rho), Caputo(alpha))


def diffusion(regions: Regions) -> Iterator[Entry]:
    a, b = flow.diffusivity(regions), regions.case.equation.memory.expr
    yield Entry("equation.diffusivity", DIFFUSION, a, by_kirchhoff=True)
    if kernels := tuple(kernels_of(b, regions.case.time.end)):
        yield Entry("equation.diffusivity", DIFFUSION, a, Convolution(kernels), sign=-1)


def advection(regions: Regions) -> Iterator[Entry]:
    """At a feed or an outflow, fluid that leaves carries u, and fluid that enters the feed."""
    if not (velocity := flow.velocities(regions)):
        return

    def leaving(part: Boundary, region: int) -> Expr | None:
        return flow.leaving(velocity[region]) if part.feed or part.outflow else None

    def fed(part: Boundary, region: int) -> Expr | None:
        return flow.entering(velocity[region]) * part.feed.general if part.feed else None

    yield Entry("equation.velocity", ADVECTION, {Place(m): v for m, v in velocity.items()})
    yield Entry("equation.velocity", MASS, on_boundaries(regions, leaving))
    yield Entry("a feed", SOURCE, on_boundaries(regions, fed), sign=-1)


def reaction(regions: Regions) -> Iterator[Entry]:
    yield Entry("equation.reaction", MASS, given(regions, "reaction"))


def sources(regions: Regions) -> Iterator[Entry]:
    yield Entry("equation.source", SOURCE, given(regions, "source"), sign=-1)
    inflow = on_boundaries(regions, lambda part, _: part.inflow and part.inflow.general)
    yield Entry("an inflow", SOURCE, inflow, sign=-1)


def transfer(regions: Regions) -> Iterator[Entry]:
    """Robin's condition: the inflow is h (ambient − u)."""

    def h(part: Boundary, _: int) -> Expr | None:
        return part.transfer.general if part.transfer and not part.bath else None

    def supply(part: Boundary, region: int) -> Expr | None:
        rate = h(part, region)
        return rate * part.ambient.general if rate is not None and part.ambient else None

    yield Entry("a transfer", MASS, on_boundaries(regions, h))
    yield Entry("an ambient value", SOURCE, on_boundaries(regions, supply), sign=-1)


def contact_resistance(regions: Regions) -> Iterator[Entry]:
    """The flux is h times the jump in u/K."""
    partition = regions.formulas["partition"]
    h = {
        Place(a, neighbour=b): (formula.general / (partition[a].general if partition else ONE),)
        for (a, b), formula in regions.contacts.items()
    }
    yield Entry("an interface's transfer", JUMP, h)


def baths(regions: Regions) -> Iterator[Entry]:
    """V D^α c is what leaves the body. With the greatest order, V c and the amount add up to 0."""
    law = Caputo(regions.case.equation.greatest_order)
    for number, (name, marks, part) in enumerate(regions.baths):
        assert part.bath
        wet = [Place(*place) for place in regions.domain.outer_places if place[1] in marks]
        key = f"boundary.{name}"
        yield Entry(f"{key}.bath", BathVolume(number), {wet[0]: (part.bath.general,)}, law)
        if part.transfer:
            h = dict.fromkeys(wet, (part.transfer.general,))
            yield Entry(f"{key}.transfer", BathTransfer(number), h)


TERMS = (derivatives, diffusion, advection, reaction, sources, transfer, contact_resistance, baths)
