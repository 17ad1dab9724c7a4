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
from app.stepping.radau.stages import StageOperands
from app.stepping.step_equation import Solution
from app.system.matrix import Products
from app.system.system import System, Variable

MOST_ITERATIONS, MOST_DAMPINGS = 60, 8
OVERSHOOT = 2.0  # the growth of the residual at which an iterate of Newton's method is given up
DAMPING = 0.3  # the share of such an iterate's step that is kept
DEPTH = 12  # iterates that are mixed: κ alone takes one for each stage
DEPENDENT = 1e-14  # of the residuals' Gram matrix, which has only half of their digits
LONGEST = 0.5  # of the step at which a growing mode would make the stages' matrix singular
_UNWEIGHTED = np.ones((1, 1))


class Iteration:
    """Anderson's method corrects the mix of the latest iterates that has the least residual.

    On a linear problem that is GMRES. So whatever the correction leaves out is made up for: that κ
    depends on u, and that weights and Jacobians differ between the stages.
    """

    def __init__(
        self, comm: MPI.Comm, weights: Array = _UNWEIGHTED, overshoot: float = OVERSHOOT
    ) -> None:
        """Each row of `weights` measures a part of the residual that has a unit of its own."""
        self.comm, self._squares, self.overshoot = comm, weights**2, overshoot
        self.count = self.dampings = 0
        self._iterates: deque[tuple[Array, Array]] = deque(maxlen=DEPTH)
        self._grams, self._emphasis = np.zeros((len(weights), 0, 0)), np.ones(len(weights))
        self.best: Array | None = None  # the last iterate that was kept
        self.norms = np.full(len(weights), math.inf)  # of each part of its residual
        self.contraction = math.inf  # its residual over the one before

    def __bool__(self) -> bool:
        """An iteration is true while it is worth going on with."""
        return self.count < MOST_ITERATIONS and self.dampings < MOST_DAMPINGS

    def keeps(self, increments: Array, residual: Array, emphasis: Array | None = None) -> bool:
        """Take an iterate in, unless its residual has leapt, with or without the parts' emphasis.

        One part may well leap while another converges, and it is the last that counts.
        """
        kept = list(self._iterates)[1 - DEPTH :]
        rows = [*(earlier for _, earlier in kept), residual]
        scaled = (residual * self._squares[:, None]).reshape(len(self._squares), -1)
        products = total(self.comm, np.array([scaled @ row.ravel() for row in rows])).T
        norms = np.sqrt(products[:, -1])
        contraction = least = _shrinkage(norms, self.norms)
        if emphasis is not None:
            contraction = _shrinkage(emphasis * norms, emphasis * self.norms)
            least = min(least, contraction)
        if not (least <= self.overshoot and math.isfinite(norms.sum())):
            return False
        grams, first = np.empty((*products.shape, len(rows))), self._grams.shape[1] - len(kept)
        grams[:, :-1, :-1] = self._grams[:, first:, first:]
        grams[:, -1] = grams[:, :, -1] = products
        self.count += 1
        self._iterates.append((increments, residual))
        self.best, self.norms, self._grams, self.contraction = increments, norms, grams, contraction
        if emphasis is not None:
            self._emphasis = np.square(emphasis / ((emphasis * norms).max() or 1.0))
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
            self._grams = self._grams[:, 1:, 1:]

    def mixed(self) -> tuple[Array, Array]:
        """Return the best mix of the iterates, and the residual that it would have."""
        if len(self._iterates) == 1 or not self.norms.any():
            return self._iterates[-1]
        gram = self._grams.T @ self._emphasis
        scales = np.sqrt(gram[-1, -1] / gram.diagonal())
        gram *= np.outer(scales, scales) / gram[-1, -1]
        shares = scales * np.linalg.solve(gram + DEPENDENT * np.eye(len(gram)), scales)
        shares /= shares.sum()
        mix, residual = (
            sum(map(np.multiply, shares, part)) for part in zip(*self._iterates, strict=True)
        )
        return np.asarray(mix), np.asarray(residual)


def _shrinkage(norms: Array, earlier: Array) -> float:
    before = math.hypot(*earlier.tolist())
    return math.hypot(*norms.tolist()) / before if before else 0.0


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


def as_one_step(posed: StageOperands, increments: Array, operands: Array) -> Solution:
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
    Diffusion makes nothing grow, unless a memory outweighs it and turns its sign. Several fields
    have no common energy to show it.
    """
    if system.fields and len(system.fields.names) > 1:
        return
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
