"""The solver's own error in a model's readings, from companions and from runs on other meshes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from app.base.arrays import Array, Record
from app.base.errors import Error
from app.case.load import with_values
from app.case.schema import MAX_DEGREE, Case
from app.stepping.radau.stepper import OF_A_COMPANION
from app.studies.fitting.experiments import Experiment
from app.studies.fitting.model import ForwardModel
from app.studies.held_grid import HeldGrid
from app.studies.runner import Task, TaskResult, Values

FEW_UNKNOWNS = 30_000  # a run of higher degree then costs little beside the fit
WITHOUT_THE_MESH = "leave out the error of the mesh. Count it with accuracy.estimate = true."


def solver_errors(
    model: ForwardModel, point: Array, plain: Sequence[TaskResult], warn: Callable[[str], None]
) -> dict[str, tuple[Array, str]]:
    """Return the error, and how to lower it, for "time" and for "space".

    `plain` has a run of each experiment, which tells how large it is.
    """
    values, experiments = model.variables.values(point), model.readings.experiments
    each = list(zip(experiments, model.grids, plain, strict=True))
    tasks = {"time": [e.task(values, grid=grid, is_companion=True) for e, grid, _ in each]}
    in_space = [_in_space(e, values, grid, run.summary["unknowns"]) for e, grid, run in each]
    if all(in_space):
        tasks["space"] = list(filter(None, in_space))
    elif all(experiment.case.accuracy.estimate for experiment in experiments):
        warn(
            "The mesh's error is not estimated, as it is large. Ask with accuracy.estimate = true."
        )
    errors = {}
    for kind, own in tasks.items():
        outcomes = list(model.team.perform(own))
        if failures := [outcome for outcome in outcomes if isinstance(outcome, Error)]:
            warn(f"The solver's error in {kind} cannot be estimated. {failures[0]}")
            continue
        runs = [outcome for outcome in outcomes if isinstance(outcome, TaskResult)]
        difference = model.at(point) - model.readings.read(runs)
        margin = OF_A_COMPANION if kind == "time" else 1
        errors[kind] = margin * difference, _advice(kind, experiments[0].case)
    return errors


def _advice(kind: str, case: Case) -> str:
    if case.accuracy.tolerance:
        return "Lower accuracy.tolerance."
    if kind == "space":
        return "Refine the mesh, or raise mesh.degree."
    return "Lower time.tolerance." if case.time.tolerance else "Take more steps in time."


def _in_space(experiment: Experiment, values: Values, grid: HeldGrid, unknowns: int) -> Task | None:
    """Return a task in another finite element space, if there is one to compare with."""
    if mesh := grid.mesh:
        lower = replace(mesh, degree=mesh.degree - 1)
        return experiment.task(values, grid=replace(grid, mesh=lower))
    settings = _another_space(with_values(experiment.case, experiment.own(values)), unknowns)
    return experiment.task(values, grid=grid, settings=settings) if settings else None


def _another_space(case: Case, unknowns: int) -> Record | None:
    """Return the settings for a better space if that is cheap or asked for, or else a worse.

    The distance to a worse one is a safe bound.
    """
    mesh, estimate = case.mesh, case.accuracy.estimate
    if estimate is False:
        return None
    if estimate is True or unknowns <= FEW_UNKNOWNS:
        if mesh.degree < MAX_DEGREE:
            return {"mesh.degree": mesh.degree + 1}
        return {"mesh.refine": mesh.refine + 1}
    if mesh.refine:
        return {"mesh.refine": mesh.refine - 1}
    if mesh.degree > 1:
        return {"mesh.degree": mesh.degree - 1}
    return None if mesh.file else {"mesh.divisions": [max(n // 2, 1) for n in mesh.divisions]}
