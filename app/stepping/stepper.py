"""The time loop, written once for every equation, scheme and solver.

The laws are split for a block of steps at once. A solver with a small basis then takes many of
these steps before it checks them. Where it has none, or a check fails, a step is solved alone.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from app.base.arrays import Record
from app.base.errors import SolveError, StepError
from app.base.instant import START
from app.stepping import coefficient
from app.stepping.block import BlockWeights
from app.stepping.equation import Equation, NonlinearTerms
from app.stepping.grids import Interval, Intervals, first_to_reach
from app.stepping.predictor import Predictor
from app.stepping.schemes import Integrator, State
from app.stepping.step_equation import OVERFLOW, Projection, Rule, Solutions, Solver, StepEquation
from app.stepping.steps import Steps, in_step

GROWTH = 4  # the factor by which more steps are tried at once, after all have passed
_SCALARS = ("number", "length", "kappa", "trend", "peak")  # of a State, as it is stored


class Stepper:
    """A stepper holds the state of one run. Steps are attempted, and then perhaps accepted."""

    def __init__(self, equation: Equation, integrator: Integrator, solver: Solver) -> None:
        self.equation, self.integrator, self.solver = equation, integrator, solver
        u, self.coordinates = solver.initial(), solver.coordinates
        with np.errstate(all="ignore"):
            kappa = solver.kirchhoff(u, START)
            self.law_states = [law.begin(integrator, u) for law in equation.laws]
            self.nonlinear = NonlinearTerms(equation.nonlinear, integrator, solver)
        # Where M(u₀) cannot be used, the first step says so; it needs only a guess.
        kappa = kappa if 0 < kappa < np.inf else 1.0
        self.predictor = Predictor(integrator.theta)
        self.state = State(0, u, np.zeros_like(u), 0.0, kappa, 0.0, solver.norm(u))
        self._block: BlockWeights | None = None
        self._at_once = GROWTH**2  # how many steps to try at once
        self._solved = 1  # how many the latest attempt gave

    def attempt(self, coming: Sequence[Interval]) -> Steps:
        """Solve the first of these steps, and perhaps more. The state stays as it is."""
        self.solver.poll(self._solved)
        try:
            with np.errstate(all="ignore"):
                self._catch_up()
                block = self._block_for(coming)
                many = self._solve_many(block, len(coming))
                solutions = many or self._solve_one(block, coming[0])
        except SolveError as error:
            raise type(error)(in_step(self.state.number + 1, coming[0].time, error)) from None
        self._solved = len(solutions.u)
        state, intervals = self.state, block.next_intervals(self._solved)
        return Steps(
            state.number + 1, intervals, solutions, state.delta, state.length, self.coordinates
        )

    def _block_for(self, coming: Sequence[Interval]) -> BlockWeights:
        """Return the block that goes on with these steps. It stops short of any that fails."""
        if self._block and self._block.goes_on_with(coming[0]):
            return self._block
        self._hand_to_the_laws()
        theta, u = self.integrator.theta, self.state.u
        try:
            self._block = BlockWeights(self.equation, self.law_states, Intervals(coming), theta, u)
        except SolveError:
            if len(coming) == 1:
                raise
            return self._block_for(coming[: len(coming) // 2])
        return self._block

    def _solve_many(self, block: BlockWeights, most: int) -> Solutions | None:
        """Return those of the next steps that pass in the basis as it stands, if any does."""
        count = min(self._at_once, len(block.intervals) - block.taken, most)
        if count == 1 or not self.solver.has_a_small_basis:
            return None
        solutions = None
        with suppress(SolveError):  # the step that meets it alone reports it
            solutions = self._project(block, count).checked()
        self._at_once = GROWTH * count if solutions and len(solutions.u) == count else 1
        return solutions

    def _project(self, block: BlockWeights, count: int) -> Projection:
        """Take the block's next steps in the basis, as far as their κ can be found."""
        state, theta, scheme = self.state, self.integrator.theta, self.integrator.scheme
        equation = block.equation(count, state.u, state.peak)
        w = coefficient.memory_weights(equation.slopes)
        if not self.equation.kirchhoff_has_u:
            kappas = self.solver.kirchhoff_of_rows(state.u[None], equation.middles)
            return self.solver.project(equation, coefficient.usable(kappas, w))
        projection = self.solver.project(equation, None)
        intervals, middles = block.next_intervals(count).each, equation.middles.each()
        steps = zip(intervals, middles, w.tolist(), strict=True)
        after = coefficient.Forecast(state.kappa, state.trend).after
        with suppress(SolveError):
            for interval, middle, own_w in islice(steps, projection.count):
                guess, rule = scheme.coefficient(self.solver, state, interval, theta, own_w)
                kappa, delta, response = projection.solve_next(state.u, middle, rule, guess)
                number, u, trend = state.number + 1, state.u + delta, after(response) - kappa
                state = State(number, u, delta, interval.length, kappa, trend, state.peak)
        return projection

    def _solve_one(self, block: BlockWeights, interval: Interval) -> Solutions:
        """Solve the block's next step alone, for which the solver may change its basis."""
        equation, rule = self._pose(block, interval)
        before, solution = self.coordinates, self.solver.solve(equation, rule)
        self._catch_up()
        self._at_once = GROWTH * self._at_once if self.coordinates is before else 1
        self._at_once = min(self._at_once, self.solver.block_size)
        u = self.state.u + solution.delta
        norm = self.solver.norm(u)
        peak = max(norm, self.state.peak)
        if not peak < OVERFLOW:
            raise StepError("the solution overflows.")
        load = self.solver.load_weights(equation.middle)
        kappas, norms, peaks = np.array([[solution.kappa], [norm], [peak]])
        rows = solution.delta[None], u[None], solution.operands[None], load[None]
        return Solutions(kappas, norms, peaks, *rows, solution.nonlinear_load)

    def _pose(self, block: BlockWeights, interval: Interval) -> tuple[StepEquation, Rule]:
        """Return the equation of the block's next step, and the rule that finds its κ."""
        state, theta = self.state, self.integrator.theta
        middle, end = interval.at(theta), interval.at(1)
        slopes, known = block.slopes_and_known()
        factors, carried = self.nonlinear.split(interval)
        w = float(coefficient.memory_weights(np.concatenate([slopes, factors], axis=1)))
        if self.equation.kirchhoff_has_u:
            kappa, rule = self.integrator.scheme.coefficient(self.solver, state, interval, theta, w)
        else:
            kappa, rule = coefficient.fixed(self.solver.kirchhoff(state.u, middle), w)
        guess = self.predictor.guess(interval)
        equation = StepEquation(
            slopes, known, factors, carried, kappa, theta, state.u, guess, middle, end, state.peak
        )
        return equation, rule

    def accept(self, steps: Steps) -> None:
        """Move on to the end of the last attempt."""
        found, interval = steps.solutions, steps.intervals.each[-1]
        if self._block:
            self._block.take(found.u, found.delta)
        else:  # the coordinates changed during the attempt
            for law_state in self.law_states:
                law_state.accept(steps.intervals, found.u, found.delta)
        u, delta, peak = found.u[-1], found.delta[-1], float(found.peak[-1])
        if found.nonlinear_load is not None:  # so all is on the mesh, and steps come one at a time
            self.nonlinear.accept(interval, u)
            self.predictor.accept(interval, delta, found.nonlinear_load)
        kappa = float(found.kappa[-1])
        before = float(found.kappa[-2]) if len(steps) > 1 else self.state.kappa
        self.state = State(steps.last, u, delta, interval.length, kappa, kappa - before, peak)

    def _hand_to_the_laws(self) -> None:
        """Let the laws accept the steps that have been taken of the block, and drop the rest."""
        block, self._block = self._block, None
        if block and block.taken:
            with np.errstate(all="ignore"):
                taken = block.steps_taken()
                for law_state in self.law_states:
                    law_state.accept(*taken)

    def _catch_up(self) -> None:
        """Move everything held into the solver's present coordinates."""
        present = self.solver.coordinates
        if self.coordinates is not present:
            self._hand_to_the_laws()
            update, state = self.coordinates.update, self.state
            self.state = state._replace(u=update(state.u), delta=update(state.delta))
            for law_state in self.law_states:
                law_state.transform(update)
            self.coordinates = present

    def snapshot(self) -> Record:
        """Return the state and the laws' pasts, with rows in the solver's present coordinates."""
        self._catch_up()
        self._hand_to_the_laws()
        scalars = {name: getattr(self.state, name) for name in _SCALARS}
        return {
            "state": scalars | {"rows": np.array([self.state.u, self.state.delta])},
            "pasts": {str(place): law.snapshot() for place, law in enumerate(self.law_states)},
            "nonlinear": self.nonlinear.snapshot(),
        }

    def restore(self, record: Record) -> None:
        """Go on from a snapshot, whose rows must be in the solver's present coordinates."""
        u, delta = record["state"]["rows"]
        self.state = State(u=u, delta=delta, **{name: record["state"][name] for name in _SCALARS})
        self.coordinates = self.solver.coordinates
        for place, law_state in enumerate(self.law_states):
            law_state.restore(record["pasts"][str(place)])
        self.nonlinear.restore(record["nonlinear"])


def march(
    stepper: Stepper, intervals: Iterable[Interval], most: int = 0, pauses: Iterable[float] = ()
) -> Iterator[Steps]:
    """Take these steps, and yield them in blocks of at most `most`, if that is given.

    It looks no further ahead. A block also ends with each step that reaches a time in `pauses`.
    """
    coming, waiting, stops = iter(intervals), list[Interval](), sorted(pauses, reverse=True)
    while True:
        size = most or stepper.solver.block_size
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
