"""The time loop, written once for every scheme and every space."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import SolveError, StepError
from app.base.instant import START
from app.stepping.caputo import Caputo, Derivative, history_for
from app.stepping.grids import Interval
from app.stepping.kernels import Kernel
from app.stepping.schemes import Scheme, State
from app.stepping.space import Coordinates, Equation, Solution, Space


@dataclass(frozen=True)
class Method:
    scheme: Scheme
    derivative: Derivative
    memory: tuple[Kernel, ...] = ()


class Step(NamedTuple):
    """A step from u − δ to u, with the increment of the step before it."""

    number: int
    interval: Interval
    kappa: float
    u: Array
    peak: float
    solution: Solution
    earlier_delta: Array
    earlier_length: float
    coordinates: Coordinates


class Stepper:
    def __init__(self, method: Method, space: Space) -> None:
        self.method, self.space = method, space
        u, self.coordinates = space.initial(), space.coordinates
        # Where M(u₀) cannot be used, the first step says so; it needs only a guess.
        kappa = space.kirchhoff(u, START)
        kappa = kappa if 0 < kappa < np.inf else 1.0
        self.state = State(0, u, np.zeros_like(u), 0.0, kappa, 0.0, space.norm(u))
        self.caputo = Caputo(method.derivative, len(u))
        self.memory = [
            history_for(kernel, u, method.derivative.compress) for kernel in method.memory
        ]

    def attempt(self, interval: Interval) -> Step:
        """Solve the next step, and leave the state as it is."""
        try:
            with np.errstate(all="ignore"):
                return self._solve(interval)
        except SolveError as error:
            place = f"In step {self.state.number + 1}, at t = {interval.time:.6g}"
            raise type(error)(f"{place}: {error}") from None

    def _solve(self, interval: Interval) -> Step:
        self.catch_up()
        state, scheme, theta = self.state, self.method.scheme, self.method.derivative.theta
        c, past = self.caputo.split(interval)
        memory, w = scheme.memory(self.memory, state, interval.length, theta)
        if not np.isfinite(w):
            raise StepError("the memory kernel is NaN or overflows.")
        k, rule = scheme.coefficient(self.space, state, interval, theta, w)
        times = interval.at(theta), interval.at(1)
        equation = Equation(c, k, theta, state.u, past, memory, *times, state.peak)
        solution = self.space.solve(equation, rule)
        self.catch_up()
        state = self.state
        u = state.u + solution.delta
        peak = max(self.space.norm(u), state.peak)
        if not peak < 1e140:
            raise StepError("the solution overflows.")
        before = state.delta, state.length, self.coordinates
        return Step(state.number + 1, interval, solution.k + w, u, peak, solution, *before)

    def accept(self, step: Step) -> None:
        state, length = self.state, step.interval.length
        self.caputo.append(step.interval, step.solution.delta)
        for history in self.memory:
            history.append(self.method.scheme.closed_memory(state, length), step.u)
        scalars = length, step.kappa, step.kappa - state.kappa, step.peak
        self.state = State(step.number, step.u, step.solution.delta, *scalars)

    def catch_up(self) -> None:
        """Move everything held into the space's present coordinates."""
        if self.coordinates is not self.space.coordinates:
            update, state = self.coordinates.update, self.state
            self.state = replace(state, u=update(state.u), delta=update(state.delta))
            self.caputo.transform(update)
            for history in self.memory:
                history.transform(update)
            self.coordinates = self.space.coordinates

    def snapshot(self) -> Record:
        self.catch_up()
        state = dict(vars(self.state))
        state["rows"] = np.array([state.pop("u"), state.pop("delta")])
        memory = {str(i): history.snapshot() for i, history in enumerate(self.memory)}
        return {"state": state, "derivative": self.caputo.snapshot(), "memory": memory}

    def restore(self, record: Record, coordinates: Coordinates) -> None:
        scalars = dict(record["state"])
        u, delta = scalars.pop("rows")
        self.state, self.coordinates = State(u=u, delta=delta, **scalars), coordinates
        self.caputo.restore(record["derivative"])
        for i, history in enumerate(self.memory):
            history.restore(record["memory"][str(i)])
        self.catch_up()


def march(stepper: Stepper, intervals: Iterable[Interval]) -> Iterator[Step]:
    for interval in intervals:
        step = stepper.attempt(interval)
        stepper.accept(step)
        yield step
