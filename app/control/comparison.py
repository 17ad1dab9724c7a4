"""A pass beside its companion, whose Radau steps are far more exact and give u at any time."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple, Protocol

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

_END = np.ones(1)  # the θ at which a step ends


class Gap(NamedTuple):
    """A gap is the greatest distance in L² between a pass and its companion, in one field."""

    distance: float
    time: float  # where it is greatest
    change: float  # the greatest ‖u − u₀‖
    peak: float  # the greatest ‖u‖
    magnitude: float  # that, or more if other fields bring their round-off in


def gaps_of(
    solver: StageSolver, distances: Array, times: Array, changes: Array, peaks: Array
) -> list[Gap]:
    """Return each field's gap. One that is taken for zero has the change of what drives it."""
    judged = solver.judged(changes)
    peaks = np.where(judged > changes, np.maximum(peaks, judged), peaks)
    columns = distances, times, judged, peaks, solver.magnitudes(peaks)
    return list(map(Gap._make, np.array(columns).T.tolist()))


class Witness(Protocol):
    """A witness reads a pass of Radau steps and its companion, at times of its own choice."""

    def begin(self) -> None:
        """Forget the last pass."""

    def places(self, step: Stages) -> Array:
        """Return the θ at which it reads this step."""

    def read(self, step: Stages, thetas: Array, u: Array, truth: Array) -> None:
        """Take in the pass and the companion at these θ, which hold its own."""


class Companion:
    """A companion takes its steps only as far as it is asked, and keeps only the latest."""

    def __init__(self, stepper: RadauStepper, intervals: Iterable[Interval]) -> None:
        self.solver, self._in_step = stepper.solver, stepper.follows
        self._steps = stepper.march(intervals, HALVINGS)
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
        if isinstance(block, Stages):
            return self._errors_at(block, _compared(block) if between else _END)
        origins, offsets, u = block.intervals.origin, block.intervals.stop, block.solutions.u
        truth, known = self._at(origins, offsets)
        return origins + offsets, truth, (block.coordinates.update(u) - truth) * known[:, None]

    def _errors_at(self, step: Stages, thetas: Array) -> tuple[Array, Array, Array]:
        interval = step.interval
        offsets, known = interval.stop - (1 - thetas) * interval.length, np.ones(1, dtype=bool)
        if same := self._same_step(interval):
            truth = same.at(thetas)
        else:
            truth, known = self._at(np.full(len(thetas), interval.origin), offsets)
        errors = (step.coordinates.update(step.at(thetas)) - truth) * known[:, None]
        return interval.origin + offsets, truth, errors

    def _witnessed(self, step: Stages, witness: Witness) -> tuple[Array, Array, Array]:
        compared = _compared(step)
        thetas = np.union1d(compared, witness.places(step))
        times, truth, errors = self._errors_at(step, thetas)
        witness.read(step, thetas, step.coordinates.update(step.at(thetas)), truth)
        own = np.isin(thetas, compared)
        return times[own], truth[own], errors[own]

    def gaps(
        self, blocks: Iterator[Steps] | Iterator[Stages], witness: Witness | None = None
    ) -> list[Gap]:
        """Follow a whole pass, and return the gap of each field."""
        solver = self.solver
        distances = worst_times = changes = peaks = 0 * solver.field_norms(solver.initial())
        if witness:
            witness.begin()
        for block in blocks:
            if witness and isinstance(block, Stages):
                times, u, errors = self._witnessed(block, witness)
            else:
                times, u, errors = self.errors(block)
            with np.errstate(all="ignore"):
                rows = np.concatenate([errors, u - solver.initial()])
                norms = solver.field_norms(rows, block[-1].interval)
            own = norms[: len(times)]
            greatest = own.max(axis=0)
            worst_times = np.where(greatest >= distances, times[own.argmax(axis=0)], worst_times)
            distances = np.maximum(distances, greatest)
            changes = np.maximum(changes, norms[len(times) :].max(axis=0))
            peaks = block.peaks if isinstance(block, Stages) else np.array([block.peak])
        return gaps_of(solver, distances, worst_times, changes, peaks)


def compare(
    equation: Equation,
    solver: StageSolver,
    plan: Plan,
    scheme: Integrator | None,
    companion: Plan,
    witness: Witness | None = None,
) -> list[Gap]:
    """Take the steps of a plan, by its own method or else the scheme, beside its companion's."""
    follower = Companion.following(companion, equation, solver)
    if plan.radau:
        steps = RadauStepper(equation, plan.radau, solver).march(plan.grid, plan.halvings)
        return follower.gaps(steps, witness)
    assert scheme
    return follower.gaps(march(Stepper(equation, scheme, solver), plan.grid))


def _compared(step: Stages) -> Array:
    return _END if step.interval.is_opening else _telling_places(step.rule)


@cache
def _telling_places(rule: Radau) -> Array:
    """Return some θ at stages, where slow modes are worst, and between them, for stiff ones."""
    between, middle = (rule.nodes + np.append(0, rule.nodes[:-1])) / 2, rule.stages // 2
    return np.sort([rule.nodes[0], between[middle], rule.nodes[middle], between[-1], 1.0])
