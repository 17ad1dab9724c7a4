"""Where an adaptive run begins."""

from typing import Any

import numpy as np
from mpi4py import MPI

from app.accuracy.stage import Stage, count_unknowns
from app.base.errors import InputError
from app.case.load import make_case
from app.case.schema import DIMENSIONS, Case, named_formulas
from app.formulas.symbols import Discrete, varies_in_space
from app.runtime.memory import available_per_rank
from meshes.adapt import into_simplices
from meshes.domain import Domain
from meshes.shapes import ROUND
from meshes.whole import WholeMesh, gather

# Divisions by dimension, where the case gives none. Data that vary get more, so as to be seen.
DIVISIONS = {1: 64, 2: 16, 3: 6}
DIVISIONS_FOR_DATA = {1: 64, 2: 32, 3: 8}
FINEST_PLAN = 1e-7  # the first grid need be no better: steps are added where they count
# A value may be a thousandth of its greatest, and that a hundredth of u.
SOLVER_SHARE, FINEST_SOLVE = 1e-5, 1e-12
QUARTIC_BELOW = {1: 1.0, 2: 1e-4, 3: 0.0}  # tolerances from which degree 4 pays, by dimension
LARGE_START = 200_000  # unknowns: a first mesh with more at a high degree hardly needs that degree
# By dimension: two meshes with two degrees each, with their matrices, solvers and bases.
BYTES_PER_UNKNOWN = {1: 10_000, 2: 10_000, 3: 22_000}
_OF_THE_GRID = ("steps", "grid", "grading")


def starting_case(case: Case) -> tuple[Case, list[str]]:
    """The case with the first mesh and the tolerances that `[accuracy]` needs, and notices."""
    tolerance, given = case.accuracy.tolerance, case._given
    if tolerance is None:
        return case, []
    _refuse_what_cannot_be_refined(case)
    changes: dict[str, Any] = {f"time.{key}": None for key in _OF_THE_GRID}
    changes["time.end"] = given.get("time", {}).get("end", case.time.end)
    asked = case.time.tolerance if "tolerance" in given.get("time", {}) else None
    changes["time.tolerance"] = min(max(tolerance, FINEST_PLAN), asked or 1)
    needed = max(float(f"{SOLVER_SHARE * tolerance:.3g}"), FINEST_SOLVE)
    changes["solver.tolerance"] = min(case.solver.tolerance, needed)
    if case.mesh.file is None and "divisions" not in given.get("mesh", {}):
        varying = any(varies_in_space(formula.expr) for _, formula in named_formulas(case))
        divisions = DIVISIONS_FOR_DATA if varying else DIVISIONS
        changes["mesh.divisions"] = divisions[DIMENSIONS[case.mesh.shape]]
    notice = "accuracy.tolerance chooses the steps, so time.steps and time.grid are not used."
    return make_case(case, changes), [notice] if case.time.steps else []


def _refuse_what_cannot_be_refined(case: Case) -> None:
    if case.accuracy.estimate is False:
        raise InputError("accuracy.tolerance needs the estimate. Remove estimate = false.")
    if key := bound_to_its_mesh(case):
        raise InputError(
            f"{key}: a DOLFINx function lives on one mesh, and accuracy.tolerance makes others. "
            "Give a formula or a field from a file, or use accuracy.estimate alone."
        )


def bound_to_its_mesh(case: Case) -> str | None:
    """A key that holds a DOLFINx function."""
    return next((key for key, given in named_formulas(case) if given.expr.has(Discrete)), None)


def is_round(case: Case, built_in: bool) -> bool:
    return built_in and case.mesh.file is None and case.mesh.shape in ROUND


def whole_mesh(case: Case, domain: Domain, built_in: bool) -> WholeMesh:
    """As simplices, ready to be refined."""
    semi_axes = None
    if is_round(case, built_in):
        semi_axes = case.mesh.scale * np.resize(case.mesh.size, domain.mesh.topology.dim)
    return into_simplices(gather(domain, semi_axes))


def most_unknowns(case: Case, comm: MPI.Comm, dimension: int) -> int:
    fit = int(available_per_rank(comm) * comm.size / BYTES_PER_UNKNOWN[dimension])
    return case.accuracy.max_unknowns or fit


def first_stage(case: Case, domain: Domain, built_in: bool) -> Stage:
    assert case.accuracy.tolerance
    mesh, comm = whole_mesh(case, domain, built_in), domain.mesh.comm
    degree = 4 if case.accuracy.tolerance < QUARTIC_BELOW[mesh.dimension] else 3
    most = min(LARGE_START, most_unknowns(case, comm, mesh.dimension))
    while degree > max(case.mesh.degree, 2) and count_unknowns(mesh, degree) > most:
        degree -= 1
    return Stage(case, comm, mesh, domain.names, degree)
