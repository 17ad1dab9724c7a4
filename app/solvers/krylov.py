"""KSP solves with a combination of matrices, zero at the constrained nodes."""

import math
import sys
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from app.base.arrays import Array
from app.base.errors import GrowthError, SolveError, StepError
from app.model.loops import Loops
from app.model.matrix import Combination, Matrix
from app.model.model import Model
from app.runtime.parallel import greatest
from app.solvers import recipes
from app.solvers.blend import DIAGONAL, Blend, factors_of, nearest
from app.solvers.galerkin import TOO_LONG
from app.solvers.multigrid import Cycle, Hierarchy, has_a_lattice
from app.solvers.packed_blend import PackedBlend
from app.solvers.rates import Extremes, rates
from meshes.reference import Indices

JACOBI_UP_TO, SSOR_UP_TO = 20, 3e3  # of the stiffness: up to here they cost less than multigrid
REUSE_WITHIN = 3.5  # the factor by which the matrices' shares may drift under one preconditioner
LEAD = 2.5  # while the steps grow, a preconditioner is made for a mass term this much smaller
SLACK = 0.1  # of the reduction: a factor that has moved by less is left as it is in the matrix
DRIFT = 100  # the factor by which updates may take the matrix's mean diagonal from DIAGONAL
NEARLY_SINGULAR = 1e10  # a stiffness at which the updates' round-off could drown the mass term
FINEST = 1e-14  # reduction of the residual: round-off allows no more
FACTORISE_UP_TO = {1: math.inf, 2: 20_000, 3: 2_000}  # unknowns, by dimension

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_FALLBACKS = {"geometric": "lean", "lean": "sturdy", "sturdy": "direct"}
_POINTWISE = ("jacobi", "ssor", "geometric")  # they keep no set-up, and stay 0 at the fixed nodes


def stiffness(combination: Combination, comm: MPI.Comm, derivatives: int = 0) -> float:
    """About the greatest eigenvalue of the other operators against those of inertia."""
    return greatest(comm, rates(combination, derivatives))


def with_less_inertia(combination: Combination, by: float) -> Combination:
    """That of a longer step."""
    return [(factor / by if part.inertial else factor, part) for factor, part in combination]


class _Fit(NamedTuple):
    """What a preconditioner was made for."""

    shift: float  # the logarithm of the mass term's share
    factors: dict[Matrix, float]  # of the other matrices

    def serves(self, other: "_Fit") -> bool:
        if self.factors.keys() != other.factors.keys():
            return False
        ratios = [other.factors[matrix] / factor for matrix, factor in self.factors.items()] or [1]
        alike = max(ratios) < REUSE_WITHIN * min(ratios)
        return alike and abs(self.shift - other.shift) < math.log(REUSE_WITHIN)


class Krylov:
    """It takes the cheapest solver that will do. The user's own options then do every step."""

    def __init__(self, model: Model, options: Mapping[str, Any], convective: bool) -> None:
        """Multigrid fails on a matrix that is `convective` across its cells."""
        self.comm, self.solves, self.symmetric = model.comm, 0, is_symmetric(model)
        self.options = options
        self._own = {key.lstrip("-"): value for key, value in options.items()}
        self._constrained, self._unknowns = model.constraints.nodes, model.unknowns
        # What diffusion leaves of the smoothest mode, beside its own diagonal.
        self._smoothest = model.nodes_across**-2 if model.constraints.anchored else 0.0
        self._extremes, self._assembler = Extremes(self.comm), model.assembler
        small = model.unknowns <= FACTORISE_UP_TO[model.assembler.mesh.topology.dim]
        self._banded = small and model.assembler.mesh.topology.dim == 1
        self._general = "own" if self._own else "direct" if small or convective else "lean"
        self._solvers: dict[str, Any] = {}
        self._hierarchy = None
        geometric = self._general == "lean" and has_a_lattice(model)
        loops = _loops_for(model) if geometric else None
        self._blend: Blend | PackedBlend = (
            PackedBlend(loops, (model.size, model.unknowns), self.comm)
            if loops
            else Blend(*_work_matrix(model))
        )
        self._given, self._result = self._blend.mat.createVecs()
        if geometric:
            self._general, self._hierarchy = "geometric", Hierarchy(model, loops)
            coarsest = recipes.create(self, self.comm, recipes.COARSEST_LEVEL, {})
            cycle = Cycle(self._blend, self._hierarchy, model.assembler.unknowns.degree, coarsest)
            self._solver("geometric").getPC().setPythonContext(cycle)
        self._solver(self._general)
        self._fit: _Fit | None = None
        self._versions: weakref.WeakKeyDictionary[Matrix, int] = weakref.WeakKeyDictionary()
        self._last_inertia, self._own_has_run = 0.0, False

    def _solver(self, name: str) -> Any:
        if name not in self._solvers:
            options = recipes.recipe(name, self.symmetric, self.comm.size)
            own = self._own if name == "own" else {}
            self._solvers[name] = recipes.create(self, self.comm, options, own)
            self._solvers[name].setOperators(self._blend.mat)
        return self._solvers[name]

    def unused_options(self) -> list[str]:
        if not self._own_has_run:
            return []
        prefix = self._solver("own").getOptionsPrefix()
        return [key for key in self._own if not PETSc.Options().used(prefix + key)]

    def solve(self, combination: Combination, rhs: Array, reduction: float) -> Array:
        """The residual falls by the factor `reduction`, unless the user has set ksp_rtol."""
        combination = [(factor, part) for factor, part in combination if factor]
        self._forget_what_has_changed(combination)
        measure, inertia = self._extremes.of(combination)
        if measure > NEARLY_SINGULAR:
            self._blend.forget()
        name = self._choose(combination, measure)
        while True:
            if name == self._general != "geometric":
                self._prepare(combination, inertia)
            try:
                return self._solve(name, combination, self._constrained, rhs, reduction)
            except SolveError as error:
                self._fit = None
                name = self._after_failure(name, error)

    def invert_mass(self, mass: Combination, rhs: Array, fixed: Indices) -> Array:
        """To round-off, and free at the boundary."""
        self._blend.forget()  # it has other fixed rows
        try:
            return self._solve("jacobi", mass, fixed, rhs, FINEST)
        finally:
            self._blend.forget()

    def _forget_what_has_changed(self, combination: Combination) -> None:
        for _, (matrix, _) in combination:
            if self._versions.setdefault(matrix, matrix.version) != matrix.version:
                self._versions[matrix], self._fit = matrix.version, None
                self._blend.forget()
                self._extremes.forget()
                if self._hierarchy:
                    self._hierarchy.forget(matrix)

    def _choose(self, combination: Combination, measure: float) -> str:
        if all(part.inertial for _, part in combination):
            return "jacobi"
        simple_up_to = JACOBI_UP_TO if self._general == "geometric" else SSOR_UP_TO
        if self._own or self._banded or measure > simple_up_to:
            return self._general
        if self._general == "direct" and not self.symmetric:
            return "direct"
        return "jacobi" if measure <= JACOBI_UP_TO else "ssor"

    def _after_failure(self, name: str, error: SolveError) -> str:
        """The next solver to try."""
        if name in ("jacobi", "ssor") and not self.symmetric:
            return self._general
        if name not in _FALLBACKS or (name == "sturdy" and self.symmetric):
            raise error
        self._general = _FALLBACKS[name]
        if isinstance(self._blend, PackedBlend):  # the other solvers need the entries
            self._blend, self._hierarchy = Blend(self._assembler.zero_matrix()), None
            self._solvers.clear()
        return self._general

    def _prepare(self, combination: Combination, inertia: float) -> None:
        """Keep the preconditioner if it still fits. Else make it, ahead of steps that grow.

        `inertia` is its share of the diagonal, in the cell where that is greatest.
        """
        ksp, others = self._solver(self._general), {}
        for factor, (matrix, inertial) in combination:
            if not inertial and matrix.traits.derivatives:
                others[matrix] = abs(factor)
        growing, self._last_inertia = inertia < self._last_inertia, inertia
        wanted = _Fit(self._shift(inertia), others)
        exact = self._banded or ksp.getType() == "preonly"
        keep = bool(self._fit and self._fit.serves(wanted)) and not exact
        ksp.getPC().setReusePreconditioner(keep)
        if keep:
            return
        self._fit = wanted
        if growing and self._general == "lean":
            self._fit = _Fit(self._shift(inertia / LEAD), others)
            self._combine(with_less_inertia(combination, LEAD), self._constrained)
            ksp.getPC().setUp()
            ksp.getPC().setReusePreconditioner(True)

    def _shift(self, inertia: float) -> float:
        return math.log(max(inertia + self._smoothest, sys.float_info.min))

    def _scale(self, combination: Combination) -> float:
        """The combination over it has the mean diagonal DIAGONAL."""
        trace = sum(abs(factor) * part.matrix.absolute_trace for factor, part in combination)
        return float(trace / self._unknowns / DIAGONAL)

    def _combine(self, combination: Combination, fixed: Indices) -> float:
        """Fill the work matrix afresh with the combination over a scale, which is returned."""
        assert isinstance(self._blend, Blend)
        scale = self._scale(combination)
        self._blend.forget()
        self._blend.set(factors_of(combination, over=scale), fixed)
        self._blend.clear_columns(fixed)
        return scale

    def _update(self, combination: Combination, fixed: Indices, slack: float) -> float:
        """The same for the pointwise solvers, by adding only what has changed."""
        scale = self._scale(combination)
        near = nearest(self._blend.factors, factors_of(combination), slack)
        if near and scale / DRIFT < near[0] < scale * DRIFT:
            scale, factors = near
        else:
            factors = factors_of(combination, over=scale)
        self._blend.set(factors, fixed)
        return scale

    def _solve(
        self, name: str, combination: Combination, fixed: Indices, rhs: Array, reduction: float
    ) -> Array:
        given = np.array(rhs)
        given[fixed] = 0
        size = greatest(self.comm, np.array([given.max(initial=0), -given.min(initial=0)]))
        if size == 0:
            return given
        ksp = self._solver(name)
        if name in _POINTWISE:
            scale = self._update(combination, fixed, SLACK * max(reduction, FINEST))
        else:
            scale = self._combine(combination, fixed)
        if name == "geometric" and self._hierarchy:
            self._hierarchy.combine(self._blend.factors)
        if name != "own" or "ksp_rtol" not in self._own:
            ksp.setTolerances(rtol=max(reduction, FINEST))
        given /= size
        result = self._run(ksp, given)
        self._own_has_run |= name == "own"
        self._count(name, ksp)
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

    def _count(self, name: str, ksp: Any) -> None:
        self.solves += 1
        if (reason := ksp.getConvergedReason()) < 0:
            # SSOR and a factorisation are indefinite only if the matrix is. Multigrid may be too.
            too_long = "INDEFINITE" if name in ("ssor", "direct") else "INDEFINITE_MAT"
            if too_long in _REASONS[reason] and name != "own":
                raise GrowthError(TOO_LONG)
            kind = StepError if too_long in _REASONS[reason] or name == "direct" else SolveError
            raise kind(
                f"the KSP solve diverged: {_REASONS[reason]} after {ksp.getIterationNumber()} "
                "iterations. Look at solver.petsc, or take shorter steps."
            )


def is_symmetric(model: Model) -> bool:
    return all(operator.matrix.traits.symmetric for operator in model.all_operators)


def _loops_for(model: Model) -> Loops | None:
    """Those for a packed blend, which copies each matrix whose rows do not repeat.

    In 2D its coarse levels save the memory of one such copy. Any other would add to the peak.
    """
    varying = {part.matrix for part in model.all_operators if part.matrix.packed is None}
    affordable = 1 if model.assembler.mesh.topology.dim == 2 else 0
    return model.assembler.loops if len(varying) <= affordable else None


def _work_matrix(model: Model) -> tuple[Any, Any]:
    """A matrix with room for every operator, and how their patterns compare with its own."""
    structures, matrix = PETSc.Mat.Structure, model.assembler.zero_matrix()
    if model.assembler.unknowns.cut is None:
        return matrix, structures.SAME_NONZERO_PATTERN
    size = (model.size, model.unknowns)
    identity = PETSc.Mat().createAIJ((size, size), nnz=1, comm=model.comm)
    identity.assemble()
    identity.shift(1.0)  # the baths have no row in any matrix
    wide = [part.matrix.mat for part in model.operators if part.matrix.traits.wide]
    for other in (identity, *wide):
        matrix.axpy(1.0, other, structures.DIFFERENT_NONZERO_PATTERN)
    return matrix, structures.SUBSET_NONZERO_PATTERN
