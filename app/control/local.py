"""One pass of Radau steps, each as long as its own polynomial shows to be right.

After t = 0 or a jump, the first step is no longer than diffusion takes to cross the quickest
cell. It has one row of the series, whose inflows are their means over it.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from app.base.arrays import Array
from app.base.errors import GrowthError, SolveError, StepError
from app.control.timeline import Features
from app.stepping.grids import OPENING, SMALLEST, Grid, Interval, TimeSegment
from app.stepping.radau.stages import Stages
from app.stepping.radau.stepper import RadauStepper
from app.stepping.radau.tableau import radau
from app.stepping.steps import in_step

LOCAL = 0.25  # of the tolerance, for one step: errors fade, and seldom add up
ROUND_OFF = 1e-13  # of ‖u‖: no smaller error is asked for
NOISE = 1e-10  # of ‖u‖: below it, Legendre coefficients that have ceased to fall are round-off
# The first Legendre coefficient that a step lacks is taken to fall as its last one did.
FASTEST_FALL, PLATEAU = 0.15, 0.5
# Where u starts like t^α, a first step ends off by up to about this share of the change in it.
OF_AN_OPENING = 0.02
# After a corner the last coefficient is the error at most. In a long record, where steps count and
# the companion has the last word, it is taken at its usual share.
OF_A_ROW, LONG_RECORD = 0.1, 100
OF_A_POWER = 0.005  # C in the error C α ρ^−(s+1) of a later step, for u = t^α: see `_ratio`
SMALL = 1e-4  # of the change: a smaller one is followed only as well as if it were this large
SAFETY, MOST_GROWTH, MOST_SHRINKING = 0.95, 4.0, 0.2  # as in any local step control
AFTER_A_FAILURE, AFTER_A_FAILED_OPENING = 0.3, 0.01
LENGTHS_IN_AN_OCTAVE, ROUNDING = 4, 1e-6  # a length just below a standard one counts as that
BOLD = 1.5  # after a corner, a step is first tried this much longer than after the last
STRETCHED = 1.1  # a last step may be this much longer, to leave no sliver
NARROWEST = 1e-10  # a step, relative to the time since the last jump in the data
NARROWEST_FIRST = 1e-24  # a first step that fails, relative to its first try
STUCK = 20  # steps of the narrowest length in a row, that are all too long
HUGE = 1e100  # a greater ‖u‖ is about to overflow
SCOUTED_STARTS, SCOUTS = 2, 4  # later jumps know the size of the change from the earlier ones
PATIENCE, HOPELESS = 2000, 10  # steps whose pace would take so many times time.max_steps


class TooManyStepsError(Exception):
    """It ends a pass, and never reaches the user."""


class LocalControl:
    """A pass yields its steps as it takes them. Each field's errors count against its own change.

    Where the problem amplifies early errors, a `wary` pass counts them against the change so far,
    or against ‖u‖ if that has decayed below it.
    """

    def __init__(
        self, stepper: RadauStepper, features: Features, tolerance: float, most: int, wary: bool
    ) -> None:
        self.stepper, self.solver, self.features = stepper, stepper.solver, features
        self.tolerance, self.most, self.wary = tolerance, most, wary
        self.changes = np.zeros_like(stepper.state.peaks)  # the greatest so far
        self.failure: SolveError | None = None
        self._foreseen = self.changes  # the greatest change in any step that was tried
        self._segments: list[tuple[float, float, list[float]]] = []
        self._after_a_corner, self._scouted = math.inf, 0
        self._last: Stages | None = None

    @property
    def grid(self) -> Grid:
        """These are the steps so far."""
        segments = (
            TimeSegment(origin, end, np.array(offsets), origin not in self.features.starts)
            for origin, end, offsets in self._segments
        )
        return Grid(tuple(segments))

    @property
    def latest(self) -> Interval:
        """This is the last step so far."""
        origin, end, offsets = self._segments[-1]
        return Interval(origin, offsets[-2], offsets[-1], end, origin not in self.features.starts)

    def expect(self, changes: Array) -> None:
        """Learn each field's greatest change from an earlier pass, so that none need be guessed."""
        self._foreseen, self._scouted = changes, SCOUTED_STARTS

    def __iter__(self) -> Iterator[Stages]:
        try:
            for origin, end in pairwise(self.features.edges):
                self._segments.append((origin, end, offsets := [0.0]))
                for stages in self._cross(origin, end):
                    offsets.append(stages.interval.stop)
                    yield stages
                    self._refuse_too_many(offsets, end - origin)
        except SolveError as error:
            self.failure = error

    def _cross(self, origin: float, end: float) -> Iterator[Stages]:
        length, each = end - origin, self.features.landmarks
        inside = (times[bisect_right(times, origin) : bisect_left(times, end)] for times in each)
        marks = [[time - origin for time in (*times, end)] for times in inside if times]
        is_start = origin in self.features.starts
        step = self._opening(origin, end, marks) if is_start else self._after_a_corner
        start, stuck, before = 0.0, 0, None
        while start < length:
            step = min([step, *(_reach(own, start) for own in marks)])
            if is_start and start:
                step = min(step, (self._ratio - 1) * start)
            stages, room, was_retried = self._fitting(origin, start, step, end)
            stuck = stuck + 1 if room < 1 else 0
            if stuck > STUCK or stages.peak > HUGE:
                cause = _blows_up(stages.peak, is_stuck=stuck > 0)
                raise SolveError(in_step(stages.number, stages.interval.time, cause))
            self.stepper.accept(stages)
            self.solver.remember(stages)
            self._last = None if stages.interval.is_opening else stages
            interval, longest = stages.interval, stages.interval.length * self._factor(room)
            step = longest * _trend(interval, longest, before)
            start, before = interval.stop, None if interval.fresh else longest
            if interval.fresh and is_start:
                step = math.inf
            elif was_retried:
                step = min(step, interval.length * (interval.stop / (interval.start or start)))
            if interval.fresh and not is_start:
                self._after_a_corner = max(longest, BOLD * interval.length)
            yield stages

    def _fitting(
        self, origin: float, start: float, step: float, end: float
    ) -> tuple[Stages, float, bool]:
        """Shorten a step until it passes, or can be no shorter.

        Return it, its room (the allowed error over its own), and whether it took several tries.
        """
        left, at_a_corner = end - origin - start, origin not in self.features.starts
        opens = not (start or at_a_corner)
        narrowest, tries = max(NARROWEST * start or NARROWEST_FIRST * min(step, left), SMALLEST), 0
        while True:
            step, tries = max(step, narrowest), tries + 1
            is_last = left <= (STRETCHED if tries == 1 else 1) * step
            stop = end - origin if is_last else start + min(_standard(step), left / 2)
            interval = Interval(origin, start, stop, end, at_a_corner)
            is_last_try = step <= narrowest
            try:
                stages = self.stepper.attempt(interval)
            except StepError as error:
                if is_last_try and isinstance(error, GrowthError):
                    state, time = self.stepper.state, origin + start
                    cause = _blows_up(state.peak, is_stuck=True)
                    raise SolveError(in_step(state.number + 1, time, cause, "near")) from None
                if is_last_try:
                    raise
                step = interval.length * (AFTER_A_FAILED_OPENING if opens else AFTER_A_FAILURE)
                continue
            room, changes = self._room(stages, opens)
            if not start and room < 1:  # the error falls like t^α, or t^(1+α) after a corner
                narrowest = SMALLEST if opens else narrowest
                step = interval.length * (room / 2) ** (1 / (self.features.power + (not opens)))
            else:
                step = interval.length * self._factor(room)
            if room >= 1 or interval.length <= STRETCHED * narrowest or (is_last_try and not opens):
                self.changes = np.maximum(self.changes, changes)
                return stages, room, tries > 1

    @property
    def _ratio(self) -> float:
        """After a start, times grow by at most this factor, which follows t^α to the tolerance.

        So a value that is small beside the whole change, or hardly shows in ‖u‖, is right too.
        Polynomials converge on [1, q] like ρ^−s, for ρ = (√q + 1) / (√q − 1).
        """
        pairs = zip(self._foreseen.tolist(), self.changes.tolist(), strict=True)
        to_come = min((whole / (so_far or 1 / HUGE) for whole, so_far in pairs if whole), default=0)
        tolerance = self.tolerance * max(1, SMALL * to_come)
        rho = (OF_A_POWER * self.features.alpha / tolerance) ** (1 / self.stepper.rule.order)
        return float(min(((rho + 1) / (rho - 1)) ** 2, MOST_GROWTH) if rho > 1 else MOST_GROWTH)

    def _opening(self, origin: float, end: float, marks: list[list[float]]) -> float:
        """Return the first step after a start: about the time of the mesh's fastest mode.

        u has hardly changed by then, so one step of backward Euler shows how far it will.
        """
        features, reach = self.features, min([end - origin, *(_reach(own, 0) for own in marks)])
        if self._scouted < SCOUTED_STARTS:
            self._scout(Interval(origin, 0.0, min(end - origin, features.calm), end))
            self._scouted += bool(self._foreseen.any())
        stiffness = max(features.rate * reach**features.alpha, 1.0)
        return float(min(reach * stiffness ** (-1 / features.alpha), OPENING / 2 * (end - origin)))

    def _scout(self, interval: Interval) -> None:
        for _ in range(SCOUTS):
            try:
                u = self.stepper.attempt(interval, radau(1)).u
            except StepError:
                interval = interval._replace(stop=AFTER_A_FAILED_OPENING * interval.stop)
            else:
                changes = self.solver.field_norms(u - self.solver.initial())
                self._foreseen = np.maximum(self._foreseen, changes)
                return

    def _room(self, stages: Stages, is_opening: bool) -> tuple[float, Array]:
        """Return the least room of any field, and each one's ‖u − u₀‖ at the end of the step."""
        solver, interval, increments = self.solver, stages.interval, stages.solution.increments
        if is_opening:
            highest = np.array([increments[-1] - increments[0]] * 2)
        else:
            highest = stages.rule.coefficients(interval.fresh)[-2:] @ increments
        with np.errstate(all="ignore"):
            rows = np.concatenate([highest, [stages.u - solver.initial()]])
            before, last, changes = solver.field_norms(rows, interval)
            if self.features.switches and self._last and not interval.fresh:
                kinks = solver.field_norms(self._kink(self._last, stages), interval)
                last = np.maximum(last, kinks)
        self._foreseen = sizes = np.maximum(self._foreseen, changes)
        peaks = stages.peaks
        if self.wary and not is_opening:
            peaks = solver.field_norms(np.array([stages.start, stages.u]), interval).max(axis=0)
            sizes = np.minimum(np.maximum(self.changes, changes), peaks)
        magnitudes = solver.magnitudes(peaks, interval)
        fields = np.array([before, last, solver.judged(sizes), magnitudes]).T.tolist()
        return min(self._room_of(interval, is_opening, *field) for field in fields), changes

    def _kink(self, last: Stages, stages: Stages) -> Array:
        """Return the error that a switch before the first stage would make.

        No stage sees it, not even the companion's. It shows only as a corner with the last step.
        """
        rule = stages.rule
        ending = last.coordinates.update(
            rule.slopes(last.interval.fresh)[1] @ last.solution.increments
        )
        starting = rule.slopes(fresh=False)[0] @ stages.solution.increments
        ratio = stages.interval.length / last.interval.length
        return np.asarray(rule.nodes[0] * (starting - ratio * ending))

    def _room_of(
        self, step: Interval, is_opening: bool, before: float, last: float, size: float, peak: float
    ) -> float:
        """Return a field's allowed error over its own, which its last two coefficients show."""
        fall = max(last / before, FASTEST_FALL) if last < before else 1.0
        error = last * (self._of_a_first(is_opening) if step.fresh else fall)
        noise = max(ROUND_OFF, LOCAL * self.solver.tolerance)
        if fall > PLATEAU and not is_opening:
            noise = max(noise, NOISE)
        allowed = max(LOCAL * self.tolerance * size, noise * peak, 1 / HUGE)
        return allowed / error if error else math.inf

    def _of_a_first(self, is_opening: bool) -> float:
        """Return the error of a segment's first step, over what it has of the highest degree."""
        features = self.features
        if not is_opening:
            return OF_A_ROW if len(features.edges) > LONG_RECORD else 1.0
        # Much of a singular source acts before the first stage, and the more the lower the power.
        return 1 / features.power if features.power < features.alpha else OF_AN_OPENING

    def _factor(self, room: float) -> float:
        """Return the factor on a step's length that would use up its room."""
        factor = SAFETY * room ** (1 / self.stepper.rule.order)
        return float(min(max(factor, MOST_SHRINKING), MOST_GROWTH))

    def _refuse_too_many(self, offsets: list[float], length: float) -> None:
        """Raise if the pass needs too many steps, beyond the first of each segment."""
        needed = self.stepper.state.number - len(self._segments)
        if len(offsets) > PATIENCE and 2 * (before := offsets[-PATIENCE]) > offsets[-1]:
            needed += int(PATIENCE * (length - offsets[-1]) / (offsets[-1] - before) / HOPELESS)
        if needed >= self.most:
            raise TooManyStepsError


def _standard(step: float) -> float:
    """Return the nearest standard length below. Those recur, and do not depend on round-off."""
    octaves = math.floor(LENGTHS_IN_AN_OCTAVE * math.log2(step) + ROUNDING) / LENGTHS_IN_AN_OCTAVE
    return float(2**octaves)


def _trend(interval: Interval, longest: float, before: float | None) -> float:
    """Return the factor by which the longest step that would pass has changed, as it may again.

    This is Gustafsson's prediction. It grows no faster than the time since the last start.
    """
    if interval.fresh:
        return 1.0
    growth = interval.stop / interval.start
    return growth if before is None else min(max(longest / before, MOST_SHRINKING), growth)


def _reach(marks: list[float], offset: float) -> float:
    """Return how far a step may go: past the next landmark only half-way to the one after.

    Steps shrink gradually towards a narrow feature, or its foot would be lost in a long one.
    """
    first = bisect_right(marks, offset)
    ahead = marks[first : first + 2]
    if len(ahead) == 2 and ahead[0] - offset > 2 * (ahead[1] - ahead[0]):
        return (ahead[0] - offset) * 2 / 3
    return sum(ahead) / len(ahead) - offset if ahead else math.inf


def _blows_up(peak: float, is_stuck: bool) -> str:
    cause = "no step is short enough to follow it" if is_stuck else "it is about to overflow"
    return f"the solution blows up. ‖u‖ has reached {peak:.3g}, and {cause}."
