"""The stages in the small basis, which gains a vector whenever their true residual asks."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.base.errors import GrowthError, StepError
from app.base.instant import Instant
from app.solvers.galerkin import TOO_LONG
from app.solvers.residual import Sizes
from app.solvers.stages.iteration import (
    MOST_ITERATIONS,
    Iteration,
    as_one_step,
    refuse_fast_growth,
    require_usable,
    usual_factors,
)
from app.solvers.stages.loads import StageLoads, stage_loads
from app.solvers.subspace import MARGIN, Subspace
from app.stepping.radau.stages import StageEquation, StageSolution
from app.stepping.radau.tableau import Radau
from app.stepping.step_equation import Solution

SETTLED = 1e-4  # of solver.tolerance: the share of Δ by which a last correction may change it
ROUND_OFF = 1e-10  # of Δ or u: corrections below this that no longer shrink are noise
ALIKE = 1e-10  # the round-off in slopes that come apart, and so in one solve with them
REMEMBERED = 400_000  # entries of the basis's matrix, over all steps whose inverses are kept
SLOW = 0.3  # a contraction beyond which the matrices are made anew, for the latest κ

type Kirchhoff = Callable[[Array, Instant], Array]
"""M for each row of u and its instant."""


class _Decoupled:
    """Along the eigenvectors of Butcher's matrix the stages come apart, into small complex systems.

    That is `exact` unless some weight differs between the stages.
    """

    def __init__(self, rule: Radau, slopes: Array, matrices: Array) -> None:
        self.rule, self.slopes = rule, slopes
        images = rule.to_eigenvectors @ slopes
        factors = (images * rule.from_eigenvectors.T).sum(axis=2) / (
            1 + (rule.eigenvalues.imag > 0)
        )
        rest = np.abs(images - factors[..., None] * rule.to_eigenvectors).max(axis=(1, 2))
        self.exact = bool((rest <= ALIKE * np.abs(images).max(axis=(1, 2))).all())
        size = round(matrices.shape[1] ** 0.5)
        self._systems = (factors.T @ matrices).reshape(len(rule.eigenvalues), size, size)
        self._uses = 0

    def solve(self, residual: Array) -> Array:
        """The systems are inverted once they are used again."""
        sides, self._uses = (self.rule.to_eigenvectors @ residual)[..., None], self._uses + 1
        try:
            if self._uses == 2:
                self._systems = np.linalg.inv(self._systems)
            solved = (
                self._systems @ sides if self._uses > 1 else np.linalg.solve(self._systems, sides)
            )
        except np.linalg.LinAlgError:
            raise GrowthError(TOO_LONG) from None
        return np.asarray((self.rule.from_eigenvectors @ solved[..., 0]).real)


class StagesInBasis:
    """Each increment is Vᵀ y, with V r = 0 for its residual r in all rows of V but the lifts."""

    def __init__(self, subspace: Subspace, kirchhoff: Kirchhoff) -> None:
        self.subspace, self.system, self.kirchhoff = subspace, subspace.system, kirchhoff
        self._matrices, self._known = subspace.dense.matrices, dict[bytes, _Decoupled]()

    def solve(self, equation: StageEquation, given: Array) -> StageSolution:
        """Solve in the basis, and add KSP's correction to it until the true residual passes.

        `given` has the lifts' coordinates at each stage.
        """
        subspace, criterion = self.subspace, self.subspace.criterion
        loads, earlier = stage_loads(self.system, equation.instants), list[Array]()
        while True:
            kappas, increments, slopes = self._galerkin(equation, given, loads)
            operands = equation.operands(kappas, increments)
            step = as_one_step(kappas, increments, slopes, operands)
            sizes, worst = self._sizes(step, operands, loads)
            excess = criterion.excess(sizes, step, equation.peak, earlier)
            if excess <= 1:
                refuse_fast_growth(self.system, subspace, slopes, increments[-1])
                return StageSolution(kappas, increments, operands, *loads)
            load = loads.whole(self.system, worst)
            residual, _ = criterion.residual(load, subspace.expand(operands[worst]))
            combination = list(zip(usual_factors(slopes), self.system.operators, strict=True))
            before, rhs = subspace.coordinates, criterion.in_worst_block(residual)
            subspace.reduced.add_correction(
                subspace.krylov.solve(combination, rhs, MARGIN / excess)
            )
            subspace.catch_up()
            equation = equation._replace(guess=increments).mapped(before.update)

    def _galerkin(
        self, equation: StageEquation, given: Array, loads: StageLoads
    ) -> tuple[Array, Array, Array]:
        """Return κ, the increments and the slopes, in the basis as it stands."""
        subspace, lifts, u = self.subspace, self.subspace.reduced.lifts, equation.u
        increments = np.zeros((len(given), len(u))) if equation.guess is None else equation.guess
        increments[:, :lifts] = given - u[:lifts]
        tested_load = subspace.tested_load(*loads)
        is_linear, settled = not self.system.equation.kirchhoff_has_u, self._settled
        iteration, decoupled, change = Iteration(MPI.COMM_SELF), None, np.inf
        for _ in range(MOST_ITERATIONS):
            kappas = self.kirchhoff(u + increments, equation.instants)
            if is_linear:
                require_usable(kappas)
            residual = tested_load - subspace.tested(equation.operands(kappas, increments))
            if is_linear and not decoupled:
                decoupled = self._decoupled(equation, kappas)
                if decoupled.exact and settled > ALIKE * SETTLED:
                    increments[:, lifts:] += decoupled.solve(residual)
                    return kappas, increments, decoupled.slopes
            size = max(np.abs(increments).max(initial=0), np.abs(u).max(initial=0))
            if not (kappas.min() > 0 and iteration.keeps(increments, residual)):
                if iteration.best is not None and change <= ROUND_OFF * size:
                    break
                increments = iteration.damped(increments)
                increments[:, :lifts] = given - u[:lifts]
                continue
            if not decoupled or (iteration.contraction > SLOW and not is_linear):
                decoupled = self._decoupled(equation, kappas)
            mix, residual = iteration.mixed()
            latest, increments = increments, mix.copy()
            increments[:, lifts:] += decoupled.solve(residual)
            before, change = change, np.abs(increments - latest).max(initial=0)
            is_noise = before / 2 < change <= ROUND_OFF * size
            if is_noise or change <= settled * np.abs(increments).max(initial=0):
                break
        else:
            require_usable(kappas)
            raise StepError("no Kirchhoff coefficient solves the step. Take more steps.")
        require_usable(kappas := self.kirchhoff(u + increments, equation.instants))
        return kappas, increments, equation.slopes(kappas)

    @property
    def _settled(self) -> float:
        return SETTLED * self.subspace.criterion.settings.tolerance

    def _decoupled(self, equation: StageEquation, kappas: Array) -> _Decoupled:
        """Later passes, and the doses or rows of a long record, take steps of the same lengths."""
        slopes, matrices = equation.slopes(kappas), self.subspace.dense.matrices
        if matrices is not self._matrices or len(self._known) * matrices.shape[1] > REMEMBERED:
            self._matrices, self._known = matrices, {}
        if (key := slopes.tobytes()) not in self._known:
            self._known[key] = _Decoupled(equation.rule, slopes, matrices)
        return self._known[key]

    def _sizes(self, step: Solution, operands: Array, loads: StageLoads) -> tuple[Sizes, int]:
        """Return the sizes that judge the step, and the stage whose residual is the greatest."""
        subspace, reduced = self.subspace, self.subspace.reduced
        if loads.rest is None:
            residuals, scales = reduced.norms(operands, loads.weights)
            last = reduced.sizes_with(residuals[:, -1], scales[-1], step, loads.weights[-1])
        else:
            each = [
                subspace.sizes_on_mesh(
                    step._replace(operands=own), loads.whole(self.system, m), weights
                )[1]
                for m, (own, weights) in enumerate(zip(operands, loads.weights, strict=True))
            ]
            residuals, last = np.array([sizes.residual for sizes in each]).T, each[-1]
            scales = np.array([sizes.scale for sizes in each])
        worst = int(residuals.max(axis=0).argmax())
        return last._replace(residual=residuals.max(axis=1), scale=float(scales.max())), worst
