"""What a velocity says about the mesh and the boundaries."""

from collections.abc import Iterable, Iterator

import numpy as np
import ufl

from app.base.arrays import Array
from app.base.errors import shorten
from app.base.instant import Instant
from app.fem.assembly import Assembler
from app.fem.kirchhoff import Kirchhoff
from app.formulas.evaluate import number
from app.formulas.symbols import MEASURES, T, U
from app.problem import flow
from app.problem.coefficients import (
    ZERO,
    Coefficient,
    Subdomain,
    by_boundary,
    holds,
    mapped,
    on_outer_facets,
)
from app.problem.leading import usual_u
from app.problem.regions import Regions
from forms.operators import DIFFUSION, dot

TIMES = 8  # at which a flow that changes is looked at
# A wall leaks a little where the mesh or a computed flow is inexact. An outlet carries a good share
# of all that leaves, and either takes little in, or meets the flow at a good angle.
OUTLET_SHARE, MOSTLY_OUTWARD, STEEP = 0.1, 2.0, 0.1
ROUND_OFF = 1e-9


class Flow:
    """A flow is the case's velocity on its mesh. It may be 0 throughout."""

    def __init__(self, regions: Regions, assembler: Assembler) -> None:
        self.regions, self.assembler = regions, assembler
        velocity = {Subdomain(mark): v for mark, v in flow.velocities(regions).items()}
        self.velocity = regions.numeric(velocity)
        if holds(self.velocity, U):  # it is looked at where u is greatest
            u = number(usual_u(regions))
            self.velocity = mapped(self.velocity, lambda _, c: c.xreplace({U: u}))
        self.diffusivity = regions.numeric(flow.diffusivity(regions))
        changes, end = holds(self.velocity, T) or holds(self.diffusivity, T), regions.case.time.end
        shares = np.arange(1, TIMES + 1) / TIMES - 0.5 / TIMES if changes else [1.0]
        self.instants = [Instant.plain(share * end) for share in shares]

    def cell_peclet(self) -> Array:
        """Return |v| h / (2 p κ a) for each cell, with a along the flow. Above 1, wiggles may come.

        It is taken for a u of 1 and for M at rest, as the start is not projected yet.
        """
        unknowns, mesh, case = self.assembler.unknowns, self.assembler.mesh, self.regions.case
        at_rest = Kirchhoff(case.equation.kirchhoff.expr, {m.name: lambda *_: 0 for m in MEASURES})
        carried, spread, u = {}, {}, np.ones(unknowns.size)
        for place, v in self.velocity.items():
            a = self.diffusivity.get(place, (ZERO,))
            carried[place] = (flow.speed(v) ** 3,)
            spread[place] = (dot(DIFFUSION.on_values(a, None, v), v),)

        def means(c: Coefficient) -> Array:
            loads = self.assembler.by_cell(c, ("DG", 0), 2, self.instants, unknowns.function(u))
            return np.array(list(loads))[..., 0]

        with np.errstate(all="ignore"):
            kappa = at_rest(None, u, Instant.plain(case.time.end))
            ratios = np.nan_to_num(means(carried) / means(spread), posinf=np.inf).max(axis=0)
        h = mesh.h(mesh.topology.dim, np.arange(len(ratios), dtype=np.int32))
        return np.asarray(ratios * h / (2 * unknowns.degree * (kappa if 0 < kappa < np.inf else 1)))

    def misplaced_conditions(self) -> Iterator[str]:
        """Warn of fluid that leaves through a closed part, and of a feed that none enters."""
        regions, conditions = self.regions, self.regions.conditions
        closed = {m for m, part in conditions.items() if part.inflow and part.inflow.expr == 0}
        fed = {m for m, part in conditions.items() if part.feed and part.feed.expr != 0}
        if not (closed or fed):
            return
        outside = on_outer_facets(self.velocity, regions.domain.outer_places)
        flows = {mark: self._through(part) for mark, part in by_boundary(outside).items()}

        def through(marks: Iterable[int | None]) -> Array:
            nothing = np.zeros((3, len(self.instants)))
            return sum((flows.get(mark, nothing) for mark in marks), nothing)

        all_leaving, _, _ = through(flows)
        for group in regions.boundaries:
            leaving, entering, passing = through(group.marks & closed)
            outward = (leaving > MOSTLY_OUTWARD * entering) | (leaving > STEEP * passing)
            if (outward & (leaving > OUTLET_SHARE * all_leaving + ROUND_OFF * passing)).any():
                yield (
                    f"Fluid leaves through {shorten(group.name)}, where inflow = 0 holds back all "
                    "that it carries, so u piles up there. You probably mean outflow = true."
                )
        _, entering, passing = through(fed)
        if fed and not holds(self.velocity, T) and (entering <= ROUND_OFF * passing).all():
            yield "No fluid enters where there is a feed, so it has no effect. Is v reversed?"

    def _through(self, velocity: Coefficient) -> Array:
        """Return ∫ (v·n)⁺, ∫ (v·n)⁻ and ∫ |v| over some facets, at each instant."""
        normal = list(ufl.FacetNormal(self.assembler.mesh))
        integrands = (
            lambda v, ds: ufl.max_value(dot(v, normal), 0) * ds,
            lambda v, ds: ufl.max_value(-dot(v, normal), 0) * ds,
            lambda v, ds: ufl.sqrt(dot(v, v)) * ds,
        )
        integrals = [self.assembler.integral(each, velocity, rule=2) for each in integrands]
        return np.array([[one.scalar(instant) for instant in self.instants] for one in integrals])
