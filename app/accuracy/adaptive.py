"""Refine the mesh or the steps, whichever has the greater error, until the tolerance is met."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from app.accuracy.choice import Choice, question
from app.accuracy.doubts import doubtful_totals
from app.accuracy.estimates import Estimates, limit_by_round_off, worst_held
from app.accuracy.fronts import FRONT, STUCK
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
from app.base.arrays import Array, Record
from app.base.errors import SolveError, shorten
from app.case.schema import Case
from app.control.controller import SHARP, STALLED, too_many
from app.control.plan import Plan
from app.run.run import Run
from app.runtime.monitor import Monitor
from app.solvers.round_off import NAMED
from meshes.domain import Domain
from meshes.whole import WholeMesh

# Shares of the tolerance. The estimate is itself a little uncertain.
ACCEPT = 0.8
SPACE_SHARE, SPACE_AIM, TIME_AIM = 0.6, 0.25, 0.3
GROWTH = {1: 8, 2: 4, 3: 4}  # of the number of cells in a round, by dimension
MOST_GAIN, FINEST_STEPS = 400, 1e-13  # of the steps' tolerance: its fall in a round, and its end
SHRINKING = 0.7  # the power that lowers that growth, where the mesh would have too many unknowns
BELOW_SPACE = 4  # while the error in space is large, that in time aims so many times lower
OF_THE_REST = 0.7  # and later at this share of what space leaves of the tolerance
PROGRESS = 0.8  # a round that leaves more of the error than this has stalled
MOST_STALLS, MOST_MESHES = 4, 40
TINY = 1e-9  # a relative error this small that grows again is round-off
STUCK_ROUNDS = 3  # of ever finer cells, in which a front does not move
MOST_FOR_DATA = 200_000  # unknowns: a thin sheet in the data that takes more would take far more
GREATEST_GUESS = 10.0  # of a margin that is carried over to the next mesh


class _OutOfReachError(Exception):
    """This error ends the search with its reason, and never reaches the user."""


@dataclass
class MeshSearch:
    """A search tells `report` of each round, and `warn` what the choice of steps has to say."""

    most_unknowns: int
    warn: Callable[[str], None]
    report: Callable[[Measurement], None]
    _best: Choice | None = None
    _least: float = np.inf  # the best choice's error, over the tolerance
    _stalls: int = 0  # rounds in a row without progress
    _stuck: int = 0  # and with a front that has stuck
    _doubt: str = ""  # what may spoil the best choice's estimates, or limit its errors

    def starting_at(self, level: MeshLevel, margin: float = UNTESTED_MARGIN) -> Choice:
        """Return the best choice. If the run must fail, as in a blow-up, that is not measured."""
        try:
            return self._refine(level, margin)
        except (_OutOfReachError, SolveError) as error:
            if self._best is None:
                raise
            why = f"a finer run failed. {error}" if isinstance(error, SolveError) else f"{error}."
            return self._best._replace(obstacle=why if NAMED in why else why + self._doubt)

    def _refine(self, level: MeshLevel, margin: Array | float) -> Choice:
        """Tighten the steps on each mesh until its cells are to blame, and then go to the next."""
        tolerance, before = level.case.time.tolerance or 1, None
        for _ in range(MOST_MESHES):
            while True:
                plan, limit = self._plan(level, tolerance)
                if plan.failure:
                    return Choice(level, plan)
                found = measure(level, plan, margin)
                if before and _may_do(found):
                    found, before = self._tested(found, before), None
                    margin = found.margin
                if _takes_for_zero(found) and tolerance > SHARP and not limit:
                    tolerance = SHARP
                    continue
                if choice := self._judge(found):
                    return choice
                if _needs_cells(found):
                    break
                if limit:
                    raise _OutOfReachError(limit)
                tolerance = _tighter(found, tolerance)
            level, before = self._finer(found), found
            # This is a guess, until the trend is taken.
            margin = np.minimum(margin, GREATEST_GUESS) if np.ndim(margin) else SAFETY
        raise _OutOfReachError(f"{MOST_MESHES} meshes were not enough")

    def _tested(self, found: Measurement, before: Measurement) -> Measurement:
        """Return the measurement with the margin that the last two meshes show."""
        tested = with_trend(found, before)
        if tested.worst(tested.space) > found.worst(found.space) / PROGRESS:
            self._least = np.inf  # the earlier estimates were too small
        return tested

    def _plan(self, level: MeshLevel, tolerance: float) -> tuple[Plan, str | None]:
        """Return a plan, and why no finer one can be had, if so.

        Steps that merely miss their tolerance will do: the error is measured anyway.
        """
        planner = Run(level.case, level.fine).planner()
        planner.warn = self.warn
        plan = planner.plan(tolerance)
        if not (plan.failure and plan.reaches(level.case.time.end)):
            return plan, STALLED if tolerance <= FINEST_STEPS else None
        why = STALLED if STALLED in str(plan.failure) else too_many(level.case.time.max_steps)
        return replace(plan, failure=None), why

    def _judge(self, found: Measurement) -> Choice | None:
        """Return the choice if it meets the tolerance. Else keep the best, or give up."""
        self.report(found)
        error = found.worst(found.total)
        choice = Choice(found.level, found.plan, found.estimates, found.held_margin)
        if _meets(found):
            return choice._replace(estimates=_with_zeros(found))
        self._stalls = 0 if error < PROGRESS * self._least else self._stalls + 1
        if error < self._least:
            # While a front is unresolved, the estimate says little, and any later run is better.
            self._best, self._least = choice, np.inf if found.unresolved else error
            self._doubt = _doubt(found)
        self._stuck = self._stuck + 1 if STUCK in found.unresolved else 0
        if obstacle := _obstacle(found):
            raise _OutOfReachError(obstacle)
        if self._stuck >= STUCK_ROUNDS:
            raise _OutOfReachError("finer cells do not help")
        is_round_off = error > self._least / PROGRESS and self._least * found.tolerance < TINY
        if self._stalls >= MOST_STALLS or is_round_off:
            raise _OutOfReachError("finer cells and more steps no longer lower the error")
        return None

    def _finer(self, found: Measurement) -> MeshLevel:
        """Return the next level, with no more unknowns than are allowed."""
        level = found.level
        growth = min(GROWTH[level.mesh.dimension], self.most_unknowns / level.unknowns)
        while growth > 1 / PROGRESS:
            later = next_level(found, SPACE_AIM, growth * len(level.mesh))
            if later.unknowns == level.unknowns:
                raise _OutOfReachError("the cells cannot be made any smaller")
            if later.unknowns <= self.most_unknowns:
                return later
            growth **= SHRINKING
        limit = "accuracy.max_unknowns" if level.case.accuracy.max_unknowns else "memory"
        raise _OutOfReachError(
            f"it needs more than the {self.most_unknowns:,} unknowns that {limit} allows"
        )


def _meets(found: Measurement) -> bool:
    return found.worst(found.total) <= ACCEPT and not (found.unresolved or _obstacle(found))


def _takes_for_zero(found: Measurement) -> bool:
    """Tell whether a named column would pass as zero. The finest steps may yet show what it is."""
    case = found.level.case
    can_be_finer = case.rule == "radau" and not case.time.is_steady
    return bool(case.accuracy.of and can_be_finer and _meets(found) and found.zeros)


def _with_zeros(found: Measurement) -> Estimates:
    """Return the estimates with the quantities taken for zero, and warnings of the named ones."""
    estimates, zeros = found.estimates, found.zeros
    said = tuple(zeros.values()) if found.level.case.accuracy.of else ()
    return replace(estimates, zeros=tuple(zeros), warnings=estimates.warnings + said)


def _obstacle(found: Measurement) -> str | None:
    """Return why no finer mesh is worth trying, if that is known."""
    run, limit = found.best.run, found.level.case.accuracy.max_unknowns
    if found.worst(found.round_off) > ACCEPT:
        return "round-off alone is greater"
    for share, sentence in doubtful_totals(run.model):
        if share > found.tolerance:
            return sentence.removesuffix(".")
    if undefined := found.undefined:
        return f"{shorten(undefined[0])} is NaN or infinite at every report time"
    is_hidden = found.unresolved.keys() - {FRONT}
    if is_hidden and not limit and run.system.unknowns > MOST_FOR_DATA:
        return f"{MOST_FOR_DATA:,} unknowns were not enough. accuracy.max_unknowns allows more"
    return None


def _doubt(found: Measurement) -> str:
    """Return what the user should know of a measurement that misses the tolerance."""
    if causes := " and ".join(found.unresolved):
        return f" The errors may be far above their estimates, as {causes}."
    worst = worst_held(found.level.case, found.estimates)
    cause = limit_by_round_off(found.best, found.estimates, worst)
    return f" {cause}" if cause else ""


def _may_do(found: Measurement) -> bool:
    """Tell whether the mesh would do with the least margin, so that its own is worth finding."""
    least = replace(found, margin=LEAST_MARGIN)
    return not found.unresolved and least.worst(least.of_the_mesh) <= ACCEPT


def _needs_cells(found: Measurement) -> bool:
    """Tell whether to refine the mesh. Not while the steps err more: they may cause its gap."""
    space = found.worst(found.of_the_mesh)
    return bool(found.unresolved or space >= max(found.worst(found.time), SPACE_SHARE))


def _tighter(found: Measurement, tolerance: float) -> float:
    """Return the steps' next tolerance, which aims at what the error in space leaves."""
    space = found.worst(found.of_the_mesh)
    if space > SPACE_SHARE:
        aim = max(TIME_AIM, space / BELOW_SPACE)
    else:
        aim = min(TIME_AIM, OF_THE_REST * (ACCEPT - space))
    reached = min(tolerance, max(2 * (found.plan.estimate or 1), tolerance / MOST_GAIN))
    return max(reached * max(aim / found.worst(found.time), 1 / MOST_GAIN), FINEST_STEPS)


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
    plan = run.plan if run.plan.reaches(level.case.time.end) else run.continued_by(fresh.plan)
    found = measure(level, plan, fresh.margin)
    known_zeros = fresh.estimates.zeros if fresh.estimates else ()
    if found.worst(found.total) > 1 or found.zeros.keys() - known_zeros:
        return fresh, False
    return fresh._replace(plan=plan, estimates=_with_zeros(found)), True
