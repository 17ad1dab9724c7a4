"""A pass beside its companion, whose Radau steps are far more exact and give u at any time."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Mask, leading
from app.control.plan import Plan
from app.stepping.equation import Equation
from app.stepping.grids import SAME_TIME, Interval
from app.stepping.radau.stages import Stages, StageSolver
from app.stepping.radau.stepper import HALVINGS, RadauStepper
from app.stepping.radau.tableau import Radau
from app.stepping.schemes import Integrator
from app.stepping.stepper import Stepper, march
from app.stepping.steps import Steps


class Gap(NamedTuple):
    """A gap is the greatest distance in L² between a pass and its companion."""

    distance: float
    time: float  # where it is greatest
    change: float  # the greatest ‖u − u₀‖
    peak: float  # the greatest ‖u‖


class Companion:
    """A companion takes its steps only as far as it is asked, and keeps only the latest."""

    def __init__(self, stepper: RadauStepper, intervals: Iterable[Interval]) -> None:
        self.solver, self._in_step = stepper.solver, stepper.follows
        self._steps = (step for each in intervals for step in stepper.cross(each, HALVINGS))
        self._latest: Stages | None = None

    @classmethod
    def following(cls, plan: Plan, equation: Equation, solver: StageSolver) -> "Companion":
        """Return the companion that takes the Radau steps of this plan."""
        assert plan.radau
        solver.tighten(plan.solver_tolerance)
        return cls(RadauStepper(equation, plan.radau, solver), plan.grid)

    def _at(self, origins: Array, offsets: Array) -> tuple[Array, Mask]:
        """Return u at these rising times, and which are known: u may leap within an opening."""
        parts, known = [], []
        while len(offsets):
            step = self._latest = self._latest or next(self._steps)
            origin, start, stop, end, _ = step.interval
            own = origins - origin + offsets
            if count := leading((origins < end) & (own <= stop * (1 + SAME_TIME))):
                thetas = np.minimum((own[:count] - start) / (stop - start), 1)
                parts.append((step.coordinates, step.at(thetas)))
                known.append((thetas == 1) | (not step.interval.is_opening))
                origins, offsets = origins[count:], offsets[count:]
            if len(offsets):
                self._latest = None
        rows = [coordinates.update(rows) for coordinates, rows in parts]
        return np.concatenate(rows), np.concatenate(known)

    def _same_step(self, interval: Interval) -> Stages | None:
        """Return the companion's own step over this interval, unless it has taken it in parts."""
        if not self._in_step:
            return None
        step = self._latest = next(self._steps)
        return step if step.interval == interval else None

    def errors(self, block: Steps | Stages, between: bool = True) -> tuple[Array, Array, Array]:
        """Return times, and u and its error at each: where the steps end, and `between` stages."""
        if isinstance(block, Steps):
            origins, offsets, u = block.intervals.origin, block.intervals.stop, block.solutions.u
        else:
            interval = block.interval
            thetas = _compared(block.rule) if between and not interval.is_opening else np.ones(1)
            offsets, u = interval.stop - (1 - thetas) * interval.length, block.at(thetas)
            if same := self._same_step(interval):
                truth = same.at(thetas)
                return interval.origin + offsets, truth, block.coordinates.update(u) - truth
            origins = np.full(len(thetas), interval.origin)
        truth, known = self._at(origins, offsets)
        return origins + offsets, truth, (block.coordinates.update(u) - truth) * known[:, None]

    def gap(self, blocks: Iterator[Steps] | Iterator[Stages]) -> Gap:
        """Follow a whole pass."""
        solver, distance, time, change, peak = self.solver, 0.0, 0.0, 0.0, 0.0
        for block in blocks:
            times, u, errors = self.errors(block)
            with np.errstate(all="ignore"):
                norms = solver.norm(np.concatenate([errors, u - solver.initial()])).tolist()
            distances, changes = norms[: len(times)], norms[len(times) :]
            distance, time = max((distance, time), *zip(distances, times.tolist(), strict=True))
            change, peak = max(change, *changes), block.peak
        return Gap(distance, time, change, peak)


def compare(
    equation: Equation, solver: StageSolver, plan: Plan, scheme: Integrator | None, companion: Plan
) -> Gap:
    """Take the steps of a plan, by its own method or else the scheme, beside its companion's."""
    follower = Companion.following(companion, equation, solver)
    if plan.radau:
        stepper = RadauStepper(equation, plan.radau, solver)
        return follower.gap(
            step for each in plan.grid for step in stepper.cross(each, plan.halvings)
        )
    assert scheme
    return follower.gap(march(Stepper(equation, scheme, solver), plan.grid))


@cache
def _compared(rule: Radau) -> Array:
    """Slow modes are furthest off at the stages, and stiff ones half-way between them."""
    middles = (rule.nodes + np.append(0, rule.nodes[:-1])) / 2
    return np.sort(
        [rule.nodes[0], middles[len(middles) // 2], rule.nodes[len(middles) // 2], middles[-1], 1.0]
    )
