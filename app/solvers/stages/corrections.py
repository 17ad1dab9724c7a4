"""Two ways from the stages' residual on the mesh to a correction, in real arithmetic alone."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from app.base.arrays import Array
from app.base.errors import GrowthError
from app.base.instant import Instant
from app.runtime.parallel import greatest, total
from app.solvers import recipes
from app.solvers.galerkin import TOO_LONG
from app.solvers.krylov import Krylov, Usual
from app.solvers.matrix_sum import DIAGONAL
from app.solvers.stages.iteration import OVERSHOOT, usual_factors
from app.system.matrix import Matrix, Operator, times
from app.system.system import System

LOOSEST, TIGHTEST = 0.1, 1e-6  # the reduction of each KSP solve: a sweep seldom gains more than 0.1
TIGHTER, LOOSER = 0.2, 1.5
OF_A_MODE = 1e-6  # the same for the shape that goes with a bath


class Sweep:
    """The stages are solved in turn, each by one KSP solve, with one Jacobian for all.

    Crout's factors W⁻¹ = L U of the derivative's slopes turn W ⊗ M + I ⊗ K, times U, into
    L⁻¹ ⊗ M + U ⊗ K. Its lower triangle is exact for slow modes, and for stiff ones after s sweeps.
    """

    # On the way the residual may grow, so only far more than that is an overshoot. Jacobians are
    # renewed after a slow contraction, once the last ones have had so many iterations.
    overshoot, slow, patience = 50.0, 0.4, 4

    def __init__(self, system: System, krylov: Krylov) -> None:
        self.system, self.krylov, self._reduction = system, krylov, LOOSEST
        self.linearised_at: Array | None = None

    def follow(self, contraction: float) -> None:
        """Solve more exactly while sweeps gain little: stiff modes magnify what a solve leaves."""
        change = TIGHTER if contraction > self.slow else LOOSER
        if contraction:
            self._reduction = min(max(change * self._reduction, TIGHTEST), LOOSEST)

    def linearise(self, values: Array, instants: list[Instant]) -> None:
        """Assemble the Jacobians at the middle one of these stages."""
        middle = len(values) // 2
        self.linearised_at = values[middle]
        for operator in self.system.nonlinear:
            operator.linearise(values[middle], instants[middle])

    def prepare(self, slopes: Array) -> None:
        """Make ready for a step with these slopes."""
        system, operators = self.system, self.system.all_operators
        # The operators that may lead in some row. A scalar's usual slope stands for its storage.
        may_lead = operators if system.fields else system.operators
        leading = [i for i, part in enumerate(may_lead) if part.inertial and slopes[i].any()]
        self._upper = np.array([_crout_upper(own) for own in slopes[leading]])
        self._lower = np.tril(self._upper[0] @ slopes) if leading else np.tril(slopes)
        self._lower[leading] = np.tril(self._upper @ slopes[leading]) if leading else 0
        usual = list(zip(usual_factors(self._lower), operators, strict=True))
        self._usual = Usual(system.comm, usual)
        sizes = [self._row_sizes(*usual[place]) for place in leading]
        whole = sum(sizes, np.zeros(system.size))
        self._algebraic = whole == 0
        self._shares = [own / (whole + self._algebraic) for own in sizes]

    def _row_sizes(self, factor: float, operator: Operator) -> Array:
        if not self.system.fields:
            return factor * operator.matrix.diagonal
        return abs(factor) * operator.matrix.in_size(np.ones(self.system.size))

    def __call__(self, residual: Array) -> Array:
        """Return the correction of each stage, which is 0 at the constrained nodes."""
        operators = self.system.all_operators
        correction: Array = self._algebraic * residual  # other rows go by their leading order
        for share, upper in zip(self._shares, self._upper, strict=True):
            correction += share * (upper @ residual)
        for m, side in enumerate(correction):
            combination = list(zip(self._lower[:, m, m], operators, strict=True))
            side[:] = self.krylov.solve(combination, side, self._reduction, like=self._usual)
            for later, (matrix, _) in zip(self._lower[:, m + 1 :, m], operators, strict=True):
                if later.any():
                    correction[m + 1 :] -= later[:, None] * (matrix @ side)
        return correction


def _crout_upper(slopes: Array) -> Array:
    """Return U, with 1 on its diagonal, in W⁻¹ = L U. So U W is lower triangular."""
    upper = np.linalg.inv(slopes / np.abs(slopes).max())
    for m in range(len(upper)):
        upper[m] /= upper[m, m]
        upper[m + 1 :] -= upper[m + 1 :, m : m + 1] * upper[m]
    return np.asarray(upper, dtype=float)


class Coupled:
    """All stages are factorised together, each with its own Jacobians, as is cheap in 1D."""

    overshoot, slow, patience = OVERSHOOT, 0.1, 1

    def __init__(self, system: System, krylov: Krylov) -> None:
        self.system, self.monitor, self._lu = system, krylov.monitor, krylov.lu
        self._pattern, self._structure = system.pattern()
        self._starts, self._columns, _ = self._pattern.getValuesCSR()
        rows = np.repeat(np.arange(system.size), np.diff(self._starts))
        self._fixed = np.isin(rows, system.constraints.nodes)
        self._ones = self._fixed & (self._columns == rows + self._pattern.getOwnershipRange()[0])
        self._linear = [self._entries(operator.matrix) for operator in system.operators]
        self._jacobians = np.array([[self._entries(n.jacobian.matrix) for n in system.nonlinear]])
        self._solvers: dict[int, tuple[Any, Any, Any]] = {}  # by the number of stages
        self.linearised_at: Array | None = None

    def follow(self, contraction: float) -> None:
        """Do nothing, as each solve is exact."""

    def _entries(self, matrix: Matrix) -> Array:
        """Return the entries of the free rows, in the places of the common pattern."""
        self._pattern.zeroEntries()
        self._pattern.axpy(1.0, matrix.mat, self._structure)
        return np.where(self._fixed, 0.0, self._pattern.getValuesCSR()[2])

    def linearise(self, values: Array, instants: list[Instant]) -> None:
        """Assemble the Jacobians at each of these stages."""
        found, self.linearised_at = [], values
        for value, instant in zip(values, instants, strict=True):
            for operator in self.system.nonlinear:
                operator.linearise(value, instant)
            found.append([self._entries(n.jacobian.matrix) for n in self.system.nonlinear])
        self._jacobians = np.array(found)

    def prepare(self, slopes: Array) -> None:
        """Set up Σ Aᵢ ⊗ slopesᵢ, with an s × s block for each entry of the pattern."""
        count, stages = len(self._linear), slopes.shape[1]
        columns = slopes.swapaxes(1, 2)  # PETSc takes each block by columns
        blocks = (np.array(self._linear).T @ columns[:count].reshape(count, -1)).reshape(
            -1, stages, stages
        )
        if self.system.nonlinear:
            held = self._jacobians if len(self._jacobians) == stages else self._jacobians[-1:]
            blocks += np.einsum("kjn,jkm->nkm", held, columns[count:])
        self._scale = DIAGONAL / (greatest(self.system.comm, np.abs(blocks)) or 1.0)
        blocks *= self._scale
        blocks[self._ones] = np.eye(stages)
        self._ksp, self._given, self._result = self._solver(stages)
        # On several ranks it would remember the zero pivot of an earlier attempt.
        self._ksp.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
        matrix = self._ksp.getOperators()[0]
        matrix.setValuesBlockedCSR(self._starts, self._columns, blocks)
        matrix.assemble()

    def _solver(self, stages: int) -> tuple[Any, Any, Any]:
        if stages not in self._solvers:
            system, widths = self.system, np.diff(self._starts)
            size = stages * system.size, stages * system.unknowns
            others = system.unknowns - system.size
            room = np.minimum(widths, system.size), np.minimum(widths, others)
            nnz = room if system.size else (1, 1)  # empty arrays make PETSc hang
            matrix = PETSc.Mat().createBAIJ((size, size), stages, nnz=nnz, comm=system.comm)
            matrix.setOption(PETSc.Mat.Option.ROW_ORIENTED, False)
            ksp = recipes.create(system.comm, self._lu | {"ksp_type": "preonly"}, {})
            ksp.setOperators(matrix)
            self._solvers[stages] = ksp, *matrix.createVecs()
        return self._solvers[stages]

    def __call__(self, residual: Array) -> Array:
        """Return the correction of each stage, which is 0 at the constrained nodes."""
        nodes, given = self.system.constraints.nodes, self._given.array.reshape(-1, len(residual))
        given[:] = self._scale * residual.T
        given[nodes] = 0
        self._ksp.solve(self._given, self._result)
        self.monitor.ksp_solves += 1
        if self._ksp.getConvergedReason() < 0:
            raise GrowthError(TOO_LONG)
        correction = np.array(self._result.array_r.reshape(-1, len(residual)).T, order="C")
        correction[:, nodes] = 0
        return correction


class Modes:
    """A bath moves with the shape that it drags along, which no correction at fixed baths has."""

    def __init__(self, system: System, krylov: Krylov, slopes: Array) -> None:
        self.comm = system.comm
        usual = list(zip(usual_factors(slopes), system.all_operators, strict=True))
        shapes = [
            mode - krylov.solve(usual, times(usual, mode), OF_A_MODE)
            for mode in system.constraints.modes
        ]
        self.shapes = np.array(shapes)
        images = np.array(
            [[matrix @ shape for shape in shapes] for matrix, _ in system.all_operators]
        )
        projected = total(self.comm, self.shapes @ images.swapaxes(1, 2))
        self._matrix = sum(map(np.kron, slopes, projected))

    def __call__(self, residual: Array) -> Array:
        """Return the correction along the shapes, by Galerkin's method."""
        sides = total(self.comm, residual @ self.shapes.T)
        return np.asarray(
            np.linalg.solve(self._matrix, sides.ravel()).reshape(sides.shape) @ self.shapes
        )
