"""An adaptive run that is taken up again."""

from dataclasses import replace

from app.accuracy.adaptive import Search
from app.accuracy.choice import Choice, question
from app.accuracy.estimates import Estimates, estimates_of
from app.accuracy.measure import measure
from app.accuracy.stage import Stage
from app.base.arrays import Record
from app.case.schema import Case
from app.run.run import Run
from app.stepping.grids import Grid
from meshes.domain import Domain
from meshes.whole import WholeMesh


def stored_stage(record: Record, case: Case, domain: Domain) -> Stage:
    mesh = WholeMesh(**record["mesh"])
    return Stage(case, domain.mesh.comm, mesh, domain.names, record["degree"])


def take_up(record: Record, stage: Stage, run: Run, search: Search) -> tuple[Choice, bool]:
    """The choice, and whether the steps taken are part of it.

    A later end, or other samples or columns, may need a finer mesh or shorter steps from the start.
    """
    assert run.plan
    if record["question"] == question(stage.case):
        estimates = record["estimates"] and Estimates(**record["estimates"])
        return Choice(stage, run.plan, estimates, record["margin"], record["obstacle"]), True
    fresh = search.starting_at(stage, record["margin"])
    if fresh.stage is not stage or fresh.obstacle or fresh.plan.failure or run.plan.failure:
        return fresh, False
    grid = _joined(run.plan.grid, run.stepper.state.number, fresh.plan.grid)
    found = measure(stage, grid, fresh.margin, search.tick)
    # What was measured is the halved grid's error, and the run goes on with the whole steps.
    space, time = found.space + found.jumps, found.time * (1 + 1 / found.stepping.error_left)
    if found.worst(space + time) > 1:
        return fresh, False
    estimates = estimates_of(found.best, space, time, found.tolerance)
    return fresh._replace(plan=replace(fresh.plan, grid=grid), estimates=estimates), True


def _joined(old: Grid, steps_taken: int, later: Grid) -> Grid:
    same_end = old.stretches[-1].end == later.stretches[-1].end
    return old if same_end else old.continued(steps_taken, later)
