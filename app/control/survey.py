"""A cheap first pass with local step control, which finds out where the solution bends.

It works in ξ = (offset / length)^(1/grading), in which a solution that starts like t^α is smooth.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import GrowthError, SolveError, StepError
from app.control.timeline import Features
from app.stepping.grids import SMALLEST, Interval, TimeSegment
from app.stepping.schemes import State
from app.stepping.stepper import Stepper
from app.stepping.steps import Step, Steps

LEVEL = 4e-3  # of the local indicator, relative to the change in u
NARROWEST = 1e-9  # a step, relative to ξ
NARROWEST_FIRST = 1e-6  # the first step, relative to its first try
WIDEST = 1 / 8
FIRST_WIDTH = 0.1  # of the fastest mode's time, in ξ
SAFETY, MOST_GROWTH, MOST_SHRINKING = 0.9, 2.0, 0.2  # as in any local step control
AFTER_A_FAILURE = 0.25
REJECTED = 0.5  # a step is taken again if its indicator is over twice the level
STRETCHED = 1.2  # a last step may be this much wider, to leave no sliver
STUCK = 20  # steps of the narrowest width in a row, that are all too bent
HUGE = 1e100
# The floor under the size of the change, as a share of what the last pass found.
FLOOR, FLOOR_AFTER_FAILURE, LOW_ENOUGH = 0.01, 1e-6, 0.1
PASSES = 4
LONG_RECORD = 8  # segments, from which each first tries the steps of the one before it


class Sample(NamedTuple):
    """A sample tells how much u bends at the middle of one step of the survey."""

    xi: float
    curvature: float  # |u''| + |u'| / ξ, up to a factor
    size: float  # the greatest change so far


@dataclass
class Survey:
    """A survey has the samples and steps of each segment, and the greatest change ‖u − u₀‖."""

    samples: list[list[Sample]] = field(default_factory=list)
    segments: list[TimeSegment] = field(default_factory=list)
    size: float = 0.0
    failure: SolveError | None = None


def survey(start: Callable[[], Stepper], features: Features, least_change: float) -> Survey:
    """Step through the run with local control, again if the last pass misjudged the change in u.

    Changes far below that need not be resolved, nor those below the share `least_change` of ‖u‖.
    """
    floor = math.inf
    for _ in range(PASSES):
        found = _Pass(start(), features, floor, least_change).run()
        if floor <= LOW_ENOUGH * found.size or found.size == 0:
            break
        floor = found.size * (FLOOR_AFTER_FAILURE if found.failure else FLOOR)
    return found


class _Pass:
    def __init__(
        self, stepper: Stepper, features: Features, floor: float, least_change: float
    ) -> None:
        self.stepper, self.features = stepper, features
        self.floor, self.least_change = floor, least_change
        self.found = Survey()
        self._pattern: list[float] = []  # the ξ of the last segment that needed steps of its own

    def run(self) -> Survey:
        """Plain rows get no samples, and no steps either once nothing else is to come."""
        rows, edges = self.features.rows, self.features.edges
        last_surveyed = max(origin for origin in edges[:-1] if origin not in rows)
        for origin, end in pairwise(edges):
            offsets, samples = [0.0], []
            try:
                if origin not in rows:
                    for offset, sample in self._cross(origin, end):
                        offsets.append(offset)
                        samples.append(sample)
                else:
                    if origin < last_surveyed:
                        self._leap(Interval(origin, 0.0, end - origin, end))
                    offsets.append(end - origin)
            except SolveError as error:
                self.found.failure = error
            self.found.samples.append(samples)
            self.found.segments.append(TimeSegment(origin, end, np.array(offsets)))
            if self.found.failure:
                break
        return self.found

    def _leap(self, interval: Interval) -> None:
        steps = self.stepper.attempt([interval])
        self.stepper.accept(steps)
        self.found.size = self._size(steps[0])

    def _cross(self, origin: float, end: float) -> Iterator[tuple[float, Sample]]:
        features, length, grading = self.features, end - origin, self.features.grading
        times = features.landmarks
        inside = times[bisect_right(times, origin) : bisect_left(times, end)]
        marks = [((time - origin) / length) ** (1 / grading) for time in inside]
        stiffness = self.stepper.state.kappa * features.eigenvalue * length**features.alpha
        xi, before, stuck = 0.0, 0.0, 0
        width = FIRST_WIDTH * (1 + stiffness) ** (-features.power / features.alpha / 2)
        least = max(NARROWEST_FIRST * width, (SMALLEST / length) ** (1 / grading))
        taken_xis: list[float] = []
        for stop, target, sample in self._repeat(origin, end, _fitted(self._pattern, width, marks)):
            yield stop, sample
            taken_xis.append(target)
            xi, before, width = target, target - xi, target - xi
        if xi < 1 and len(features.edges) > LONG_RECORD:
            self._pattern = taken_xis  # it grows with the steps below
        while xi < 1:
            narrowest = NARROWEST * xi or least
            width = max(min(width, WIDEST, _reach(marks, xi)), narrowest)
            target = 1.0 if xi + STRETCHED * width >= 1 else xi + width
            start, stop = length * xi**grading, length * target**grading
            try:
                steps = self.stepper.attempt([Interval(origin, start, stop, end)])
            except StepError as error:
                if width <= narrowest and isinstance(error, GrowthError):
                    raise _blow_up(self.stepper.state, origin + start) from None
                if width <= narrowest:
                    raise
                width *= AFTER_A_FAILURE
                continue
            step, taken = steps[0], target - xi
            bend, size = self._bend(step, taken, before, target), self._size(step)
            room = LEVEL * max(size, self.floor) / bend if bend else math.inf
            width = taken * min(MOST_GROWTH, max(MOST_SHRINKING, SAFETY * math.sqrt(room)))
            too_bent = xi > 0 and room < REJECTED
            if too_bent and taken > STRETCHED * narrowest:
                continue
            stuck = stuck + 1 if too_bent else 0
            _refuse_blow_up(step, stuck)
            self.stepper.accept(steps)
            self.found.size = size
            yield stop, Sample((xi + target) / 2, bend / taken**2, size)
            taken_xis.append(target)
            xi, before = target, taken

    def _repeat(
        self, origin: float, end: float, xis: list[float]
    ) -> Iterator[tuple[float, float, Sample]]:
        """Steps that are known beforehand come in blocks, which costs far less. They go on until
        one is too bent. For each: its offset and its ξ at the end, and its sample."""
        xi = np.array([0.0, *xis])
        offsets, widths = (end - origin) * xi**self.features.grading, np.diff(xi)
        waiting = [Interval(origin, *pair, end) for pair in pairwise(offsets.tolist())]
        with suppress(StepError):
            while waiting and waiting[0].length >= SMALLEST:
                steps = self.stepper.attempt(waiting[: self.stepper.solver.block_size])
                done = len(xis) - len(waiting)
                samples = list(self._samples(steps, widths, xi[1:], done))
                if samples:
                    self.stepper.accept(steps.cut(len(samples)))
                yield from zip(offsets[done + 1 :].tolist(), xis[done:], samples, strict=False)
                waiting = waiting[len(steps) :] if len(samples) == len(steps) else []

    def _samples(self, steps: Steps, widths: Array, xis: Array, first: int) -> Iterator[Sample]:
        """Up to the first step that the control would have taken again."""
        for n, step in enumerate(steps, first):
            width, xi = float(widths[n]), float(xis[n])
            bend, size = self._bend(step, width, widths[n - 1] if n else 0.0, xi), self._size(step)
            if n and (REJECTED * bend > LEVEL * max(size, self.floor) or step.peak > HUGE):
                return
            self.found.size = size
            yield Sample(xi - width / 2, bend / width**2, size)

    def _size(self, step: Step) -> float:
        solver = self.stepper.solver
        change: float = solver.norm(step.u - solver.initial())
        return max(self.found.size, change, self.least_change * step.peak)

    def _bend(self, step: Step, width: float, before: float, xi: float) -> float:
        """The local indicator: a second difference in ξ."""
        norm, delta = self.stepper.solver.norm, step.delta
        bend: float = norm(delta) * width / (2 * xi)
        if before:
            bend += norm(delta - width / before * step.earlier_delta) * width / (width + before)
        return bend


def _fitted(xis: list[float], first_width: float, marks: list[float]) -> list[float]:
    """Another segment's steps, divided where they are too wide for the landmarks of this one."""
    if not xis or xis[0] > min(MOST_GROWTH * first_width, _reach(marks, 0)):
        return []
    fitted = xis[:1]
    for stop in xis[1:]:
        while True:
            xi = fitted[-1]
            reach = max(_reach(marks, xi), NARROWEST * xi)
            if stop - xi <= STRETCHED * reach:
                break
            fitted.append(xi + min(reach, (stop - xi) / 2))
        fitted.append(stop)
    return fitted


def _reach(marks: list[float], xi: float) -> float:
    """How far a step may go: past the next landmark only by half the way to the one after.

    Steps shrink gradually towards a narrow feature, or its bend would be spread over a long one.
    """
    first = bisect_right(marks, xi)
    ahead = marks[first : first + 2]
    if len(ahead) == 2 and ahead[0] - xi > 2 * (ahead[1] - ahead[0]):
        return (ahead[0] - xi) * 2 / 3
    return sum(ahead) / len(ahead) - xi if ahead else 1.0


def _blow_up(state: State, time: float) -> SolveError:
    return SolveError(
        f"In step {state.number + 1}, near t = {time:.3g}: the solution blows up. "
        f"‖u‖ has reached {state.peak:.3g}, and no step is short enough to follow it. The steps "
        "that found this are coarse: for the tolerance to hold, set time.end before that time."
    )


def _refuse_blow_up(step: Step, stuck: int) -> None:
    if stuck > STUCK or step.peak > HUGE:
        cause = "no step is short enough to follow it" if stuck else "it is about to overflow"
        raise SolveError(
            f"In step {step.number}, at t = {step.interval.time:.6g}: the solution blows up. "
            f"‖u‖ has reached {step.peak:.3g}, and {cause}."
        )
