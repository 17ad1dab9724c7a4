"""The time loop, written once for every equation, scheme and space.

The laws are split for a block of steps at once. A space with a small basis then takes many of these
steps before it checks them. Where it has none, or a check fails, a step is solved alone.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from app.base.arrays import Record
from app.base.errors import SolveError, StepError
from app.base.instant import START
from app.stepping import coefficient
from app.stepping.grids import Interval, Intervals, first_to_reach
from app.stepping.integrator import Integrator
from app.stepping.nonlinear import NonlinearPasts
from app.stepping.posed import Posed
from app.stepping.predictor import Predictor
from app.stepping.schemes import State
from app.stepping.step_equation import (
    OVERFLOW,
    Projection,
    Rule,
    Solutions,
    Space,
    StepEquation,
)
from app.stepping.steps import Steps
from app.stepping.terms import Equation

BOLDER = 4  # the factor by which more steps are tried at once, after all have passed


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
        self.predictor = Predictor(integrator.theta)
        self.state = State(0, u, np.zeros_like(u), 0.0, kappa, 0.0, space.norm(u))
        self._posed: Posed | None = None
        self._reach = BOLDER**2  # how many steps to try at once

    def attempt(self, coming: Sequence[Interval]) -> Steps:
        """Solve the first of these steps, and perhaps more. The state stays as it is."""
        try:
            with np.errstate(all="ignore"):
                self.catch_up()
                posed = self._pose(coming)
                solutions = self._solve_many(posed, len(coming)) or self._solve_one(posed)
        except SolveError as error:
            place = f"In step {self.state.number + 1}, at t = {coming[0].time:.6g}"
            raise type(error)(f"{place}: {error}") from None
        state, intervals = self.state, posed.next_intervals(len(solutions.u))
        before = state.delta, state.length, self.coordinates
        return Steps(state.number + 1, intervals, solutions, *before)

    def _pose(self, coming: Sequence[Interval]) -> Posed:
        """Where a law or a weight fails in a later step, the block stops short of that."""
        if self._posed and self._posed.goes_on_with(coming[0]):
            return self._posed
        self._hand_to_the_pasts()
        theta, u = self.integrator.theta, self.state.u
        try:
            self._posed = Posed(self.equation, self.pasts, Intervals(coming), theta, u)
        except SolveError:
            if len(coming) == 1:
                raise
            return self._pose(coming[: len(coming) // 2])
        return self._posed

    def _solve_many(self, posed: Posed, most: int) -> Solutions | None:
        """Those of the next steps that pass as they are, if any does."""
        count = min(self._reach, posed.left, most)
        if count == 1 or not self.space.has_a_small_basis:
            return None
        solutions = None
        with suppress(SolveError):  # the step that meets it alone reports it
            solutions = self._project(posed, count).checked()
        self._reach = BOLDER * count if solutions and len(solutions.u) == count else 1
        return solutions

    def _project(self, posed: Posed, count: int) -> Projection:
        state, theta, scheme = self.state, self.integrator.theta, self.integrator.scheme
        equation = posed.equation(count, state.u, state.peak)
        w = coefficient.memory_weights(equation.slopes)
        if not self.equation.kirchhoff_has_u:
            kappas = self.space.kirchhoff_of_rows(state.u[None], equation.middles)
            return self.space.project(equation, coefficient.usable(kappas, w))
        projection = self.space.project(equation, None)
        intervals, middles = posed.next_intervals(count).each, equation.middles.each()
        steps = zip(intervals, middles, w.tolist(), strict=True)
        after = coefficient.Forecast(state.kappa, state.trend).after
        with suppress(SolveError):
            for interval, middle, own_w in islice(steps, projection.count):
                guess, rule = scheme.coefficient(self.space, state, interval, theta, own_w)
                kappa, delta, response = projection.solve_next(state.u, middle, rule, guess)
                number, u, trend = state.number + 1, state.u + delta, after(response) - kappa
                state = State(number, u, delta, interval.length, kappa, trend, state.peak)
        return projection

    def _solve_one(self, posed: Posed) -> Solutions:
        equation, rule = self._equation_of_one(posed)
        before, solution = self.coordinates, self.space.solve(equation, rule)
        self.catch_up()
        self._reach = BOLDER * self._reach if self.coordinates is before else 1
        self._reach = min(self._reach, self.space.block_size)
        u = self.state.u + solution.delta
        norm = self.space.norm(u)
        peak = max(norm, self.state.peak)
        if not peak < OVERFLOW:
            raise StepError("the solution overflows.")
        return solution.as_rows(u, norm, peak, self.space.load_weights(equation.middle))

    def _equation_of_one(self, posed: Posed) -> tuple[StepEquation, Rule]:
        state, theta, interval = self.state, self.integrator.theta, posed.next_interval
        middle, end = interval.at(theta), interval.at(1)
        slopes, pasts = posed.slopes_and_pasts()
        factors, carried = self.nonlinear.split(interval)
        w = float(coefficient.memory_weights(np.concatenate([slopes, factors], axis=1)))
        if self.equation.kirchhoff_has_u:
            kappa, rule = self.integrator.scheme.coefficient(self.space, state, interval, theta, w)
        else:
            kappa, rule = coefficient.known(self.space.kirchhoff(state.u, middle), w)
        guess = self.predictor.guess(interval)
        equation = StepEquation(
            slopes, pasts, factors, carried, kappa, theta, state.u, guess, middle, end, state.peak
        )
        return equation, rule

    def accept(self, steps: Steps) -> None:
        """The result of the last attempt, or its first few steps."""
        found, interval = steps.solutions, steps.intervals.each[-1]
        if self._posed:
            self._posed.take(found.u, found.delta)
        else:  # the coordinates changed during the attempt
            for past in self.pasts:
                past.accept(steps.intervals, found.u, found.delta)
        u, delta, peak = found.u[-1], found.delta[-1], float(found.peak[-1])
        if found.nonlinear_load is not None:  # so all is on the mesh, and steps come one at a time
            self.nonlinear.accept(interval, u)
            self.predictor.accept(interval, delta, found.nonlinear_load)
        before, kappa = [self.state.kappa, *found.kappa[-2:].tolist()][-2:]
        self.state = State(steps.last, u, delta, interval.length, kappa, kappa - before, peak)

    def _hand_to_the_pasts(self) -> None:
        """The steps that have been taken of the block. The rest of it is dropped."""
        posed, self._posed = self._posed, None
        if posed and posed.taken:
            with np.errstate(all="ignore"):
                taken = posed.steps_taken()
                for past in self.pasts:
                    past.accept(*taken)

    def catch_up(self) -> None:
        """Move everything held into the space's present coordinates."""
        present = self.space.coordinates
        if self.coordinates is not present:
            self._hand_to_the_pasts()
            update, state = self.coordinates.update, self.state
            self.state = state._replace(u=update(state.u), delta=update(state.delta))
            for past in self.pasts:
                past.transform(update)
            self.coordinates = present

    def snapshot(self) -> Record:
        self.catch_up()
        self._hand_to_the_pasts()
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


def march(
    stepper: Stepper, intervals: Iterable[Interval], most: int = 0, pauses: Iterable[float] = ()
) -> Iterator[Steps]:
    """With `most`, it never looks further ahead than so many steps. A block also ends with each
    step that reaches one of the times in `pauses`."""
    coming, waiting, stops = iter(intervals), list[Interval](), sorted(pauses, reverse=True)
    while True:
        size = most or stepper.space.block_size
        waiting = waiting or list(islice(coming, size - stepper.state.number % size))
        if not waiting:
            return
        size = min(size, 1 + first_to_reach(waiting, stops[-1])) if stops else size
        steps = stepper.attempt(waiting[:size])
        stepper.accept(steps)
        while stops and first_to_reach(steps.intervals.each, stops[-1]) < len(steps):
            stops.pop()
        del waiting[: len(steps)]
        yield steps
