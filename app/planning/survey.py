"""A cheap first pass with local step control, which finds out where the solution bends.

It works in ξ = (offset / length)^(1/grading), in which a solution that starts like t^α is smooth.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from app.base.errors import SolveError, StepError
from app.stepping.grids import SMALLEST, Grid, Interval, Stretch
from app.stepping.stepper import Step, Stepper

LEVEL = 4e-3  # of the local indicator, relative to the solution
NARROWEST = 1e-9  # a step, relative to ξ


@dataclass(frozen=True)
class Terrain:
    """What is known before any step: breakpoints, features of the data, and stiffness."""

    edges: list[float]
    landmarks: list[float]
    eigenvalue: float  # κ times this bounds the rate of the fastest mode
    alpha: float
    power: float  # u starts like t to this power
    curved: bool = False  # M is not linear in its measures of u, so it may turn sharply

    @property
    def grading(self) -> float:
        return min(2 / self.power, 100.0)


class Sample(NamedTuple):
    xi: float
    curvature: float  # |u''| + |u'| / ξ, up to a factor
    size: float  # the greatest ‖u‖ so far


@dataclass
class Survey:
    samples: list[list[Sample]] = field(default_factory=list)
    stretches: list[Stretch] = field(default_factory=list)
    size: float = 0.0
    failure: SolveError | None = None

    @property
    def grid(self) -> Grid:
        return Grid(tuple(self.stretches))


def survey(start: Callable[[], Stepper], terrain: Terrain, tick: Callable[[], None]) -> Survey:
    """A first pass guesses how large u gets. Values far below that need not be resolved."""
    floor = math.inf
    for _ in range(4):
        stepper = start()
        initial = stepper.state.peak
        found = _Pilot(stepper, terrain, min(floor, initial or floor), tick).run()
        if floor <= 0.1 * found.size or found.size == 0 or (initial and initial <= floor):
            break
        floor = 0.01 * found.size if found.failure is None else 1e-6 * found.size
    return found


class _Pilot:
    def __init__(
        self, stepper: Stepper, terrain: Terrain, floor: float, tick: Callable[[], None]
    ) -> None:
        self.stepper, self.terrain, self.floor, self.tick = stepper, terrain, floor, tick
        self.found = Survey(size=stepper.state.peak)

    def run(self) -> Survey:
        for origin, end in pairwise(self.terrain.edges):
            offsets, samples = [0.0], []
            try:
                for offset, sample in self._cross(origin, end):
                    offsets.append(offset)
                    samples.append(sample)
            except SolveError as error:
                self.found.failure = error
            self.found.samples.append(samples)
            self.found.stretches.append(Stretch(origin, end, np.array(offsets)))
            if self.found.failure:
                break
        return self.found

    def _cross(self, origin: float, end: float) -> Iterator[tuple[float, Sample]]:
        terrain, length = self.terrain, end - origin
        marks = [t - origin for t in terrain.landmarks if origin < t < end]
        marks = [(offset / length) ** (1 / terrain.grading) for offset in marks]
        stiffness = self.stepper.state.kappa * terrain.eigenvalue * length**terrain.alpha
        xi, before, stuck = 0.0, 0.0, 0
        width = 0.1 * (1 + stiffness) ** (-terrain.power / terrain.alpha / 2)
        least = max(1e-6 * width, (SMALLEST / length) ** (1 / terrain.grading))
        while xi < 1:
            self.tick()
            narrowest = NARROWEST * xi or least
            width = max(min(width, 1 / 8, _reach(marks, xi)), narrowest)
            target = 1.0 if xi + 1.2 * width >= 1 else xi + width
            start, stop = (length * x**terrain.grading for x in (xi, target))
            try:
                step = self.stepper.attempt(Interval(origin, start, stop, end))
            except StepError:
                if width <= narrowest:
                    raise
                width /= 4
                continue
            taken = target - xi
            bend, size = self._bend(step, taken, before, target), step.peak
            room = LEVEL * max(size, self.floor) / bend if bend else math.inf
            width = taken * min(2.0, max(0.2, 0.9 * math.sqrt(room)))
            too_bent = xi > 0 and room < 0.5
            if too_bent and taken > 1.5 * narrowest:
                continue
            stuck = stuck + 1 if too_bent else 0
            _refuse_blow_up(step, size, stuck)
            self.stepper.accept(step)
            self.found.size = size
            yield stop, Sample((xi + target) / 2, bend / taken**2, size)
            xi, before = target, taken

    def _bend(self, step: Step, width: float, before: float, xi: float) -> float:
        """The local indicator: a second difference in ξ."""
        norm, delta = self.stepper.space.norm, step.solution.delta
        bend = norm(delta) * width / (2 * xi)
        if before:
            bend += norm(delta - width / before * step.earlier_delta) * width / (width + before)
        return bend


def _reach(marks: list[float], xi: float) -> float:
    """How far a step may go: past the next landmark only by half the way to the one after.

    Steps shrink gradually towards a narrow feature, or its bend would be spread over a long one.
    """
    first = bisect_right(marks, xi)
    ahead = marks[first : first + 2]
    if len(ahead) == 2 and ahead[0] - xi > 2 * (ahead[1] - ahead[0]):
        return (ahead[0] - xi) * 2 / 3
    return sum(ahead) / len(ahead) - xi if ahead else 1.0


def _refuse_blow_up(step: Step, size: float, stuck: int) -> None:
    if stuck > 20 or size > 1e100:
        cause = "no step is short enough to follow it" if stuck else "it is about to overflow"
        raise SolveError(
            f"In step {step.number}, at t = {step.interval.time:.6g}: the solution blows up. "
            f"‖u‖ has reached {size:.3g}, and {cause}."
        )
