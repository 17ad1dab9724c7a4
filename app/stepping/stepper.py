"""The time loop, written once for every equation, scheme and space."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import SolveError, StepError
from app.base.instant import START, Instant
from app.stepping import coefficient
from app.stepping.grids import Interval
from app.stepping.integrator import Integrator
from app.stepping.nonlinear import NonlinearPasts
from app.stepping.predictor import Predictor
from app.stepping.schemes import State
from app.stepping.step_equation import Coordinates, Rule, Solution, Space, StepEquation
from app.stepping.terms import Equation

BLOCK = 126  # steps that are prepared at once, so that NumPy's calls cost little for each
OVERFLOW = 1e140  # of ‖u‖, whose square must stay finite


class Step(NamedTuple):
    """A step from u − δ to u, with the increment of the step before it."""

    number: int
    interval: Interval
    middle: Instant  # t_{n−σ}
    end: Instant
    u: Array
    peak: float
    solution: Solution
    earlier_delta: Array
    earlier_length: float
    coordinates: Coordinates


class Stepper:
    def __init__(self, equation: Equation, integrator: Integrator, space: Space) -> None:
        self.equation, self.integrator, self.space = equation, integrator, space
        u, self.coordinates = space.initial(), space.coordinates
        with np.errstate(all="ignore"):
            kappa = space.kirchhoff(u, START)
            self.pasts = [law.begin(integrator, u) for law in equation.laws]
            self.nonlinear = NonlinearPasts(equation.nonlinear, integrator, space)
        # Where M(u₀) cannot be used, the first step says so; it needs only a guess.
        kappa = kappa if 0 < kappa < np.inf else 1.0
        self.predictor = Predictor()
        self._instants: dict[Interval, tuple[Instant, Instant]] = {}
        self.state = State(0, u, np.zeros_like(u), 0.0, kappa, 0.0, space.norm(u))

    def foresee(self, intervals: Sequence[Interval]) -> None:
        """Prepare for these steps, in this order. Any others can be taken too, but cost more."""
        theta = self.integrator.theta
        self._instants = {each: (each.at(theta), each.at(1)) for each in intervals}
        middles, ends = zip(*self._instants.values(), strict=True)
        self.space.foresee(middles, ends)
        for past in self.pasts:
            past.foresee(intervals)

    def attempt(self, interval: Interval) -> Step:
        """Solve the next step, and leave the state as it is."""
        try:
            with np.errstate(all="ignore"):
                self.catch_up()
                equation, rule = self._pose(interval)
                return self._step(interval, equation, self.space.solve(equation, rule))
        except SolveError as error:
            place = f"In step {self.state.number + 1}, at t = {interval.time:.6g}"
            raise type(error)(f"{place}: {error}") from None

    def _pose(self, interval: Interval) -> tuple[StepEquation, Rule]:
        state, theta = self.state, self.integrator.theta
        middle, end = self._instants.get(interval) or (interval.at(theta), interval.at(1))
        slopes, known = zip(*[past.split(interval, state.u) for past in self.pasts], strict=True)
        weights = self.equation.weights(middle)
        factors, carried = self.nonlinear.split(interval)
        operator_slopes = np.dot(weights, slopes)
        w = _memory_weight(operator_slopes, factors)
        if self.equation.kirchhoff_has_u:
            kappa, rule = self.integrator.scheme.coefficient(self.space, state, interval, theta, w)
        else:
            kappa, rule = coefficient.known(self.space.kirchhoff(state.u, middle), w)
        equation = StepEquation(
            operator_slopes,
            weights @ np.array(known),
            factors,
            carried,
            kappa,
            theta,
            state.u,
            self.predictor.increment(interval, state.u) if self.equation.nonlinear else None,
            middle,
            end,
            state.peak,
        )
        return equation, rule

    def _step(self, interval: Interval, equation: StepEquation, solution: Solution) -> Step:
        self.catch_up()
        state = self.state
        u = state.u + solution.delta
        peak = max(self.space.norm(u), state.peak)
        if not peak < OVERFLOW:
            raise StepError("the solution overflows.")
        before = state.delta, state.length, self.coordinates
        return Step(
            state.number + 1, interval, equation.middle, equation.end, u, peak, solution, *before
        )

    def accept(self, step: Step) -> None:
        interval, kappa, delta = step.interval, step.solution.kappa, step.solution.delta
        for past in self.pasts:
            past.accept(interval, step.u, delta)
        if self.equation.nonlinear:  # so all is on the mesh, whose coordinates never change
            self.nonlinear.accept(interval, step.u)
            self.predictor.accept(interval, delta)
        trend = kappa - self.state.kappa
        self.state = State(step.number, step.u, delta, interval.length, kappa, trend, step.peak)

    def catch_up(self) -> None:
        """Move everything held into the space's present coordinates."""
        present = self.space.coordinates
        if self.coordinates is not present:
            update, state = self.coordinates.update, self.state
            self.state = state._replace(u=update(state.u), delta=update(state.delta))
            for past in self.pasts:
                past.transform(update)
            self.coordinates = present

    def snapshot(self) -> Record:
        self.catch_up()
        number, u, delta, length, kappa, trend, peak = self.state
        scalars = {"number": number, "length": length, "kappa": kappa, "trend": trend, "peak": peak}
        return {
            "state": scalars | {"rows": np.array([u, delta])},
            "pasts": {str(place): past.snapshot() for place, past in enumerate(self.pasts)},
            "nonlinear": self.nonlinear.snapshot(),
        }

    def restore(self, record: Record) -> None:
        """Its rows are in the space's present coordinates."""
        state = record["state"]
        u, delta = state["rows"]
        self.state = State(
            state["number"],
            u,
            delta,
            state["length"],
            state["kappa"],
            state["trend"],
            state["peak"],
        )
        self.coordinates = self.space.coordinates
        for place, past in enumerate(self.pasts):
            past.restore(record["pasts"][str(place)])
        self.nonlinear.restore(record["nonlinear"])


def _memory_weight(slopes: Array, factors: Array) -> float:
    """The κ at which nothing would be left of the operators that it multiplies."""
    plain, scaled = (np.hstack([slopes, factors]) if factors.size else slopes).tolist()
    size = math.sumprod(scaled, scaled)
    return -math.sumprod(plain, scaled) / size if size else 0.0


def march(stepper: Stepper, intervals: Iterable[Interval]) -> Iterator[Step]:
    coming = iter(intervals)
    while block := list(islice(coming, BLOCK - stepper.state.number % BLOCK)):
        stepper.foresee(block)
        for interval in block:
            step = stepper.attempt(interval)
            stepper.accept(step)
            yield step
