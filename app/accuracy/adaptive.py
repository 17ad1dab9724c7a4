"""Refine the mesh or the steps, whichever has the greater error, until the tolerance is met."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from app.accuracy.choice import Choice, question
from app.accuracy.estimates import Estimates, estimates_of
from app.accuracy.measure import (
    LEAST_MARGIN,
    SAFETY,
    UNTESTED_MARGIN,
    Measurement,
    measure,
    with_trend,
)
from app.accuracy.mesh_level import MeshLevel
from app.accuracy.refinement import next_level
from app.accuracy.times import Stepping, report_times
from app.base.arrays import Array, Record
from app.base.errors import SolveError
from app.case.schema import Case
from app.control.richardson import Plan
from app.run.run import Run
from app.runtime.monitor import Monitor
from meshes.domain import Domain
from meshes.whole import WholeMesh

# Shares of the tolerance. The estimate is itself a little uncertain.
ACCEPT = 0.8
SPACE_SHARE, SPACE_AIM, TIME_AIM = 0.6, 0.25, 0.3
GROWTH = {1: 8, 2: 4, 3: 4}  # of the number of cells in a round, by dimension
MOST_STEP_GROWTH = 20  # in a round
PROGRESS = 0.8  # a round that leaves more of the error than this has stalled
MOST_STALLS, MOST_MESHES = 4, 40


class _OutOfReachError(Exception):
    """It ends the search, and never reaches the user."""


@dataclass
class MeshSearch:
    """A search tells `report` of each round, and `warn` what the choice of steps has to say."""

    most_unknowns: int
    warn: Callable[[str], None]
    report: Callable[[Measurement], None]
    _best: Choice | None = None
    _least: float = np.inf  # the best choice's error, over the tolerance
    _stalls: int = 0

    def starting_at(self, level: MeshLevel, margin: float = UNTESTED_MARGIN) -> Choice:
        """Return the best choice. If the run must fail, as in a blow-up, that is not measured."""
        try:
            return self._refine(level, margin)
        except (_OutOfReachError, SolveError) as error:
            if self._best is None:
                raise
            why = f"a finer run failed. {error}" if isinstance(error, SolveError) else f"{error}."
            return self._best._replace(obstacle=why)

    def _refine(self, level: MeshLevel, margin: Array | float) -> Choice:
        factors, before = np.ones(len(report_times(level.case))), None
        for _ in range(MOST_MESHES):
            plan, stepping = self._plan(level)
            if plan.failure:
                return Choice(level, plan)
            while True:
                grid = stepping.densified(plan.grid.coarsened(), report_times(level.case), factors)
                found = measure(level, grid, margin)
                if before and _may_do(found):
                    found, before = self._tested(found, before), None
                    margin = found.margin
                if choice := self._judge(found, plan):
                    return choice
                if _needs_cells(found):
                    break
                factors = factors * _more_steps(found)
            level, before = self._finer(found), found
            margin = margin if np.ndim(margin) else SAFETY  # a guess, until the trend is taken
        raise _OutOfReachError(f"{MOST_MESHES} meshes were not enough")

    def _tested(self, found: Measurement, before: Measurement) -> Measurement:
        tested = with_trend(found, before)
        if tested.worst(tested.space) > found.worst(found.space) / PROGRESS:
            self._least = np.inf  # the earlier estimates were too small
        return tested

    def _plan(self, level: MeshLevel) -> tuple[Plan, Stepping]:
        """A grid that merely misses time.tolerance will do: the error is measured anyway."""
        run = Run(level.case, level.fine)
        planner = run.planner()
        planner.warn = self.warn
        plan = planner.plan()
        last = plan.grid.segments[-1]
        whole = last.end == level.case.time.end and last.offsets[-1] == last.end - last.origin
        return replace(plan, failure=None) if whole else plan, Stepping.of(run)

    def _judge(self, found: Measurement, plan: Plan) -> Choice | None:
        """The choice, if it meets the tolerance. Else keep the best, and give up on a stall."""
        self.report(found)
        grid, error = found.stepping.halved(found.grid), found.worst(found.total)
        choice = Choice(found.level, replace(plan, grid=grid), found.estimates, found.held_margin)
        if _meets(found):
            return choice
        self._stalls = 0 if error < PROGRESS * self._least else self._stalls + 1
        if error < self._least:
            # While a front is unresolved, the estimate says little, and any later run is better.
            self._best, self._least = choice, error if found.fronts.max() <= 1 else np.inf
        if self._stalls >= MOST_STALLS:
            raise _OutOfReachError("finer cells and more steps no longer lower the error")
        return None

    def _finer(self, found: Measurement) -> MeshLevel:
        level = found.level
        growth = min(GROWTH[level.mesh.dimension], self.most_unknowns / level.unknowns)
        while growth > 1 / PROGRESS:
            later = next_level(found, SPACE_AIM, growth * len(level.mesh))
            if later.unknowns == level.unknowns:
                raise _OutOfReachError("the cells cannot be made any smaller")
            if later.unknowns <= self.most_unknowns:
                return later
            growth **= 0.7
        limit = "accuracy.max_unknowns" if level.case.accuracy.max_unknowns else "memory"
        raise _OutOfReachError(
            f"it needs more than the {self.most_unknowns:,} unknowns that {limit} allows"
        )


def _meets(found: Measurement) -> bool:
    return bool(found.worst(found.total) <= ACCEPT and found.fronts.max() <= 1)


def _may_do(found: Measurement) -> bool:
    """Whether the mesh is fine enough with the least margin, so that its own is worth finding."""
    least = replace(found, margin=LEAST_MARGIN)
    return bool(found.fronts.max() <= 1 and least.worst(least.space + least.jumps) <= ACCEPT)


def _needs_cells(found: Measurement) -> bool:
    """While the steps have the greater error, the two degrees may differ by their fault."""
    space = found.worst(found.space + found.jumps)
    return bool(found.fronts.max() > 1 or space >= max(found.worst(found.time), SPACE_SHARE))


def _more_steps(found: Measurement) -> Array:
    """Factors by report time. They aim well below the error in space, while that is large."""
    stepping, most = found.stepping, found.level.case.time.max_steps
    space = found.worst(found.space + found.jumps)
    aim = max(TIME_AIM, space / 4) if space > SPACE_SHARE else min(TIME_AIM, 0.7 * (ACCEPT - space))
    from_then_on = np.maximum.accumulate(found.excess(found.time).max(axis=1)[::-1])[::-1]
    more = np.clip((from_then_on / aim) ** (1 / stepping.order), 1, MOST_STEP_GROWTH)
    room = most / (2 * len(stepping.densified(found.grid, found.best.times, more)))
    if room < 1:
        more = np.maximum(0.9 * room * more, 1)
        if more.max() < 1 / PROGRESS:
            raise _OutOfReachError(
                f"it needs more than the {most:,} steps that time.max_steps allows"
            )
    return np.asarray(more)


def stored_level(record: Record, case: Case, domain: Domain, monitor: Monitor) -> MeshLevel:
    """Return the level that a checkpoint holds."""
    mesh = WholeMesh(**record["mesh"])
    return MeshLevel(case, monitor, mesh, domain.names, record["degree"])


def take_up(record: Record, level: MeshLevel, run: Run, search: MeshSearch) -> tuple[Choice, bool]:
    """Return the choice for a resumed run, and whether the steps taken are part of it.

    A later end, or other samples or columns, may need a finer mesh or shorter steps from the start.
    """
    assert run.plan
    if record["question"] == question(level.case):
        estimates = record["estimates"] and Estimates.restored(record["estimates"], level.case)
        return Choice(level, run.plan, estimates, record["margin"], record["obstacle"]), True
    fresh = search.starting_at(level, record["margin"])
    if fresh.level is not level or fresh.obstacle or fresh.plan.failure or run.plan.failure:
        return fresh, False
    grid = run.plan.grid
    if grid.segments[-1].end != fresh.plan.grid.segments[-1].end:
        grid = grid.continued(run.stepper.state.number, fresh.plan.grid)
    found = measure(level, grid, fresh.margin)
    # What was measured is the halved grid's error, and the run goes on with the whole steps.
    space, time = found.space + found.jumps, found.time * (1 + 1 / found.stepping.error_left)
    if found.worst(space + time) > 1:
        return fresh, False
    estimates = estimates_of(found.best, space, time, found.tolerance)
    return fresh._replace(plan=replace(fresh.plan, grid=grid), estimates=estimates), True
