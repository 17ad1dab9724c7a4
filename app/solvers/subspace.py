"""The fast method: step in a small basis, and add a vector whenever the true residual asks.

The basis begins with the lifts, which live on the nodes whose values are given. All later rows are
zero there, and the equation is tested against those alone. Where no values are given, it begins
with the constant, so that ∫ρu is conserved over any time.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from app.base.arrays import Array
from app.base.instant import Instant
from app.model.matrix import Matrix
from app.runtime.parallel import total
from app.solvers.basis import Basis
from app.solvers.functional import Functional
from app.solvers.krylov import Krylov
from app.solvers.residual import MAX_CORRECTIONS, Criterion, Sizes
from app.solvers.sketch import ResidualFactor
from app.stepping.space import Coordinates, Equation, Rule, Solution

MARGIN = 0.03  # a correction aims at this share of the residual that is allowed
LOOK_AHEAD = 2.5

type Measure = Callable[[Array, str], float]
"""What the Kirchhoff coefficient may depend on, by name."""


class Subspace:
    name = "subspace"

    def __init__(self, criterion: Criterion, krylov: Krylov, limit: int, held: int = 0) -> None:
        self.criterion, self.krylov, self.limit = criterion, krylov, limit
        self.system = system = criterion.system
        room = max(limit, held) + len(system.dirichlet.values.vectors) + MAX_CORRECTIONS + 5
        norms = [system.l2.matrix, system.gradient.matrix]
        blind = [] if system.dirichlet.exists else [system.stiffness, system.gradient.matrix]
        self.basis = Basis(system, room, system.operators + norms, blind)
        self.factor = ResidualFactor(criterion, room) if system.load.splits else None
        self.coordinates, self.lifts = Coordinates(), 0
        self._loads = Functional(system.load.vectors)

    def begin(self, initial: Array) -> None:
        """Make the lifts, and a row for the rest of the initial value."""
        dirichlet = self.system.dirichlet
        trace = dirichlet.spread(initial[dirichlet.nodes])
        for lift in (*map(dirichlet.spread, dirichlet.values.vectors), trace):
            self._absorb(lift)
        self._fix_lifts(len(self.basis))
        if not dirichlet.exists:
            self._absorb(np.ones(self.system.size))
        self._absorb(initial - trace)

    def resume(self, rows: Iterable[Array], lifts: int) -> None:
        for row in rows:
            self.basis.adopt(row)
            self._grown()
        self._fix_lifts(lifts)

    def _fix_lifts(self, lifts: int) -> None:
        dirichlet, self.lifts = self.system.dirichlet, lifts
        rows = self.basis.vectors.rows[:lifts, dirichlet.nodes]
        self._boundary = total(self.system.comm, dirichlet.values.vectors @ rows.T)

    def _absorb(self, vector: Array) -> None:
        before = len(self.basis)
        self.basis.absorb(vector)
        if len(self.basis) > before:
            self._grown()

    def _grown(self) -> None:
        if self.factor:
            self.factor.extend(self.basis.vectors.rows[-1], self.basis.images)
        self.coordinates = self.coordinates.succeed(_one_more)

    @property
    def exhausted(self) -> bool:
        return len(self.basis) - self.lifts > self.limit

    def solve(self, equation: Equation, rule: Rule, measure: Measure) -> Solution:
        earlier: list[float] = []
        while True:
            solution = self._galerkin(equation, rule, measure)
            sizes, residual = self._check(equation, solution)
            excess = self.criterion.excess(sizes, equation, earlier)
            if excess <= 1:
                return solution
            # A residual that has just crept over the limit is better met ahead, where c is lower.
            ahead = LOOK_AHEAD if excess < LOOK_AHEAD and len(earlier) == 1 else 1
            c, theta, before = equation.c / ahead, equation.theta, self.coordinates
            self._absorb(
                self.krylov.solve(c, theta * solution.k, theta, residual(), MARGIN / excess)
            )
            equation = equation.mapped(before.update)._replace(k=solution.k)

    def _check(self, equation: Equation, solution: Solution) -> tuple[Sizes, Callable[[], Array]]:
        """The true residual's size, and a way to get the residual itself."""
        criterion, load, now = self.criterion, self.system.load, equation.middle

        def residual() -> Array:
            return criterion.residual(load.at(now), solution, self.expand)[0]

        if self.factor:
            return self.factor.sizes(equation, solution, load.data.weights(now)), residual
        vector, sizes = criterion.on_mesh(equation, solution, load.at(now), self.expand)
        return sizes, lambda: vector

    def _galerkin(self, equation: Equation, rule: Rule, measure: Measure) -> Solution:
        system, lifts = self.system, self.lifts
        c, k, theta, u, past, memory, middle, end, _ = equation
        small, lift = self.basis.projected, np.zeros(len(u))
        if lifts:
            lift[:lifts] = system.dirichlet.values.weights(end) @ self._boundary - u[:lifts]
            u, past = u + theta * lift, past + c * lift
        known = self._load(middle) - small[system.mass] @ past + small[system.stiffness] @ memory
        if system.fixed:
            known -= small[system.fixed] @ u
        known, pull = known[lifts:], small[system.stiffness][lifts:] @ u
        solve, found = self.basis.solver(c, theta, lifts), {}

        def free(k: float) -> Array:
            if k not in found:
                y = solve(k, known - k * pull)
                found[k] = np.concatenate([np.zeros(lifts), y]) if lifts else y
            return found[k]

        k = rule(lambda k: system.kirchhoff(partial(measure, u + theta * free(k)), middle), k)
        return equation.solution(k, lift + free(k))

    def _load(self, instant: Instant) -> Array:
        load = self.system.load
        if load.splits:
            return load.data.weights(instant) @ self._loads.on(self.basis.vectors)
        return self.restrict(load.at(instant))

    def apply(self, functional: Functional, u: Array) -> Array:
        return functional.on(self.basis.vectors) @ u

    def product(self, matrix: Matrix, u: Array, v: Array) -> float:
        return float(u @ self.basis.projected[matrix] @ v)

    def restrict(self, vectors: Array) -> Array:
        return self.basis.vectors.project(vectors)

    def expand(self, u: Array) -> Array:
        return u @ self.basis.vectors.rows


def _one_more(rows: Array) -> Array:
    return np.concatenate([rows, np.zeros((*rows.shape[:-1], 1))], axis=-1)
