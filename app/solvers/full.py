"""The full method: coefficients on the mesh, and a KSP solve for the increment in every step.

The last few increments span a first guess, and the coefficient is settled in that span.
"""

from collections import deque
from functools import partial

import numpy as np

from app.base.arrays import Array
from app.model.matrix import Matrix
from app.runtime.parallel import dot, total
from app.solvers.basis import Basis
from app.solvers.functional import Functional
from app.solvers.krylov import Krylov
from app.solvers.residual import MAX_CORRECTIONS, Criterion
from app.solvers.subspace import Measure
from app.stepping.space import Coordinates, Equation, Rule, Solution

RECYCLED = 10


class Full:
    name = "full"

    def __init__(self, criterion: Criterion, krylov: Krylov, coordinates: Coordinates) -> None:
        self.criterion, self.krylov, self.coordinates = criterion, krylov, coordinates
        self.system = system = criterion.system
        self.basis = Basis(system, 2 * RECYCLED + MAX_CORRECTIONS + 2, system.operators)
        self._recent: deque[Array] = deque(maxlen=RECYCLED)
        self._work = np.empty((3, system.size))

    def solve(self, equation: Equation, rule: Rule, measure: Measure) -> Solution:
        self._recycle()
        system, (c, k, theta, u, _, _, middle, end, _) = self.system, equation
        nodes, load = system.dirichlet.nodes, system.load.at(middle)
        lift = system.dirichlet.values.at(end) - u[nodes]
        base, sides = self._sides(equation, load, lift)
        earlier: list[float] = []
        while True:
            k, y = self._galerkin(equation._replace(k=k), rule, measure, base, sides)
            delta = y @ self.basis.vectors.rows
            delta[nodes] = lift
            solution = equation.solution(k, delta)
            residual, sizes = self.criterion.on_mesh(equation, solution, load, self.expand)
            excess = self.criterion.excess(sizes, equation, earlier)
            if excess <= 1 and len(earlier) > 1:
                self._recent.append(y)
                return solution
            reduction = 0.3 / max(excess, 1)
            self.basis.absorb(self.krylov.solve(c, theta * k, theta, residual, reduction))

    def _galerkin(
        self, equation: Equation, rule: Rule, measure: Measure, base: Array, sides: Array
    ) -> tuple[float, Array]:
        """k, and the increment's coordinates in the span."""
        system, basis = self.system, self.basis
        (known, pull), small = basis.vectors.project(sides), basis.projected[system.stiffness]
        solve = basis.solver(equation.c, equation.theta)
        before = dot(system.comm, base, sides[1])

        def of_step(y: Array, name: str) -> float:
            energy = before + y @ (2 * pull + small @ y)  # needs no mesh, but may cancel
            if name == "s" and energy > 0.01 * before:
                return float(energy)
            return measure(base + y @ basis.vectors.rows, name)

        def response(k: float) -> float:
            y = equation.theta * solve(k, known - k * pull)
            return system.kirchhoff(partial(of_step, y), equation.middle)

        k = rule(response, equation.k)
        return k, solve(k, known - k * pull)

    def _sides(self, equation: Equation, load: Array, lift: Array) -> tuple[Array, Array]:
        """u + θ·lift, and the two rows of its residual, known − k·pull."""
        system, nodes = self.system, self.system.dirichlet.nodes
        (known, pull, product), base, past = self._work, equation.u.copy(), equation.past.copy()
        base[nodes] += equation.theta * lift
        past[nodes] += equation.c * lift
        np.subtract(load, system.mass.multiply(past, product), known)
        known += system.stiffness.multiply(equation.memory, product)
        if system.fixed:
            known -= system.fixed.multiply(base, product)
        system.stiffness.multiply(base, pull)
        return base, self._work[:2]

    def _recycle(self) -> None:
        if len(self.basis) >= 2 * RECYCLED:
            recent = np.zeros((len(self.basis), len(self._recent)))
            for column, y in zip(recent.T, self._recent, strict=True):
                column[: len(y)] = y
            keep, coordinates = np.linalg.qr(recent)
            self.basis.compress(keep.T)
            self._recent = deque(coordinates.T, maxlen=RECYCLED)

    def apply(self, functional: Functional, u: Array) -> Array:
        return total(self.system.comm, functional.rows @ u)

    def product(self, matrix: Matrix, u: Array, v: Array) -> float:
        return dot(self.system.comm, u, matrix.multiply(v, self._work[2]))

    def restrict(self, vectors: Array) -> Array:
        return vectors

    def expand(self, u: Array) -> Array:
        return u
