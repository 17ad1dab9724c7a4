"""What a velocity says about the mesh and the boundaries."""

from collections.abc import Iterable, Iterator

import numpy as np
import sympy
import ufl
from dolfinx import fem

from app.base.arrays import Array
from app.base.errors import shorten
from app.base.instant import Instant
from app.fem.assembly import Assembler
from app.formulas.symbols import T
from app.problem import flow
from app.problem.coefficients import Coefficient, Subdomain, by_boundary, holds
from app.problem.regions import Regions
from forms.operators import DIFFUSION, Components, dot
from forms.weak import Ufl

TIMES = 8  # at which a flow that changes is looked at
# A wall leaks a little where the mesh or a computed flow is inexact. An outlet carries a good share
# of all that leaves, and either takes little in, or meets the flow at a good angle.
OUTLET_SHARE, MOSTLY_OUTWARD, STEEP = 0.1, 2.0, 0.1
ROUND_OFF = 1e-9


class Flow:
    def __init__(
        self, regions: Regions, assembler: Assembler, velocity: Coefficient, a: Coefficient
    ) -> None:
        self.regions, self.assembler = regions, assembler
        self.velocity, self.diffusivity = regions.numeric(velocity), regions.numeric(a)
        changes, end = holds(self.velocity, T) or holds(self.diffusivity, T), regions.case.time.end
        shares = np.arange(1, TIMES + 1) / TIMES - 0.5 / TIMES if changes else [1.0]
        self.instants = [Instant.plain(share * end) for share in shares]

    def cell_peclet(self, u: Array, kappa: float) -> Array:
        """|v| h / (2 p κ a) for each cell, with the a along the flow. Above 1, wiggles may come."""
        unknowns, mesh = self.assembler.unknowns, self.assembler.mesh
        space = fem.functionspace(mesh, ("DG", 0))
        cells, test = np.arange(len(unknowns.of_cells), dtype=np.int32), ufl.TestFunction(space)
        carried, spread = {}, {}
        for place, v in self.velocity.items():
            a = self.diffusivity.get(place, (sympy.S.Zero,))
            assert DIFFUSION.flux
            carried[place] = (flow.speed(v) ** 3,)
            spread[place] = (dot(DIFFUSION.flux(a, None, v), v),)

        def means(coefficient: Coefficient) -> Iterator[Array]:
            field = unknowns.function(u)
            integral = self.assembler.integral(
                lambda c, dx: c[0] * test * dx, coefficient, rule=2, u=field
            )
            for instant in self.instants:
                values = fem.Function(space).x.array
                for form in integral.forms(instant):
                    fem.assemble_vector(values, form)
                yield values[space.dofmap.list[cells, 0]]

        with np.errstate(all="ignore"):
            ratios = np.array(list(means(carried))) / np.array(list(means(spread)))
        sizes = mesh.h(mesh.topology.dim, cells) / (2 * unknowns.degree * kappa)
        return np.asarray(np.nan_to_num(ratios, posinf=np.inf).max(axis=0) * sizes)

    def misplaced_conditions(self) -> Iterator[str]:
        """Warnings of fluid that leaves through a closed part, and of a feed that none enters."""
        regions, conditions = self.regions, self.regions.conditions
        closed = {m for m, part in conditions.items() if part.inflow and part.inflow.expr == 0}
        fed = {m for m, part in conditions.items() if part.feed and part.feed.expr != 0}
        if not (closed or fed):
            return
        outside = {
            Subdomain(region, mark): self.velocity[Subdomain(region)]
            for region, mark in regions.domain.outer_places
            if Subdomain(region) in self.velocity
        }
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
        """∫ (v·n)⁺, ∫ (v·n)⁻ and ∫ |v| over some facets, at each instant."""
        normal = list(ufl.FacetNormal(self.assembler.mesh))

        def outward(v: Components) -> Ufl:
            return dot(v, normal)

        integrands = (
            lambda v, ds: ufl.max_value(outward(v), 0) * ds,
            lambda v, ds: ufl.max_value(-outward(v), 0) * ds,
            lambda v, ds: ufl.sqrt(dot(v, v)) * ds,
        )
        integrals = [self.assembler.integral(each, velocity, rule=2) for each in integrands]
        return np.array([[one.scalar(instant) for instant in self.instants] for one in integrals])
