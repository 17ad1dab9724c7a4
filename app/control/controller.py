"""Global error control: choose steps, compare them with a companion, and choose again if need be.

Errors count against the greatest change ‖u − u₀‖, so that a constant added to all data changes
nothing, or against the greatest ‖u‖ if that is less. Of several fields, the worst one counts.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from app.base.errors import SolveError, StepError
from app.case.schema import SOLVER_SHARE
from app.control.comparison import Companion, Gap, Witness, compare, gaps_of
from app.control.local import LocalControl, TooManyStepsError
from app.control.plan import MORE_STAGES, Plan, companion_steps
from app.control.second_order import Bends
from app.control.timeline import Features
from app.stepping.equation import Equation
from app.stepping.grids import SMALLEST, Grid, TimeSegment
from app.stepping.radau.stages import Stages, StageSolver
from app.stepping.radau.stepper import RadauStepper
from app.stepping.radau.tableau import Radau, radau
from app.stepping.schemes import Integrator, Linearized

ACCEPT, AIM = 0.75, 0.38  # shares of the tolerance: the estimate is itself a little uncertain
OF_A_REFERENCE = 0.1  # of the tolerance, for the Radau steps that another scheme is checked by
SEVEN_STAGES_BELOW = 1e-7  # of the tolerance. Above it, five take less work
GREATEST_LEAP, CAUTIOUS_LEAP = 64, 4  # in the number of steps, on the word of one estimate
TIGHTEST, LOOSER = 5e-4, 100  # the factors on the local tolerance, from one pass to the next
RETRY_AIM = AIM / 2  # Radau's steps grow so slowly in number that a third pass would cost more
AMPLIFIED = 30  # tolerances: an error beyond them has grown since the step that made it
LEAST_GAIN, MOST_STALLS = 0.25, 3  # a refinement that shows a lower order has stalled
# The solver's error must lie well below the one that is asked for, as far as round-off allows.
NOISY, FINEST_SOLVE = 0.5, 1e-14
ROUND_OFF = 1e-12  # of ‖u‖: an error that small is not held against a change that is tiny
STEADY = 1e-11  # of ‖u‖: a smaller change is none
USUAL_GAIN = 100  # a trace that grows by less was large enough for the companion to see
SHARP = 1e-11  # the tightest local tolerance that is asked for the sake of what may grow
STALLED = "more steps no longer lower the error"
ROUGH_PARTS = 0.1  # over √tolerance: about as many of a scheme's steps as do for one of Radau's


class _Pass(NamedTuple):
    error: float
    plan: Plan
    time: float  # at which the error is greatest


def stages_for(tolerance: float) -> Radau:
    """Return the method that meets a tolerance with the least work."""
    return radau(7 if tolerance < SEVEN_STAGES_BELOW else 5)


def too_many(max_steps: int) -> str:
    """Return why a tolerance cannot be reached within time.max_steps."""
    return f"it needs more than the {max_steps:,} steps that time.max_steps allows"


class Controller:
    """Trial passes all run in the one solver, so later passes need few further KSP solves."""

    def __init__(
        self,
        equation: Equation,
        solver: StageSolver,
        features: Features,
        max_steps: int,
        witness: Witness | None = None,
    ) -> None:
        self.equation, self.solver, self.witness = equation, solver, witness
        self.features, self.max_steps = features, max_steps
        self._changes = np.zeros(1)  # of each field, the greatest in the last pass

    def radau_plan(self, rule: Radau, tolerance: float, bends: Bends | None = None) -> Plan:
        """Choose Radau steps in one pass, with the companion beside it. Most runs need no second.

        `bends` learns from the pass where u bends.
        """
        lowered = tolerance * min(USUAL_GAIN / self.features.gain, 1)
        local, wary, stalls = max(lowered, min(tolerance, SHARP)), False, 0
        if local < tolerance:  # a trace that is lost now would be missed by the companion too
            self.solver.tighten(SOLVER_SHARE * local)
        best: _Pass | None = None
        while True:
            try:
                plan, gaps = self._pass(rule, local, wary, bends)
            except TooManyStepsError:
                return self._within_max_steps(rule, tolerance, local, bends)
            if not plan.reaches(self.features.edges[-1]):
                return plan
            if self._tightens_the_solver(gaps, tolerance):
                continue
            error, gap = _worst(gaps, tolerance)
            if error <= ACCEPT * tolerance:
                return plan
            stalls += not error < (best.error if best else math.inf) / 2
            if not best or error < best.error:
                best = _Pass(error, plan, gap.time)
            is_round_off = gap.distance < ROUND_OFF * gap.magnitude
            if stalls >= MOST_STALLS or is_round_off or _starts_too_fast(plan.grid, gap.time):
                return _missed(best.plan, tolerance, STALLED, best.time)
            if not wary and error > AMPLIFIED * tolerance:  # being wary may be all that it takes
                local, wary = RETRY_AIM * local, True
            else:
                local *= max(RETRY_AIM * tolerance / error, TIGHTEST)
            self.solver.tighten(max(SOLVER_SHARE * local, FINEST_SOLVE))  # its errors add up too

    def _pass(
        self, rule: Radau, local: float, wary: bool, bends: Bends | None
    ) -> tuple[Plan, list[Gap]]:
        stepper = RadauStepper(self.equation, rule, self.solver)
        control = LocalControl(stepper, self.features, local, self.max_steps, wary)
        if self._changes.any():
            control.expect(self._changes)
        steps = bends.noting(control) if bends else iter(control)
        intervals = (part for _ in count() for part in companion_steps(control.latest))
        finer_rule = radau(rule.stages + MORE_STAGES)
        finer = RadauStepper(self.equation, finer_rule, self.solver, follows=True)
        try:
            gaps = Companion(finer, intervals).gaps(steps, self.witness)
        except StepError:  # the pass must still show whether it fails itself
            gaps = _finished_alone(steps, control)
        change = math.hypot(*(gap.change for gap in gaps))
        plan = Plan(control.grid, rule, estimate_of(gaps), control.failure, change)
        self._changes = np.array([min(gap.change, gap.peak) for gap in gaps])
        needed = max(self.solver.tolerance, SOLVER_SHARE * _visible(gaps, local))
        return replace(plan, solver_tolerance=needed), gaps

    def _tightens_the_solver(self, gaps: list[Gap], tolerance: float) -> bool:
        """Lower the solver's tolerance, if u changes by so little that its error would show."""
        visible = _visible(gaps, tolerance)
        if self.solver.tolerance <= max(NOISY * visible, FINEST_SOLVE):
            return False
        self.solver.tighten(max(SOLVER_SHARE * visible, FINEST_SOLVE))
        return True

    def _within_max_steps(
        self, rule: Radau, tolerance: float, local: float, bends: Bends | None
    ) -> Plan:
        """Return the best plan that time.max_steps allows, with its failure."""
        why = too_many(self.max_steps)
        while (local := local * LOOSER) < LOOSER:
            try:
                plan, gaps = self._pass(rule, min(local, 1), wary=False, bends=bends)
            except TooManyStepsError:
                continue
            _, gap = _worst(gaps, tolerance)
            return plan if plan.failure else _missed(plan, tolerance, why, gap.time)
        failure = SolveError(f"time.tolerance = {tolerance:g} cannot be reached: {why}.")
        no_steps = Grid((TimeSegment(0.0, self.features.edges[1], np.zeros(1)),))
        return Plan(no_steps, rule, failure=failure)

    def scheme_plan(self, integrator: Integrator, tolerance: float) -> Plan:
        """Spread a scheme's steps by Radau's, and add more until the two agree."""
        bends, asked = Bends(self.solver, self.features), OF_A_REFERENCE * tolerance
        reference = self.radau_plan(stages_for(asked), asked, bends)
        if not reference.reaches(self.features.edges[-1]):
            return replace(reference, grid=self._until_it_fails(reference, tolerance), radau=None)
        doubt = (reference.estimate or 1) if reference.failure else 0  # its own error, if it shows
        reference = replace(reference, failure=None)
        fineness = bends.first_fineness(tolerance, self.max_steps)
        stalls, error, leap = 0, math.inf, 1.0
        while True:
            grid, allowed_order = bends.grid(fineness)
            plan, cause = replace(reference, grid=grid, radau=None, reference=reference), ""
            try:
                (gap,) = compare(self.equation, self.solver, plan, integrator, reference)
            except StepError as failure:
                gap, cause = Gap(math.inf, grid.segments[-1].end, 1.0, 1.0, 1.0), str(failure)
            gap = gap._replace(distance=gap.distance + doubt * gap.change)
            before, error = error, _relative(gap, tolerance)
            plan = replace(plan, estimate=estimate_of([gap]))
            if error <= ACCEPT * tolerance:
                return plan
            stalls += not error < before / leap**LEAST_GAIN
            order = min(integrator.order, allowed_order)
            wanted = (error / (AIM * tolerance)) ** (1 / order) if error < math.inf else 2.0
            needed, why = bends.steps(fineness * wanted), STALLED if stalls >= MOST_STALLS else ""
            if needed > self.max_steps and (fineness > 1 or bends.steps(2) > self.max_steps):
                limit = f"time.max_steps is {self.max_steps:,}"
                why = why or f"it needs about {needed:.2g} steps, and {limit}"
            if why:
                unstable = isinstance(integrator.scheme, Linearized)
                advice = ' The linearized scheme may be unstable: use time.scheme = "implicit".'
                return _missed(plan, tolerance, why, gap.time, cause, advice if unstable else "")
            is_trusted = wanted <= GREATEST_LEAP and needed <= self.max_steps
            fineness *= (leap := wanted if is_trusted else min(wanted, CAUTIOUS_LEAP))

    def _until_it_fails(self, reference: Plan, tolerance: float) -> Grid:
        """Return a scheme's steps for the time that a failing pass got through."""
        grid = Grid(tuple(s for s in reference.grid.segments if len(s.offsets) > 1))
        parts = int(min(ROUGH_PARTS / math.sqrt(tolerance), self.max_steps / (len(grid) or 1)))
        return grid.subdivided(parts, self.features.alpha) if grid and parts > 1 else reference.grid


def _finished_alone(steps: Iterator[Stages], control: LocalControl) -> list[Gap]:
    """Finish a pass whose companion has failed, and so whose error may be anything."""
    for _ in steps:
        pass
    changes, end = control.changes, control.features.edges[-1]
    unknown = np.full_like(changes, math.inf), np.full_like(changes, end)
    return gaps_of(control.solver, *unknown, changes, control.stepper.state.peaks)


def _starts_too_fast(grid: Grid, time: float) -> bool:
    """Tell whether this time lies just after a start whose first step can be no shorter."""
    return any(
        segment.offsets[1] < 2 * SMALLEST and 0 <= time - segment.origin < math.sqrt(SMALLEST)
        for segment in grid.segments
    )


def _visible(gaps: list[Gap], tolerance: float) -> float:
    """Return the share of ‖u‖ at which an error uses up the tolerance, in any field."""
    return min(tolerance * gap.change / gap.magnitude if gap.magnitude else 1.0 for gap in gaps)


def _relative(gap: Gap, tolerance: float) -> float:
    """Return the error that is held to the tolerance."""
    least = min(1, ROUND_OFF / tolerance) * gap.magnitude
    return gap.distance / (max(min(gap.change, gap.peak), least) or 1.0)


def _worst(gaps: list[Gap], tolerance: float) -> tuple[float, Gap]:
    return max((_relative(gap, tolerance), gap) for gap in gaps)


def estimate_of(gaps: list[Gap]) -> float | None:
    """Return the error that is reported: over the change in u, or if there is none, over ‖u‖."""
    sizes = (g.change if g.change > STEADY * g.magnitude else g.magnitude or 1.0 for g in gaps)
    worst = max(gap.distance / size for gap, size in zip(gaps, sizes, strict=True))
    return None if worst == math.inf else worst


def _missed(
    plan: Plan, tolerance: float, why: str, time: float, cause: str = "", advice: str = ""
) -> Plan:
    error, asked = plan.estimate, f"time.tolerance = {tolerance:g}"
    if error is None:
        text = f"{asked} cannot be reached: the trial passes fail. {cause}".strip()
    else:
        text = (
            f"{asked} cannot be {'reached' if error > tolerance else 'assured'}: {why}. The output "
            f"is from {len(plan.grid):,} steps, whose error is about {error:.2g}, and greatest "
            f"near t = {time:.6g}."
        )
        if error <= tolerance:
            text += " That estimate is uncertain, so it has to be well below the tolerance."
    return replace(plan, failure=SolveError(text + advice))
