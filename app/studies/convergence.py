"""Errors on a sequence of refinements, each of which halves h, the steps, or both."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from app.base.arrays import Array
from app.case.load import make_case
from app.case.schema import Case
from app.model.kirchhoff import inner
from app.planning.control import Plan
from app.planning.fixed import Warn
from app.planning.plan import Planner
from app.run.run import Run, start_run
from app.solvers.on_mesh import OnMesh
from app.stepping.caputo import Alikhanov
from app.stepping.schemes import Implicit
from app.stepping.stepper import Stepper, march
from meshes.shapes import ROUND

FIRST_STEPS = 32  # where the case gives no number of steps
REFERENCE_PARTS = 8
COMPARED_TIMES = 32


@dataclass(frozen=True)
class Level:
    """The errors are the greatest and the final one in L², and then the same of the gradient."""

    alpha: float
    cells: int
    unknowns: int
    h: float
    steps: int
    errors: tuple[float, ...]


def study(case: Case, refine: str, levels: int, comm: MPI.Comm, warn: Warn) -> list[Level]:
    case = make_case(case, {"solver.tolerance": min(case.solver.tolerance, 1e-10)})
    if refine == "time":
        return list(_in_time(case, levels, comm, warn))
    return list(_in_space(case, levels, refine == "both", comm, warn))[::-1]


def _level(run: Run, steps: int, errors: Array) -> Level:
    """`errors` has a row for each time, with L² and the gradient norm."""
    model = run.model
    cells, dimension = run.discretisation.domain.cell_count, model.assembler.mesh.topology.dim
    greatest_and_final = np.column_stack([errors.max(axis=0), errors[-1]]).ravel().tolist()
    sizes = cells, model.unknowns, (model.measures.size / cells) ** (1 / dimension), steps
    return Level(run.case.equation.greatest_order, *sizes, tuple(greatest_and_final))


def _in_time(case: Case, levels: int, comm: MPI.Comm, warn: Warn) -> Iterator[Level]:
    """Against much shorter steps on the same mesh, so the error in space cannot mask the order."""
    first = case.time.steps or FIRST_STEPS
    run = start_run(make_case(case, {"time.steps": first << (levels - 1)}), comm)
    if failure := run.choose_steps().failure:
        raise failure
    for warning in run.warnings:
        warn(warning)
    space, alpha = run.space, run.model.leading_order
    sharp = replace(run.integrator, scheme=Implicit(), derivative=Alikhanov())
    equation, planner = run.model.equation, Planner(space, run.integrator, case.time, warn)
    for steps in (first << level for level in range(levels)):
        grid, errors, alarms = planner.grid(steps), [], run.alarms()
        reference = march(Stepper(equation, sharp, space), grid.subdivided(REFERENCE_PARTS, alpha))
        reference = islice(reference, REFERENCE_PARTS - 1, None, REFERENCE_PARTS)
        for truth, step in zip(
            reference, march(Stepper(equation, run.integrator, space), grid), strict=True
        ):
            if alarm := alarms.check(step):
                warn(f"With {steps} steps: {alarm}")
            error = truth.coordinates.update(truth.u) - step.u
            errors.append([space.norm(error), space.gradient_norm(error)])
        yield _level(run, steps, np.array(errors))


def _in_space(case: Case, levels: int, both: bool, comm: MPI.Comm, warn: Warn) -> Iterator[Level]:
    """From the finest level down, so that a study too large for the machine is refused at once."""
    plan: Plan | None = None
    times: list[float] = []
    finer: tuple[Run, list[Callable[[], Array]]] | None = None
    for level in reversed(range(levels)):
        changes = {"mesh.refine": case.mesh.refine + level, **_time_settings(case, level, both)}
        run = start_run(make_case(case, changes), comm)
        run.plan = None if both else plan
        plan = run.choose_steps()
        if not times and not case.equation.exact:
            ends = [interval.time for interval in plan.grid][:: -(1 << level * both)]
            times = ends[:: 1 + len(ends) // COMPARED_TIMES][::-1]
        fields = _fields_at(run, times)
        for warning in run.warnings:
            warn(warning)
        if case.equation.exact:
            errors = run.series.error_columns
            _warn_if_masked(run, errors[:, 0].max(), warn)
            yield _level(run, len(plan.grid), errors)
        elif finer:
            yield _level(run, len(plan.grid), _differences(run, fields, *finer))
        finer = None if case.equation.exact else (run, fields)


def _time_settings(case: Case, level: int, both: bool) -> dict[str, object]:
    if both:
        return {"time.steps": (case.time.steps or FIRST_STEPS) << level}
    if not case.equation.exact:
        return {}  # all levels share a grid, so its error cancels in their differences
    if case.time.steps or case.time.derivative == "l1":
        return {"time.estimate": True}
    return {
        "time.tolerance": min(case.time.tolerance or 1, 1e-6 if case.mesh.degree == 1 else 1e-8)
    }


def _warn_if_masked(run: Run, error: float, warn: Warn) -> None:
    peak = run.stepper.state.peak
    if error < 1e-9 * peak:
        warn("The errors are at round-off, so their orders mean nothing.")
    elif run.plan and (run.plan.estimate or 0) * peak > 0.3 * error:
        warn("The error in time masks that in space on the finer meshes. Take more steps.")


def _fields_at(run: Run, times: list[float]) -> list[Callable[[], Array]]:
    """Run to the end, and keep the steps that hold these times."""
    kept: list[Callable[[], Array]] = []
    for step in run.steps():
        for time in times[len(kept) :]:
            if time <= step.interval.time:
                kept.append(partial(run.field_at, step, time))
    return kept


def _differences(
    coarse: Run, rough: list[Callable[[], Array]], fine: Run, sharp: list[Callable[[], Array]]
) -> Array:
    source, target, model = coarse.discretisation.unknowns, fine.discretisation.unknowns, fine.model
    cells = np.arange(len(target.domain.serial), dtype=np.int32)
    h = (model.measures.size / target.domain.cell_count) ** (1 / target.mesh.topology.dim)
    nested = coarse.case.mesh.file or coarse.case.mesh.shape not in ROUND
    padding = 1e-8 * h if nested else h
    links = fem.create_interpolation_data(target.space, source.space, cells, padding=padding)
    carried, errors = fem.Function(target.space), []
    for first, second in zip(rough, sharp, strict=True):
        carried.interpolate_nonmatching(source.function(first()), cells, links)
        error = carried.x.array[: target.size] - second()
        errors.append(
            [
                abs(inner(OnMesh(model), norm, error, error)) ** 0.5
                for norm in (model.measures.l2, model.measures.gradient)
            ]
        )
    return np.array(errors)
