"""KSP objects, from cheap to sturdy."""

import itertools
import weakref
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from app.base.errors import InputError

type Options = dict[str, Any]

MOST_ITERATIONS = 2000
PATIENCE = 60  # iterations, for a solver that has a sturdier one behind it
ZERO_PIVOT = 1e-300  # in a very short step, rows without a derivative are tiny beside the others
OVERRELAXATION = 1.7  # about the best for the mild systems that SSOR gets

_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
_GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": PATIENCE}
_COARSENING = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
# Fewer, cheaper levels take half the time for each digit, but can fail on awkward matrices.
_AGGRESSIVE = {"agg_nl": 1, "agg_num_paths": 2}
_LEAN = {
    **_AGGRESSIVE,
    "no_CF": True,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
}
# For a cycle that is not symmetric. Flexible GMRES also saves the preconditioner's last use.
_FLEXIBLE_CG = {"ksp_type": "fcg", "ksp_fcg_mmax": 1, "ksp_fcg_nprealloc": 1}
_FLEXIBLE_GMRES = {"ksp_type": "fgmres"}
_CYCLE = {
    "pc_type": "python",
    "ksp_max_it": 30,  # it needs one or two for a digit; else the materials defeat it
}
# PETSc's "hmg" hands out BoomerAMG's levels. Its own smoothers and coarse solver are not used.
COARSENING_ALONE = {
    "ksp_type": "preonly",
    "pc_type": "hmg",
    "hmg_inner_pc_type": "hypre",
    **{f"hmg_inner_pc_hypre_boomeramg_{k}": v for k, v in (_COARSENING | _AGGRESSIVE).items()},
    **{f"mg_{where}_ksp_type": "preonly" for where in ("levels", "coarse")},
    **{f"mg_{where}_pc_type": "none" for where in ("levels", "coarse")},
}
# Pivots that are put off, as in a saddle point, need room beyond MUMPS's own guess: so many %.
_MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
_serial = itertools.count()


def _multigrid(tuning: Mapping[str, Any]) -> Options:
    return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in tuning.items()}


def factorisation(by_mumps: bool) -> Options:
    """Return the options of LU. PETSc's own takes one rank, and cannot pivot."""
    lu = {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": ZERO_PIVOT}
    return lu | _MUMPS if by_mumps else lu


def on_each_rank(options: Options) -> Options:
    """Return the options by which each rank gathers the matrix, and has this preconditioner."""
    return {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in options.items()}


# Without boundary values the coarsest level is nearly singular, hence the shift.
COARSEST_LEVEL = {"ksp_type": "preonly"} | on_each_rank({"pc_factor_shift_type": "inblocks"})


def recipe(name: str, symmetric: bool, factorised: Options) -> Options:
    """Return the PETSc options of a named solver: CG if the matrix is symmetric, else GMRES."""
    symmetric |= name == "mass"  # whatever the other terms are
    method: Options = (_CG if symmetric else _GMRES) | {"ksp_max_it": MOST_ITERATIONS}
    simple = {"ksp_norm_type": "natural"} if symmetric else {"ksp_max_it": PATIENCE}
    recipes: dict[str, Options] = {
        "mass": {"pc_type": "jacobi", **simple},
        "jacobi": {"pc_type": "jacobi", **simple},
        "ssor": {"pc_type": "sor", "pc_sor_omega": OVERRELAXATION if symmetric else 1, **simple},
        "cycle": _CYCLE | (_FLEXIBLE_CG if symmetric else _FLEXIBLE_GMRES),
        "lean": _multigrid(_COARSENING | _LEAN) | {"ksp_max_it": PATIENCE},
        "sturdy": _multigrid(_COARSENING) | ({} if symmetric else {"ksp_max_it": 2 * PATIENCE}),
        "own": _multigrid(_COARSENING),
        "direct": factorised | ({"ksp_max_it": 4 * PATIENCE} if symmetric else _FLEXIBLE_GMRES),
    }
    return method | recipes[name]


def create(comm: MPI.Comm, options: Options, own: Mapping[str, Any]) -> Any:
    """Make a KSP with the user's options laid over ours. PETSc keeps them while the KSP lives."""
    ksp, prefix = PETSc.KSP().create(comm), f"kirchhoff{next(_serial)}_"
    ksp.setOptionsPrefix(prefix)
    if own.get("ksp_type", options["ksp_type"]) != options["ksp_type"]:
        of_our_method = _CG.keys() | _GMRES.keys()
        options = {key: value for key, value in options.items() if key not in of_our_method}
    database = PETSc.Options(prefix)
    for key, value in (options | dict(own)).items():
        database[key] = value
        weakref.finalize(ksp, database.delValue, key)
    try:
        ksp.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"solver.petsc: {last_line(error)}") from None
    return ksp


def last_line(error: Exception) -> str:
    """Return the last line of a PETSc error, which has the cause, without the rank's number."""
    return str(error).strip().splitlines()[-1].partition("] ")[2]
