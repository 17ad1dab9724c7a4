"""The space that the schemes step in. It starts with one method, and may hand over to the other."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.instant import START, Instant
from app.model.matrix import Norm
from app.model.system import System
from app.runtime.memory import available_per_rank
from app.runtime.parallel import dot, greatest
from app.solvers.full import Full
from app.solvers.functional import Functional
from app.solvers.initial import project_initial
from app.solvers.krylov import Krylov
from app.solvers.residual import EPSILON, Criterion
from app.solvers.subspace import Subspace
from app.stepping.space import Coordinates, Equation, Rule, Solution


class Stored(NamedTuple):
    """A checkpoint's basis. Without lifts, its coefficients were on the mesh."""

    rows: Iterable[Array] = ()
    size: int = 0
    lifts: int | None = None


class FiniteElementSpace:
    def __init__(
        self, system: System, warn: Callable[[str], None], stored: Stored | None = None
    ) -> None:
        self.system, self._warn, self.krylov = system, warn, Krylov(system)
        self._volumes = Functional(system.volumes[None])
        self.start = project_initial(system, self.krylov)
        self.kappa = self._kappa_at_start()
        self.eigenvalue = self.krylov.eigenvalue + self._fixed_rate() / self.kappa
        robin = any(part.transfer for part in system.layout.conditions.values())
        if robin and self.eigenvalue > 1e8 * self.krylov.eigenvalue:
            warn(
                "A transfer or reaction is over 1e8 times as fast as diffusion across a cell, so "
                "round-off may spoil the answer. To hold u at the ambient value, use value."
            )
        solver, time = system.case.solver, system.case.time
        tolerance = min(solver.tolerance, (time.tolerance or 1) / 10)
        self.criterion = Criterion(system, tolerance, self.kappa)
        self.method: Subspace | Full
        if stored is None and self._wants_subspace():
            self.method = Subspace(self.criterion, self.krylov, self._limit())
            self.method.begin(self.start.values)
        elif stored and stored.lifts is not None:
            self.method = Subspace(self.criterion, self.krylov, self._limit(), stored.size)
            self.method.resume(stored.rows, stored.lifts)
        else:
            self.method = self._full(Coordinates())
        self._initial = self.method.restrict(self.start.values), self.coordinates

    def _full(self, coordinates: Coordinates) -> Full:
        case = self.system.case
        stiffness = (
            self.kappa * self.krylov.eigenvalue * case.time.end**case.equation.greatest_order
        )
        if not self.system.dirichlet.exists and EPSILON * stiffness > 1e-3:
            self._warn(
                "The run is far longer than diffusion takes, and no boundary value holds u: with "
                "the full method, round-off may let ∫u drift. Compare it with the amounts."
            )
        return Full(self.criterion, self.krylov, coordinates)

    def _wants_subspace(self) -> bool:
        wanted, splits = self.system.case.solver.method, not self.system.dirichlet.values.rest
        if wanted == "subspace" and not splits:
            self._warn("The boundary values do not split in space and time: using the full method.")
        return wanted != "full" and splits

    def _limit(self) -> int:
        """The most rows worth having: beyond it memory runs short, or the full method is faster."""
        system, method = self.system, self.system.case.solver.method
        own = system.unknowns / system.comm.size + 1
        fits = 0.3 * available_per_rank(system.comm) / (8 * own)
        pays = max(80, (100 * system.unknowns) ** (1 / 3)) if system.load.splits else 96
        return int(min(fits, {"auto": min(pays, 400), "subspace": 1000, "full": 0}[method]))

    def _kappa_at_start(self) -> float:
        """M(u₀) with the boundary values put in, or 1 if that cannot be used."""
        system, u = self.system, self.start.values.copy()
        with np.errstate(all="ignore"):
            u[system.dirichlet.nodes] = system.dirichlet.values.at(START)
        measures: dict[str, Callable[[], float]] = {
            "s": lambda: system.norm(u, Norm(system.stiffness)) ** 2,
            "l2_norm": lambda: system.norm(u, system.l2),
            "integral": lambda: dot(system.comm, system.volumes, u),
        }
        kappa = system.kirchhoff(lambda name: measures[name](), START)
        return kappa if 0 < kappa < math.inf else 1.0

    def _fixed_rate(self) -> float:
        """A large transfer or reaction is stiffer than any diffusion on the mesh."""
        system = self.system
        rates = system.fixed.diagonal / system.mass.diagonal if system.fixed else np.zeros(0)
        return greatest(system.comm, rates)

    @property
    def coordinates(self) -> Coordinates:
        return self.method.coordinates

    def initial(self) -> Array:
        values, coordinates = self._initial
        self._initial = coordinates.update(values), self.coordinates
        return self._initial[0]

    def solve(self, equation: Equation, rule: Rule) -> Solution:
        if isinstance(self.method, Subspace) and self.method.exhausted:
            equation = equation.mapped(self._hand_over(self.method))
        return self.method.solve(equation, rule, self._measure)

    def _hand_over(self, subspace: Subspace) -> Callable[[Array], Array]:
        rows = subspace.basis.vectors.rows
        if self.system.case.solver.method == "subspace":
            self._warn(f"The basis reached {len(rows)} vectors: going on with the full method.")

        def expand(u: Array) -> Array:
            return u @ rows

        self.method = self._full(subspace.coordinates.succeed(expand))
        self.initial()
        return expand

    def field(self, u: Array, coordinates: Coordinates) -> Array:
        """The values on the mesh, of coefficients from any earlier moment."""
        return self.method.expand(coordinates.update(u))

    def kirchhoff(self, u: Array, instant: Instant) -> float:
        return self.system.kirchhoff(partial(self._measure, u), instant)

    def _measure(self, u: Array, name: str) -> float:
        if name == "s":
            return max(self.energy(u, u), 0.0)
        return self.norm(u) if name == "l2_norm" else self.integral(u)

    def energy(self, u: Array, v: Array) -> float:
        return self.method.product(self.system.stiffness, u, v)

    def integral(self, u: Array) -> float:
        return float(self.method.apply(self._volumes, u)[0])

    def norm(self, u: Array, norm: Norm | None = None) -> float:
        matrix, factor = norm or self.system.l2
        return math.sqrt(max(factor * self.method.product(matrix, u, u), 0.0))
