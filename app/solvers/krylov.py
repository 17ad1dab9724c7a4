"""KSP solves with a combination of matrices, zero at the constrained nodes."""

import math
import sys
import weakref
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from app.base.arrays import Array
from app.base.errors import GrowthError, SolveError, StepError
from app.runtime.monitor import Monitor
from app.runtime.parallel import greatest
from app.solvers import recipes
from app.solvers.galerkin import TOO_LONG
from app.solvers.matrix_sum import Factors, MatrixSum
from app.system.matrix import Combination, Matrix
from app.system.system import System
from meshes.reference import Indices

JACOBI_UP_TO, SSOR_UP_TO = 20, 3e3  # of the stiffness: up to here they cost less than multigrid
REUSE_WITHIN = 3.5  # the factor by which the matrices' shares may drift under one preconditioner
# Once drift has cost as many iterations as two factorisations would, only this factor is allowed.
WORN_WITHIN = 1.05
ITERATIONS_IF_FRESH = 2  # that a solve takes with factors that fit
LEAD = 2.5  # while the steps grow, a preconditioner is made for a mass term this much smaller
WIGGLES = 1.0  # the cell Péclet number above which Galerkin's method may oscillate
FINEST = 1e-14  # reduction of the residual: round-off allows no more
TINY = 300  # unknowns of several fields: on any mesh, their matrix is as good as banded
FACTORISE_UP_TO = {1: math.inf, 2: 20_000, 3: 2_000}  # unknowns, by dimension
GATHERED_UP_TO = 2_000  # unknowns: MUMPS's messages would cost more than sharing the work saves

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_FALLBACKS = {"cycle": "lean", "lean": "sturdy", "sturdy": "direct"}
_POINTWISE = ("mass", "jacobi", "ssor", "cycle")  # their iterates stay 0 at the fixed nodes


def rates(combination: Combination, derivatives: int) -> Array:
    """Return how fast the operators with at least so many derivatives are at each node.

    It is judged from their diagonals, against those of inertia.
    """
    inertia, rest = np.zeros((2, len(combination[0][1].matrix.diagonal)))
    for factor, (matrix, inertial) in combination:
        if inertial:
            inertia += abs(factor) * matrix.diagonal
        elif matrix.traits.derivatives >= derivatives:
            # Gershgorin's bound: a row of differences has as much off its diagonal as on it.
            rest += abs(factor) * (2 if matrix.traits.conservative else 1) * np.abs(matrix.diagonal)
    with np.errstate(all="ignore"):
        return np.asarray(rest[rest > 0] / inertia[rest > 0])


def with_less_inertia(combination: Combination, by: float) -> Combination:
    """Return the combination of a longer step, whose c_{n,n} is smaller by this factor."""
    return [(factor / by if part.inertial else factor, part) for factor, part in combination]


class Usual:
    """A preconditioner is chosen and made for this combination, by its rates of diffusion."""

    def __init__(self, comm: MPI.Comm, combination: Combination) -> None:
        self.combination = [(factor, part) for factor, part in combination if factor]
        self._comm, self._rates = comm, rates(self.combination, derivatives=2)
        self.stiffness = greatest(comm, self._rates)

    @cached_property
    def inertia(self) -> float:
        """This is inertia's share of the diagonal, in the cell where that is greatest."""
        return greatest(self._comm, 1 / self._rates)


class _Fit(NamedTuple):
    """What a preconditioner was made for."""

    shift: float  # the logarithm of the mass term's share
    factors: Factors  # of the other matrices

    def serves(self, other: "_Fit", within: float) -> bool:
        alike = in_proportion(self.factors, other.factors, within)
        return alike and abs(self.shift - other.shift) < math.log(within)


def in_proportion(first: Factors, second: Factors, within: float) -> bool:
    """Return whether two sums have the same matrices, in shares that agree within a factor."""
    if first.keys() != second.keys():
        return False
    ratios = [abs(second[matrix] / factor) for matrix, factor in first.items()] or [1]
    return max(ratios) < within * min(ratios)


class Multigrid(Protocol):
    """A multigrid cycle is a preconditioner of PETSc's type "python"."""

    finest: MatrixSum
    pays_from: float  # the stiffness up to which Jacobi or SSOR cost less

    def prepare(self, usual: Combination) -> None:
        """Make levels that suit this combination, unless the present ones do."""

    def follow(self) -> None:
        """Bring the coarse levels to the factors of the finest."""

    def forget(self, matrix: Matrix) -> None:
        """Drop the coarse levels of a matrix whose entries have changed."""


type MultigridFactory = Callable[[System], Multigrid | None]


class Krylov:
    """Each solve takes the cheapest KSP that will do, or that of the user's own options."""

    def __init__(
        self,
        system: System,
        options: Mapping[str, Any],
        monitor: Monitor,
        multigrid: MultigridFactory | None = None,
    ) -> None:
        self.comm, self.monitor, self.symmetric = system.comm, monitor, system.symmetric
        self._own = {key.lstrip("-"): value for key, value in options.items()}
        self._constrained = system.constraints.nodes
        # What diffusion leaves of the smoothest mode, beside its own diagonal.
        self._smoothest = system.nodes_across**-2 if system.constraints.anchored else 0.0
        small = system.unknowns <= FACTORISE_UP_TO[system.dimension]
        self._fields, self._pattern = system.fields, system.pattern
        self._banded = system.dimension == 1 or bool(self._fields and system.unknowns <= TINY)
        self._always_factorised = bool(self._fields and not self._fields.suits_multigrid)
        self.lu = self._factorisation(system.unknowns)
        factorised = small or self._always_factorised or system.peclet > WIGGLES
        self._general = "own" if self._own else "direct" if factorised else "lean"
        self._solvers: dict[str, Any] = {}
        self._cycle = multigrid(system) if multigrid and self._general == "lean" else None
        self._sum = self._cycle.finest if self._cycle else MatrixSum(*self._pattern())
        self._given, self._result = self._sum.mat.createVecs()
        if self._cycle:
            self._general = "cycle"
            self._solver("cycle").getPC().setPythonContext(self._cycle)
        self._solver(self._general)
        self._fit: _Fit | None = None
        # In iterations. Under nested dissection it grows like the size of the first separator.
        self._cost_of_factors = system.nodes_across ** (system.dimension - 1) / 3
        self._wasted = 0  # iterations that fresh factors would have saved
        self._versions: weakref.WeakKeyDictionary[Matrix, int] = weakref.WeakKeyDictionary()
        self._last_inertia, self._own_has_run = 0.0, False

    def _factorisation(self, unknowns: int) -> recipes.Options:
        pivots = bool(self._fields and not self._fields.is_definite)
        is_parallel = self.comm.size > 1
        if is_parallel and unknowns <= GATHERED_UP_TO and not self._own:
            return recipes.on_each_rank(recipes.factorisation(by_mumps=pivots))
        return recipes.factorisation(by_mumps=pivots or is_parallel)

    def _solver(self, name: str) -> Any:
        if name not in self._solvers:
            base = "direct" if name == "own" and self._always_factorised else name
            options = recipes.recipe(base, self.symmetric, self.lu)
            own = self._own if name == "own" else {}
            for place in range(len(self._fields.splits) if own and self._fields else 0):
                options[f"fieldsplit_{place}_pc_factor_zeropivot"] = recipes.ZERO_PIVOT
            self._solvers[name] = recipes.create(self.comm, options, own)
            self._solvers[name].setOperators(self._sum.mat)
            self._name_the_splits(self._solvers[name].getPC())
        return self._solvers[name]

    def _name_the_splits(self, pc: Any) -> None:
        """Tell a user's fieldsplit the parts of the mixed space, as 0, 1 and so on."""
        if self._fields and pc.getType() == "fieldsplit":
            first = self._sum.mat.getOwnershipRange()[0]
            for place, unknowns in enumerate(self._fields.splits):
                numbers = (first + unknowns).astype(PETSc.IntType)
                pc.setFieldSplitIS((str(place), PETSc.IS().createGeneral(numbers, self.comm)))

    def unused_options(self) -> list[str]:
        """Return the keys of solver.petsc that PETSc has not read, once their KSP has run."""
        if not self._own_has_run:
            return []
        prefix = self._solver("own").getOptionsPrefix()
        return [key for key in self._own if not PETSc.Options().used(prefix + key)]

    @property
    def is_banded(self) -> bool:
        """The matrices are so narrow that they are always factorised."""
        return self._banded and not self._own

    def solve(
        self, combination: Combination, rhs: Array, reduction: float, like: Usual | None = None
    ) -> Array:
        """Solve until the residual falls by `reduction`, or by the user's ksp_rtol if it is set.

        Solves that are all `like` one combination share its preconditioner.
        """
        combination = [(factor, part) for factor, part in combination if factor]
        self._forget_what_has_changed(combination)
        usual = like or Usual(self.comm, combination)
        name = self._choose(combination, usual.stiffness)
        while True:
            if name not in _POINTWISE and name == self._general:
                self._prepare(usual.combination, usual.inertia)
            elif name == "cycle" and self._cycle:
                self._cycle.prepare(usual.combination)
            try:
                return self._solve(name, combination, self._constrained, rhs, reduction)
            except SolveError as error:
                self._fit = None
                name = self._after_failure(name, error)

    def invert_mass(self, mass: Combination, rhs: Array, fixed: Indices) -> Array:
        """Solve with the mass matrix to round-off, free at the boundary and 0 only at `fixed`."""
        is_symmetric = all(part.matrix.traits.symmetric for _, part in mass)
        self._sum.forget()  # it has other fixed rows
        try:
            return self._solve("mass" if is_symmetric else "jacobi", mass, fixed, rhs, FINEST)
        finally:
            self._sum.forget()

    def _forget_what_has_changed(self, combination: Combination) -> None:
        for _, (matrix, _) in combination:
            if self._versions.setdefault(matrix, matrix.version) != matrix.version:
                self._versions[matrix], self._fit = matrix.version, None
                self._sum.forget()
                if self._cycle:
                    self._cycle.forget(matrix)

    def _choose(self, combination: Combination, measure: float) -> str:
        if self._always_factorised or (self._fields and self._own):
            return self._general
        if all(part.inertial for _, part in combination):
            return "jacobi"
        simple_up_to = self._cycle.pays_from if self._cycle else SSOR_UP_TO
        if self._own or self._banded or measure > simple_up_to:
            return self._general
        if self._general == "direct" and not self.symmetric:
            return "direct"
        return "jacobi" if measure <= JACOBI_UP_TO else "ssor"

    def _after_failure(self, name: str, error: SolveError) -> str:
        """Return the name of the next solver to try, or raise if none is left."""
        if name in ("jacobi", "ssor") and not self.symmetric:
            return self._general
        if name not in _FALLBACKS or (name == "sturdy" and self.symmetric):
            raise error
        self._general = _FALLBACKS[name]
        if self._cycle:  # the other solvers need the entries, which its sum may not have
            self._sum, self._cycle = MatrixSum(*self._pattern()), None
            self._solvers.clear()
        return self._general

    def _prepare(self, combination: Combination, inertia: float) -> None:
        """Keep the preconditioner if it still fits. Else make it, ahead of steps that grow.

        `inertia` is its share of the diagonal, in the cell where that is greatest.
        """
        ksp = self._solver(self._general)
        steady = [(factor, part.matrix) for factor, part in combination if not part.inertial]
        others = {matrix: abs(factor) for factor, matrix in steady if matrix.traits.derivatives}
        growing, self._last_inertia = inertia < self._last_inertia, inertia
        wanted = _Fit(self._shift(inertia), others)
        if self._always_factorised:  # no diagonal tells what matters in it
            wanted = _Fit(0.0, {part.matrix: abs(factor) for factor, part in combination})
        exact = self._banded or ksp.getType() == "preonly"
        is_worn = self._general == "direct" and self._wasted > 2 * self._cost_of_factors
        within = WORN_WITHIN if is_worn else REUSE_WITHIN
        keep = bool(self._fit and self._fit.serves(wanted, within)) and not exact
        ksp.getPC().setReusePreconditioner(keep)
        if keep:
            return
        self._fit, self._wasted = wanted, 0
        if growing and self._general == "lean":
            self._fit = _Fit(self._shift(inertia / LEAD), others)
            self._combine("lean", with_less_inertia(combination, LEAD), self._constrained)
            ksp.getPC().setUp()
            ksp.getPC().setReusePreconditioner(True)

    def _shift(self, inertia: float) -> float:
        return math.log(max(inertia + self._smoothest, sys.float_info.min))

    def _combine(self, name: str, combination: Combination, fixed: Indices) -> float:
        """Add the combination up for this solver, over a scale that is returned."""
        scale = self._sum.set_scaled(combination, fixed)
        if name not in _POINTWISE:
            self._sum.clear_columns(fixed)
        elif name == "cycle" and self._cycle:
            self._cycle.follow()
        return scale

    def _solve(
        self, name: str, combination: Combination, fixed: Indices, rhs: Array, reduction: float
    ) -> Array:
        given = np.array(rhs)
        given[fixed] = 0
        size = greatest(self.comm, np.array([given.max(initial=0), -given.min(initial=0)]))
        if size == 0:
            return given
        ksp, scale = self._solver(name), self._combine(name, combination, fixed)
        if name != "own" or "ksp_rtol" not in self._own:
            ksp.setTolerances(rtol=max(reduction, FINEST))
        given /= size
        result = self._run(ksp, given)
        self._own_has_run |= name == "own"
        if name == "direct":
            self._wasted += max(ksp.getIterationNumber() - ITERATIONS_IF_FRESH, 0)
        self.monitor.ksp_solves += 1
        _require_convergence(name, ksp)
        result[fixed] = 0
        result *= size / scale
        return result

    def _run(self, ksp: Any, given: Array) -> Array:
        result = np.zeros_like(given)
        self._given.placeArray(given)
        self._result.placeArray(result)
        try:
            ksp.solve(self._given, self._result)
        except PETSc.Error as error:
            if isinstance(error.__cause__, KeyboardInterrupt | SystemExit):  # within the cycle
                raise error.__cause__ from None
            raise SolveError(f"the KSP solve failed: {recipes.last_line(error)}") from None
        finally:
            self._given.resetArray()
            self._result.resetArray()
        return result


def _require_convergence(name: str, ksp: Any) -> None:
    if (reason := ksp.getConvergedReason()) < 0:
        # These preconditioners are indefinite only if the matrix is. Multigrid may be so alone.
        like_the_matrix = name in ("mass", "jacobi", "ssor", "direct")
        too_long = "INDEFINITE" if like_the_matrix else "INDEFINITE_MAT"
        if too_long in _REASONS[reason] and name != "own":
            raise GrowthError(TOO_LONG)
        kind = StepError if too_long in _REASONS[reason] or name == "direct" else SolveError
        raise kind(
            f"the KSP solve diverged: {_REASONS[reason]} after {ksp.getIterationNumber()} "
            "iterations. Look at solver.petsc, or take shorter steps."
        )
