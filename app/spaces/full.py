"""The full method: coefficients on the mesh, and a KSP solve for the increment in every step.

The last few increments span a first guess, and the coefficient is settled in that span.
"""

from collections import deque

import numpy as np

from app.arrays import Array
from app.discrete.matrix import Matrix
from app.parallel import total
from app.spaces.basis import Basis
from app.spaces.functional import Functional
from app.spaces.krylov import Krylov
from app.spaces.residual import MAX_CORRECTIONS, Criterion
from app.spaces.subspace import Coefficient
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

    def solve(self, equation: Equation, rule: Rule, coefficient: Coefficient) -> Solution:
        self._recycle()
        system, (c, k, theta, u, _, _, middle, end, _) = self.system, equation
        nodes, load = system.dirichlet.nodes, system.load.at(middle)
        lift = system.dirichlet.values.at(end) - u[nodes]
        base, sides = self._sides(equation, load, lift)
        earlier: list[float] = []
        while True:
            (known, pull), rows = self.basis.vectors.project(sides), self.basis.vectors.rows
            solve = self.basis.solver(c, theta)
            k = rule(
                lambda k: coefficient(base + theta * solve(k, known - k * pull) @ rows, middle),  # noqa: B023
                k,
            )
            y = solve(k, known - k * pull)
            delta = y @ rows
            delta[nodes] = lift
            solution = equation.solution(k, delta)
            residual, sizes = self.criterion.on_mesh(equation, solution, load)
            excess = self.criterion.excess(sizes, equation, earlier)
            if excess <= 1 and len(earlier) > 1:
                self._recent.append(y)
                return solution
            reduction = 0.3 / max(excess, 1)
            self.basis.absorb(self.krylov.solve(c, theta * k, theta, residual, reduction))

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
        return float(total(self.system.comm, np.array(u @ matrix.multiply(v, self._work[2]))))

    def restrict(self, vectors: Array) -> Array:
        return vectors

    def expand(self, u: Array) -> Array:
        return u
