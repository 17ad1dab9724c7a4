"""What both methods share: a damped and accelerated Newton iteration, and checks of its result."""

import math
from collections import deque
from typing import override

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.base.errors import GrowthError
from app.runtime.parallel import total
from app.solvers.galerkin import TOO_LONG
from app.stepping import coefficient
from app.stepping.radau.stages import Posed
from app.stepping.step_equation import Solution
from app.system.matrix import Products
from app.system.system import System, Variable

MOST_ITERATIONS, MOST_DAMPINGS = 60, 8
OVERSHOOT = 2.0  # the growth of the residual at which an iterate of Newton's method is given up
DAMPING = 0.3  # the share of such an iterate's step that is kept
DEPTH = 12  # iterates that are mixed: κ alone takes one for each stage
DEPENDENT = 1e-14  # of the residuals' Gram matrix, which has only half of their digits
LONGEST = 0.5  # of the step at which a growing mode would make the stages' matrix singular


class Iteration:
    """Anderson's method corrects the mix of the latest iterates that has the least residual.

    On a linear problem that is GMRES. So whatever the correction leaves out is made up for: that κ
    depends on u, and that weights and Jacobians differ between the stages.
    """

    def __init__(
        self, comm: MPI.Comm, weights: Array | float = 1.0, overshoot: float = OVERSHOOT
    ) -> None:
        self.comm, self.weights, self.overshoot = comm, weights, overshoot
        self.count = self.dampings = 0
        self._iterates: deque[tuple[Array, Array]] = deque(maxlen=DEPTH)
        self._gram = np.zeros((0, 0))
        self.best: Array | None = None  # the last iterate that was kept
        self.norm = self.contraction = math.inf  # its residual, and that over the one before

    def __bool__(self) -> bool:
        """An iteration is true while it is worth going on with."""
        return self.count < MOST_ITERATIONS and self.dampings < MOST_DAMPINGS

    def keeps(self, increments: Array, residual: Array) -> bool:
        """Take an iterate in, unless its residual has leapt."""
        scaled = (residual * self.weights**2).ravel()
        kept = list(self._iterates)[1 - DEPTH :]
        others = [earlier for _, earlier in kept]
        products = total(self.comm, np.array([scaled @ r.ravel() for r in (*others, residual)]))
        norm = math.sqrt(products[-1])
        if not norm <= self.overshoot * (self.norm or math.inf) or norm == math.inf:
            return False
        gram, first = np.empty((len(products),) * 2), len(self._gram) - len(kept)
        gram[:-1, :-1], gram[-1], gram[:, -1] = self._gram[first:, first:], products, products
        self.count += 1
        self._iterates.append((increments, residual))
        self.contraction = norm / self.norm if self.norm else 0.0
        self.best, self.norm, self._gram = increments, norm, gram
        return True

    def damped(self, increments: Array) -> Array:
        """Return an iterate most of the way back from one that was not kept."""
        self.dampings += 1
        self.forget(keep=0)
        back = np.zeros_like(increments) if self.best is None else self.best
        return np.asarray(back + DAMPING * np.nan_to_num(increments - back, posinf=0, neginf=0))

    def forget(self, keep: int) -> None:
        """Mix only so many of the latest iterates, as the problem has proved far from linear."""
        while len(self._iterates) > keep:
            self._iterates.popleft()
            self._gram = self._gram[1:, 1:]

    def mixed(self) -> tuple[Array, Array]:
        """Return the best mix of the iterates, and the residual that it would have."""
        if len(self._iterates) == 1 or not self.norm:
            return self._iterates[-1]
        scales = self.norm / np.sqrt(self._gram.diagonal())
        gram = self._gram / self.norm**2 * np.outer(scales, scales)
        shares = scales * np.linalg.solve(gram + DEPENDENT * np.eye(len(gram)), scales)
        shares /= shares.sum()
        mix, residual = (
            sum(map(np.multiply, shares, part)) for part in zip(*self._iterates, strict=True)
        )
        return np.asarray(mix), np.asarray(residual)


class InU:
    """The iterates are the increments of u."""

    def of(self, increments: Array) -> Array:
        """Return the iterate that has these increments."""
        return increments

    def increments(self, iterate: Array) -> Array:
        """Return the increments of u."""
        return iterate

    def along(self, correction: Array, linearised_at: Array | None) -> Array:
        """Return how far a correction of u moves the iterate, to first order."""
        return correction


class InVariable(InU):
    """The iterates are the increments of the system's own variable."""

    def __init__(self, variable: Variable, u: Array) -> None:
        self._variable, self._u, self._start = variable, u, variable.of(u)
        self._latest = u

    @override
    def of(self, increments: Array) -> Array:
        self._latest = self._u + increments
        return self._variable.of(self._latest) - self._start

    @override
    def increments(self, iterate: Array) -> Array:
        return self._variable.inverse(self._start + iterate, self._latest) - self._u

    @override
    def along(self, correction: Array, linearised_at: Array | None) -> Array:
        assert linearised_at is not None
        return self._variable.slopes(linearised_at) * correction


def as_one_step(posed: Posed, increments: Array, operands: Array) -> Solution:
    """Return the last stage as a step of its own, whose terms show how large round-off is."""
    sizes = np.abs(posed.slopes[: len(posed.known), -1]).sum(axis=1)
    return Solution(float(posed.kappas[-1]), increments[-1], sizes, operands[-1])


def usual_factors(slopes: Array) -> Array:
    """Return for each operator the geometric mean of its slopes' eigenvalues, with their sign."""
    _, logarithms = np.linalg.slogdet(slopes)
    return np.asarray(np.sign(np.trace(slopes, 0, 1, 2)) * np.exp(logarithms / slopes.shape[1]))


def require_usable(kappas: Array) -> None:
    """Raise a StepError unless M is positive and finite at every stage."""
    for kappa in kappas.tolist():
        coefficient.require_usable(kappa, 0.0)


def refuse_fast_growth(system: System, products: Products, slopes: Array, change: Array) -> None:
    """Raise a GrowthError if u changes along a mode that grows many times over within the step.

    An L-stable method damps such a mode as it does one that decays, and no estimate would show it.
    Diffusion makes nothing grow, unless a memory outweighs it and turns its sign.
    """
    moves = all(part.inertial or part.matrix.traits.derivatives for part in system.all_operators)
    if moves and slopes.trace(axis1=1, axis2=2).min() >= 0:
        return
    inertia = others = 0.0
    for factor, (matrix, inertial) in zip(usual_factors(slopes), system.all_operators, strict=True):
        energy = products.product(matrix, change, change)
        if inertial:  # a storage's Jacobian is unsymmetric, and its usual slope stands for it
            inertia += factor * energy if matrix.traits.symmetric else 0
        else:  # a flow or a front only moves what is there
            others += factor * (max(energy, 0) if matrix.traits.derivatives else energy)
    if others < -(LONGEST**system.leading_order) * inertia:
        raise GrowthError(TOO_LONG)
