"""The space that the schemes step in. It starts with one method, and may hand over to the other."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from app.base.arrays import Array, Map
from app.base.instant import START, Instant
from app.model.kirchhoff import inner
from app.model.matrix import Combination, times
from app.model.model import Model
from app.runtime.parallel import greatest
from app.solvers.full import Full
from app.solvers.initial import initial_value
from app.solvers.krylov import FINEST, stiffness
from app.solvers.on_mesh import OnMesh
from app.solvers.projection import Projection
from app.solvers.rates import contrast
from app.solvers.reduced import Stored
from app.solvers.residual import EPSILON, Criterion, row_weights
from app.solvers.settings import Settings
from app.solvers.subspace import Subspace
from app.solvers.workspace import Workspace
from app.stepping.step_equation import BlockEquation, Coordinates, Rule, Solution, StepEquation

PENALTY = 1e8  # a rate this far above diffusion's leaves the answer half of its digits
CONTRAST = 5e8  # of diffusivities: beyond it, round-off can reach 0.1 % of the smaller values
DRIFT = 1e-3  # of ∫u, from round-off over a whole run, that is worth a warning
WIGGLES = 1.0  # the cell Péclet number above which Galerkin's method may oscillate
BLOCK = 64  # steps that are posed at once, so that NumPy's calls cost little for each
BLOCK_ON_THE_MESH = 250_000  # values in a row for each of these steps: they must stay in the cache


class FiniteElementSpace:
    """`kappa` is M at the start, and κ · `eigenvalue` about the rate of the fastest mode."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        workspace: Workspace,
        warn: Callable[[str], None],
        stored: Stored | None = None,
    ) -> None:
        self.model, self.settings, self._workspace, self._warn = model, settings, workspace, warn
        self.peclet = self._cell_peclet()
        self.krylov = workspace.krylov(model, settings, self.greatest_peclet > WIGGLES)
        self._solves_before = self.krylov.solves
        self.start = initial_value(model, self.krylov, settings.tolerance)
        self.kappa = self._linearise_at_start()
        self.eigenvalue = self._fastest_rate() / self.kappa
        self._warn_of_contrast()
        weights = row_weights(model, self.kappa)
        self.method: Subspace | Full
        if (stored.lifts is not None) if stored else self._wants_subspace():
            reduced = workspace.basis(model, settings, weights, self.start.values, stored)
            self.criterion = Criterion(model, settings, reduced.weights)
            self.method = Subspace(self.criterion, self.krylov, reduced)
            if reduced.basis.constant_row is None:
                self._warn_of_drift()
        else:
            self.criterion = Criterion(model, settings, weights)
            self.method = self._full(Coordinates())
        self._initial = self.method.restrict(self.start.values), self.coordinates

    @property
    def solves(self) -> int:
        """KSP solves since this space was made."""
        return self.krylov.solves - self._solves_before

    @property
    def greatest_peclet(self) -> float:
        return 0.0 if self.peclet is None else greatest(self.model.comm, self.peclet)

    def _cell_peclet(self) -> Array | None:
        """For a u of 1 and for M at rest, since no solver is there yet to project the start."""
        model = self.model
        if model.flow is None:
            return None
        with np.errstate(all="ignore"):
            kappa = model.kirchhoff(lambda _: 0.0, Instant.plain(model.end))
        return model.flow.cell_peclet(np.ones(model.size), kappa if 0 < kappa < math.inf else 1.0)

    def _linearise_at_start(self) -> float:
        """At u₀ with the boundary values put in. Returns M there, or 1 if that cannot be used."""
        model, u = self.model, self.start.values.copy()
        constraints = model.constraints
        with np.errstate(all="ignore"):
            u[constraints.nodes] += constraints.values.at(START) - constraints.trace(u)
            for operator in model.nonlinear:
                operator.linearise(u, Instant.plain(model.end / 2))
            kappa = model.kirchhoff(partial(model.measures.of, OnMesh(model), u, START), START)
        return kappa if 0 < kappa < math.inf else 1.0

    def usual(self, inertia: bool = False) -> Combination:
        """The operators that take no derivative in time, at their usual size; and perhaps ρ."""
        model = self.model
        factors = model.typical[0] + self.kappa * model.typical[1]
        steady = list(zip(factors, model.all_operators, strict=True))[model.inertial :]
        if not inertia:
            return steady
        baths = [
            (f, part)
            for f, part in zip(factors, model.operators, strict=False)
            if part.inertial and part.matrix.border
        ]
        return [*model.start.mass, *baths, *steady]

    def _fastest_rate(self) -> float:
        combination, comm = self.usual(inertia=True), self.model.comm
        self.diffusion_rate = stiffness(combination, comm, derivatives=2)
        other = stiffness([(f, p) for f, p in combination if not p.matrix.traits.derivatives], comm)
        if self.model.has_transfer and other > PENALTY * self.diffusion_rate:
            self._warn(
                "A transfer or reaction is over 1e8 times as fast as diffusion across a cell, so "
                "round-off may spoil the answer. To hold u at the ambient value, use value."
            )
        return self.diffusion_rate * (1 + min(self.greatest_peclet, PENALTY)) + other

    def _wants_subspace(self) -> bool:
        model, wanted = self.model, self.settings.method
        obstacles = [f"{operator.key} holds u, or" for operator in model.nonlinear]
        if model.constraints.values.rest:
            obstacles.append("a boundary value")
        if wanted == "subspace" and obstacles:
            self._warn(
                f"Using the full method, since {obstacles[0]} does not split in space and time."
            )
        return wanted != "full" and not obstacles

    def _full(self, coordinates: Coordinates) -> Full:
        self._warn_of_drift()
        return Full(self.criterion, self.krylov, coordinates)

    def _warn_of_contrast(self) -> None:
        if contrast(self.model, self.kappa) > CONTRAST:
            self._warn(
                f"The materials' diffusivities differ by over {CONTRAST:.0e} times, so round-off "
                "may spoil the smaller values, and their error estimates do not count it. Compare "
                "with a run in which the fastest material is slower."
            )

    def _warn_of_drift(self) -> None:
        """For a space in which the constant is no row of its own."""
        model = self.model
        length = self.diffusion_rate * model.end**model.leading_order
        if not model.constraints.anchored and EPSILON * length > DRIFT:
            self._warn(
                "The run is far longer than diffusion takes, and no boundary value holds u, so "
                "round-off may let ∫u drift. Compare it with the amounts."
            )

    @property
    def coordinates(self) -> Coordinates:
        return self.method.coordinates

    @property
    def block_size(self) -> int:
        if isinstance(self.method, Subspace):
            return BLOCK
        return min(1 + BLOCK_ON_THE_MESH * self.model.comm.size // self.model.unknowns, BLOCK)

    @property
    def has_a_small_basis(self) -> bool:
        method = self.method
        return isinstance(method, Subspace) and not (
            method.reduced.exhausted or self.model.load.rest
        )

    def project(self, equation: BlockEquation, kappas: Array | None) -> Projection:
        assert isinstance(self.method, Subspace)
        return Projection(self.method, equation, kappas)

    def load_weights(self, instant: Instant) -> Array:
        return self.model.load.weights(instant)

    def initial(self) -> Array:
        (values, coordinates), present = self._initial, self.coordinates
        self._initial = coordinates.update(values), present
        return self._initial[0]

    def solve(self, equation: StepEquation, rule: Rule) -> Solution:
        if isinstance(method := self.method, Subspace) and not method.can_take(equation):
            equation = equation.mapped(self._hand_over(method))
        return self.method.solve(equation, rule)

    def _hand_over(self, subspace: Subspace) -> Map:
        rows = subspace.reduced.rows
        if self.settings.method == "subspace":
            cause = (
                f"The basis reached {len(rows)} vectors"
                if subspace.reduced.exhausted
                else "A boundary value does not split"
            )
            self._warn(f"{cause}: going on with the full method.")

        def expand(u: Array) -> Array:
            return u @ rows

        self._workspace.forget_basis()
        self.method = self._full(subspace.coordinates.succeed(expand))
        self.initial()
        return expand

    def up_to_date(self, u: Array, coordinates: Coordinates) -> Array:
        """Coefficients from any earlier moment, in the present coordinates."""
        return u if coordinates is self.coordinates else coordinates.update(u)

    def on_mesh(self, u: Array, coordinates: Coordinates) -> Array:
        return self.method.expand(self.up_to_date(u, coordinates))

    def kirchhoff(self, u: Array, instant: Instant) -> float:
        model = self.model
        kappa: float = model.kirchhoff(partial(model.measures.of, self.method, u, instant), instant)
        return kappa

    def kirchhoff_of_rows(self, u: Array, instants: Instant) -> Array:
        """One row may stand for all, if M holds no measure of u."""
        count, model = np.size(instants.offset), self.model
        if count > 1 and model.kirchhoff.takes_arrays and not model.measures.unsplit_energy:
            return self.kirchhoff(u, instants) + np.zeros(count)
        rows = np.broadcast_to(u, (count, u.shape[1]))
        return np.array(list(map(self.kirchhoff, rows, instants.each())))

    def nonlinear(self, operator: int, u: Array, instant: Instant) -> Array:
        return self.model.nonlinear[operator](u, instant)[: self.model.size]

    def norm(self, u: Array) -> Any:
        """Of a change in u: the level does not count."""
        norm = np.sqrt(np.maximum(inner(self.method, self.model.measures.l2, u, u), 0.0))
        return norm if u.ndim > 1 else float(norm)

    def gradient_product(self, u: Array, v: Array) -> Any:
        return inner(self.method, self.model.measures.gradient, u, v)

    def gradient_norm(self, u: Array) -> float:
        return math.sqrt(max(self.gradient_product(u, u), 0.0))

    def harmonic_extension(self, boundary_values: Array) -> Array:
        """The steady state of diffusion alone that has these values at the constrained nodes."""
        contacts = [(f, part) for f, part in self.usual() if part.matrix.traits.wide]
        diffusion = [*self.model.start.stiffness, *contacts]
        push = -times(diffusion, boundary_values)
        return boundary_values + self.krylov.solve(diffusion, push, 100 * FINEST)
