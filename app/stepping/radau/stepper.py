"""Steps of Radau IIA, written once for every equation and solver."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import SolveError, StepError
from app.base.instant import START, Instant
from app.stepping.equation import DiscreteTerm, Equation
from app.stepping.grids import Interval
from app.stepping.laws import VALUE, Derivative
from app.stepping.radau.laws import stage_law
from app.stepping.radau.stages import StageEquation, Stages, StageSolver
from app.stepping.radau.tableau import Radau
from app.stepping.step_equation import OVERFLOW
from app.stepping.steps import in_step

HALVINGS = 10  # of a step that fails, where it was not given
OF_A_COMPANION = 1.5  # the error over the distance from a companion, whose own is far smaller
GUESS_DEGREE = 3  # a polynomial of higher degree is wild beyond its own step
LONGEST_REACH = 6  # in last steps: beyond it, no change is a better guess


class State(NamedTuple):
    """A run stands here after `number` steps. The laws keep the rest of its past."""

    number: int
    u: Array
    peaks: Array  # the greatest norm of each field so far

    @property
    def peak(self) -> float:
        """This is the greatest ‖u‖ so far."""
        return math.hypot(*self.peaks.tolist())


class RadauStepper:
    """A stepper holds the state of one run. Steps are attempted, and then perhaps accepted."""

    def __init__(
        self, equation: Equation, rule: Radau, solver: StageSolver, follows: bool = False
    ) -> None:
        """A stepper `follows` if each of its steps has been taken before, with this solver."""
        self.equation, self.rule, self.solver, self.follows = equation, rule, solver, follows
        u, self.coordinates = solver.initial(), solver.coordinates
        self.laws = [stage_law(law, len(u), solver.initial_rate) for law in equation.laws]
        with np.errstate(all="ignore"):
            self.nonlinear = _NonlinearTerms(equation.nonlinear, solver)
            self.state = State(0, u, solver.field_norms(u))
        self._latest: Stages | None = None

    def attempt(self, interval: Interval, rule: Radau | None = None) -> Stages:
        """Solve a step, by another rule if it is only to be looked at. The state stays as it is."""
        self.solver.poll(1)
        try:
            with np.errstate(all="ignore"):
                return self._solve(interval, rule or self.rule)
        except SolveError as error:
            raise type(error)(in_step(self.state.number + 1, interval.time, error)) from None

    def _solve(self, interval: Interval, rule: Radau) -> Stages:
        self._catch_up()
        (number, u, peaks), length = self.state, interval.rounded_length
        u, instants = self.solver.renewed(u, interval), interval.at_each(rule.nodes)
        laws = np.empty((rule.stages, len(self.laws), rule.stages))
        known = np.empty((rule.stages, len(self.laws), len(u)))
        for place, law in enumerate(self.laws):
            laws[:, place], known[:, place] = law.split(rule, length, instants, u)
        weights = self.equation.weights(instants)
        terms = weights, laws, known, *self.nonlinear.split(rule, length, instants)
        guess, peak = self._guess(interval, rule), peaks.squeeze()[()]  # a number, for one field
        equation = StageEquation(rule, interval, instants, *terms, u, guess, peak, self.follows)
        before, solution = self.coordinates, self.solver.solve_stages(equation)
        self._catch_up()
        start = before.update(u)
        norms = self.solver.field_norms(start + solution.increments[-1], interval)
        peaks = np.maximum(norms, peaks)
        if not peaks.max() < OVERFLOW:
            raise StepError("the solution overflows.")
        found = start, solution, self.coordinates, peaks
        return Stages(number + 1, rule, interval, instants, *found, self.solver.opening_power)

    def _guess(self, interval: Interval, rule: Radau) -> Array | None:
        """Extrapolate the last step in (t − origin)^α, in which u is smooth even near the start."""
        last = self._latest
        if last is None or interval.fresh or not self.solver.iterates:
            return None
        alpha, before = last.alpha or 1, last.interval  # a jump leaves no power behind
        known = np.append(before.start, last.instants.offset)[int(before.fresh) :]
        past, coming = (
            ((offsets / before.stop) ** alpha - 1) / (1 - (before.start / before.stop) ** alpha)
            for offsets in (known, interval.start + rule.nodes * interval.length)
        )
        if coming[-1] > LONGEST_REACH:
            return None
        powers = np.arange(1, min(GUESS_DEGREE, len(known) - 1) + 1)
        weights = coming[:, None] ** powers @ np.linalg.pinv(past[:, None] ** powers)
        increments = last.coordinates.update(last.solution.increments)
        on_stages = weights[:, -last.rule.stages :]
        return np.asarray(on_stages @ increments - weights.sum(axis=1)[:, None] * increments[-1])

    def accept(self, stages: Stages) -> None:
        """Move on to the end of the last attempt."""
        step = self.rule, stages.interval.rounded_length, stages.instants
        with np.errstate(all="ignore"):
            for law in self.laws:
                law.accept(*step, stages.start, stages.solution.increments)
            self.nonlinear.accept(stages)
        self.state, self._latest = State(stages.number, stages.u, stages.peaks), stages

    def march(self, intervals: Iterable[Interval], halvings: int = 0) -> Iterator[Stages]:
        """Take these steps. One that fails is taken in halves, and so on up to so many times."""
        for interval in intervals:
            try:
                stages = self.attempt(interval)
            except StepError:
                if not halvings:
                    raise
            else:
                self.accept(stages)
                yield stages
                continue
            middle = interval.start + interval.length / 2
            halves = interval._replace(stop=middle), interval._replace(start=middle)
            yield from self.march(halves, halvings - 1)

    def _catch_up(self) -> None:
        """Move everything held into the solver's present coordinates."""
        present = self.solver.coordinates
        if self.coordinates is not present:
            update = self.coordinates.update
            self.state = self.state._replace(u=update(self.state.u))
            for law in self.laws:
                law.transform(update)
            self.coordinates = present

    def snapshot(self) -> Record:
        """Return the state and the laws' pasts, with rows in the solver's present coordinates."""
        self._catch_up()
        number, u, peaks = self.state
        return {
            "state": {"number": number, "rows": u[None], "peak": peaks.squeeze().tolist()},
            "pasts": {str(place): law.snapshot() for place, law in enumerate(self.laws)},
            "nonlinear": {str(n): law.snapshot() for n, law in enumerate(self.nonlinear.laws)},
        }

    def restore(self, record: Record, instant: Instant) -> None:
        """Go on from this instant's snapshot, whose rows are in the solver's coordinates."""
        state = record["state"]
        self.state = State(state["number"], state["rows"][0], np.atleast_1d(state["peak"]))
        self.coordinates = self.solver.coordinates
        for laws, name in ((self.laws, "pasts"), (self.nonlinear.laws, "nonlinear")):
            for place, law in enumerate(laws):
                law.restore(record[name][str(place)])
        self.nonlinear.stand_at(self.state.u, instant)


class _NonlinearTerms:
    """The terms w L N(u, t) keep their pasts on the mesh, whose coordinates never change."""

    def __init__(self, terms: Sequence[DiscreteTerm], solver: StageSolver) -> None:
        self.terms, self.solver = terms, solver
        self._operators = 1 + max((term.operator for term in terms), default=-1)
        u = solver.initial()
        self.laws = [
            stage_law(term.law, len(u), partial(solver.initial_rate_of, term.operator))
            for term in terms
        ]
        self.stand_at(u, START)

    def stand_at(self, u: Array, instant: Instant) -> None:
        """Keep N at this u for each derivative, which takes increments. Other laws take N."""
        self._starts = [
            self.solver.nonlinear(term.operator, u, instant)
            if isinstance(term.law, Derivative)
            else np.zeros_like(u)
            for term in self.terms
        ]

    def split(self, rule: Radau, length: float, instants: Instant) -> tuple[Array, Array | None]:
        """Return a `StageEquation`'s factors, and what the past adds."""
        factors, carried = np.zeros((rule.stages, 2, self._operators, rule.stages)), []
        for term, law, start in zip(self.terms, self.laws, self._starts, strict=True):
            slopes, known = law.split(rule, length, instants, start)
            weight = term.weight(instants)[:, None] if callable(term.weight) else term.weight
            factors[:, int(term.by_kirchhoff), term.operator] += weight * slopes
            if term.law != VALUE:
                carried.append(weight * (known - np.outer(slopes.sum(axis=1), start)))
        return factors, np.sum(carried, axis=0) if carried else None

    def accept(self, stages: Stages) -> None:
        """Hand N at the stages to each law that has a past."""
        step = stages.rule, stages.interval.rounded_length, stages.instants
        for term, law, start in zip(self.terms, self.laws, self._starts, strict=True):
            if term.law != VALUE:
                u = stages.start + stages.solution.increments
                each = zip(u, stages.instants.each(), strict=True)
                values = np.array([self.solver.nonlinear(term.operator, *pair) for pair in each])
                law.accept(*step, start, values - start)
        self.stand_at(stages.u, stages.interval.at(1))
