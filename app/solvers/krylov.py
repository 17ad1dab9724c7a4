"""KSP solves with c·Mass + k·Stiffness + θ·Fixed, zero where values are given."""

import itertools
import math
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.base.arrays import Array
from app.base.errors import InputError, SolveError, StepError
from app.model.system import System
from app.runtime.parallel import greatest

JACOBI_UP_TO, SSOR_UP_TO = 20, 3e3  # k λ_max / c: up to here they cost less than multigrid
REUSE_WITHIN = 3.5  # the factor by which c / k may drift before multigrid is set up again
LEAD = 2.5  # while c / k falls, multigrid is set up for a value this much lower

_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 2000}
_COARSENING = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
# Fewer, cheaper levels take half the time for each digit, but can fail on awkward matrices.
_LEAN = {
    "agg_nl": 1,
    "agg_num_paths": 2,
    "no_CF": True,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_serial = itertools.count()


def _multigrid(tuning: Mapping[str, Any]) -> dict[str, Any]:
    return _CG | {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in tuning.items()}


class Krylov:
    """The user's PETSc options are laid over the sturdy solver, which then does every step."""

    def __init__(self, system: System) -> None:
        self.system, self.solves = system, 0
        self.matrix = system.stiffness.mat.duplicate()
        self._given, self._result = self.matrix.createVecs()
        self._fitted, self._last = math.inf, 0.0
        ratios = system.stiffness.diagonal / system.mass.diagonal
        self.eigenvalue = 2 * greatest(system.comm, ratios)
        self._masses: float = system.comm.allreduce(system.mass.diagonal.sum()) / system.unknowns

        self._own = {key.lstrip("-"): value for key, value in system.case.solver.petsc.items()}
        plain = _CG | {"ksp_norm_type": "natural"}
        self.jacobi = self._create(plain | {"pc_type": "jacobi"})
        self.ssor = self._create(plain | {"pc_type": "sor", "pc_sor_omega": 1.7})
        self.sturdy = self._create(_multigrid(_COARSENING) | self._own)
        self.lean = self._create(_multigrid(_COARSENING | _LEAN) | {"ksp_max_it": 60})
        self.general = self.sturdy if self._own else self.lean

    def _create(self, settings: Mapping[str, Any]) -> Any:
        ksp, prefix = PETSc.KSP().create(self.system.comm), f"kirchhoff{next(_serial)}_"
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self.matrix)
        options = PETSc.Options(prefix)
        if settings.get("ksp_type") != "cg" and "ksp_norm_type" not in self._own:
            settings = {key: value for key, value in settings.items() if key != "ksp_norm_type"}
        for key, value in settings.items():
            options[key] = value
            weakref.finalize(self, options.delValue, key)
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"solver.petsc: {_last_line(error)}") from None
        return ksp

    def unused_options(self) -> list[str]:
        prefix, ran = self.sturdy.getOptionsPrefix(), self._fitted < math.inf
        return [key for key in self._own if ran and not PETSc.Options().used(prefix + key)]

    def solve(self, c: float, k: float, theta: float, rhs: Array, reduction: float) -> Array:
        """The residual falls by the factor `reduction`, unless the user has set ksp_rtol."""
        nodes, given = self.system.dirichlet.nodes, np.array(rhs)
        given[nodes] = 0
        scale = self._masses * (c + k * self.eigenvalue) / 1e6  # pivots stay far from "zero"
        c, k, theta = c / scale, k / scale, theta / scale
        ksp = self._choose(c, k, theta)
        self._constrain(c, k, theta)
        try:
            result = self._run(ksp, given, reduction)
        except SolveError:
            if ksp is not self.lean:
                raise
            self.general, self._fitted = self.sturdy, math.inf
            result = self._run(self._choose(c, k, theta), given, reduction)
        result[nodes] = 0
        result /= scale
        return result

    def invert_mass(self, rhs: Array) -> Array:
        """Mass⁻¹ rhs to round-off, on all nodes."""
        self._combine(1.0)
        return self._run(self.jacobi, rhs, 1e-14)

    def _combine(self, *factors: float) -> None:
        self.matrix.zeroEntries()
        for factor, operator in zip(factors, self.system.operators, strict=False):
            self.matrix.axpy(factor, operator.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def _constrain(self, c: float, k: float, theta: float) -> None:
        self._combine(c, k, theta)
        self.matrix.zeroRowsColumnsLocal(self.system.dirichlet.nodes, 1.0)

    def _run(self, ksp: Any, given: Array, reduction: float) -> Array:
        size = greatest(self.system.comm, np.abs(given))
        if size == 0:
            return given.copy()
        if ksp is self.jacobi or "ksp_rtol" not in self._own:
            ksp.setTolerances(rtol=max(reduction, 1e-14))
        scaled, result = given / size, np.zeros_like(given)
        self._given.placeArray(scaled)
        self._result.placeArray(result)
        try:
            ksp.solve(self._given, self._result)
        except PETSc.Error as error:
            raise SolveError(f"the KSP solve failed: {_last_line(error)}") from None
        finally:
            self._given.resetArray()
            self._result.resetArray()
        self._count(ksp)
        result *= size
        return result

    def _choose(self, c: float, k: float, theta: float) -> Any:
        if k == 0:
            return self.jacobi
        falling, self._last = c / k < self._last, c / k
        if not self._own and k * self.eigenvalue <= SSOR_UP_TO * c:
            return self.jacobi if k * self.eigenvalue <= JACOBI_UP_TO * c else self.ssor
        preconditioner, shift = self.general.getPC(), self._shift(c / k)
        keep = abs(shift - self._fitted) < math.log(REUSE_WITHIN)
        keep &= self.general.getType() != "preonly"
        self._fitted = self._fitted if keep else shift
        preconditioner.setReusePreconditioner(keep)
        if falling and not keep and self.general is self.lean:
            self._fitted = self._shift(c / k / LEAD)
            self._constrain(c / LEAD, k, theta)
            preconditioner.setUp()
            preconditioner.setReusePreconditioner(True)
        return self.general

    def _shift(self, ratio: float) -> float:
        """log(c / k), but a ratio far below the least eigenvalue of Mass⁻¹ Stiffness is as 0."""
        lowest = self.eigenvalue / self.system.nodes_across**2
        return math.log(ratio + (lowest if self.system.dirichlet.exists else 1e-300))

    def _count(self, ksp: Any) -> None:
        self.solves += 1
        if (reason := ksp.getConvergedReason()) < 0:
            self._fitted = math.inf
            too_long = "INDEFINITE" if ksp is self.ssor else "INDEFINITE_MAT"
            kind = StepError if too_long in _REASONS[reason] else SolveError
            raise kind(
                f"the KSP solve diverged: {_REASONS[reason]} after {ksp.getIterationNumber()} "
                "iterations. Look at solver.petsc, or take shorter steps."
            )


def _last_line(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].partition("] ")[2]
