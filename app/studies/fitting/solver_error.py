"""The solver's own error at the measured points, from a companion and a run on another mesh."""

from collections.abc import Callable
from dataclasses import replace

from app.accuracy.gaps import OF_A_COMPANION
from app.base.arrays import Array, Record
from app.base.errors import Error
from app.case.schema import Case
from app.studies.fitting.search import Optimum
from app.studies.runner import Task

HIGHEST_DEGREE = 3
FEW_UNKNOWNS = 30_000  # a run of higher degree then costs little beside the fit


def solver_errors(
    case: Case, optimum: Optimum, unknowns: int, warn: Callable[[str], None]
) -> dict[str, tuple[Array, str]]:
    """Return the error, and how to lower it, for "time" and for "space"."""
    model = optimum.model
    values, times = model.variables.values(optimum.point), tuple(model.data.times.tolist())
    tasks = {"time": Task(values, times, model.grid, is_companion=True)}
    if mesh := model.grid.mesh:
        lower = replace(model.grid, mesh=replace(mesh, degree=mesh.degree - 1))
        tasks["space"] = Task(values, times, lower)
    elif settings := _another_space(case, unknowns):
        tasks["space"] = Task(values, times, model.grid, settings)
    elif case.accuracy.estimate:
        warn(
            "The mesh's error is not estimated, as it is large. Ask with accuracy.estimate = true."
        )
    advice = {
        "time": "Lower time.tolerance." if case.time.tolerance else "Take more steps in time.",
        "space": "Refine the mesh, or raise mesh.degree.",
    }
    if mesh:
        advice = dict.fromkeys(advice, "Lower accuracy.tolerance.")
    errors = {}
    for kind, outcome in zip(tasks, model.team.perform(list(tasks.values())), strict=True):
        if isinstance(outcome, Error):
            warn(f"The solver's error in {kind} cannot be estimated. {outcome}")
            continue
        difference = optimum.predicted - model.data.predicted(outcome.samples)
        errors[kind] = difference * (OF_A_COMPANION if kind == "time" else 1), advice[kind]
    return errors


def _another_space(case: Case, unknowns: int) -> Record | None:
    """A better one if it is cheap, or asked for. The distance to a worse one is a safe bound."""
    mesh, estimate = case.mesh, case.accuracy.estimate
    if estimate is False:
        return None
    if estimate is True or unknowns <= FEW_UNKNOWNS:
        if mesh.degree < HIGHEST_DEGREE:
            return {"mesh.degree": mesh.degree + 1}
        return {"mesh.refine": mesh.refine + 1}
    if mesh.refine:
        return {"mesh.refine": mesh.refine - 1}
    if mesh.degree > 1:
        return {"mesh.degree": mesh.degree - 1}
    return None if mesh.file else {"mesh.divisions": [max(n // 2, 1) for n in mesh.divisions]}
