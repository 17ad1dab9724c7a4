"""The variables of the search, and the model's values and derivatives on one grid that is held."""

from collections.abc import Mapping, Sequence

import numpy as np

from app.base.arrays import Array
from app.base.errors import Error, SolveError
from app.case.studies import Unknown
from app.studies.fitting.request import Measurements
from app.studies.runner import Task, TaskResult
from app.studies.team import Team

FIRST_SHIFT = 1e-3
SHORTEST_SHIFT, LONGEST_SHIFT = 1e-9, 1e-2
SHIFT_SLACK = 5  # a shift within this factor of the best is kept, and so its runs can be reused


class Variables:
    """The search's variable is log p where p is positive, so that decades count alike.

    Else it is asinh(p / size), which is the same far from 0, and passes through it.
    """

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self.names = [unknown.name for unknown in unknowns]
        self.least = np.array([unknown.low for unknown in unknowns])
        self.greatest = np.array([unknown.high for unknown in unknowns])
        self.logarithmic = self.least > 0
        self._sizes = np.array([_size(unknown) for unknown in unknowns])
        self.low, self.high = self._forward(self.least), self._forward(self.greatest)

    def point(self, values: Mapping[str, float]) -> Array:
        """Return the variables that stand for these values."""
        return self._forward(np.array([values[name] for name in self.names]))

    def values(self, point: Array) -> dict[str, float]:
        """Return the values at this point, by name."""
        return dict(zip(self.names, self.numbers(point).tolist(), strict=True))

    def numbers(self, point: Array) -> Array:
        """Return the values at this point, within their bounds and exactly on any it reaches."""
        with np.errstate(over="ignore"):
            numbers = self._sizes * np.where(self.logarithmic, np.exp(point), np.sinh(point))
        on_bounds, bounds = [point <= self.low, point >= self.high], (self.least, self.greatest)
        return np.select(on_bounds, bounds, numbers).clip(*bounds)

    def slopes(self, point: Array) -> Array:
        """Return the derivative of each value with respect to its variable."""
        return self._sizes * np.where(self.logarithmic, np.exp(point), np.cosh(point))

    def _forward(self, numbers: Array) -> Array:
        ratios = numbers / self._sizes
        logarithms = np.log(np.where(self.logarithmic, ratios, 1.0))
        return np.where(self.logarithmic, logarithms, np.arcsinh(ratios))


def _size(unknown: Unknown) -> float:
    """The start; or, if that is 0, a tenth of the way to the farther bound."""
    reach = [abs(bound) for bound in (unknown.low, unknown.high) if 0 < abs(bound) < np.inf]
    return abs(unknown.start) or max(reach, default=10.0) / 10


class Predictions:
    """Predictions are the model's values at the measured points, from runs on one grid."""

    def __init__(
        self, team: Team, data: Measurements, variables: Variables, point: Array, first: TaskResult
    ) -> None:
        """The run `first`, at this point, has chosen the grid."""
        self.team, self.data, self.variables, self.grid = team, data, variables, first.grid
        self.failure: Error | None = None  # the latest
        self._shifts = np.full(len(variables.names), FIRST_SHIFT)
        self._known: dict[bytes, Array] = {point.tobytes(): self._predicted(first)}

    def at(self, point: Array) -> Array:
        """Return the values, or NaN if the run fails. Idle ranks make a start on derivatives."""
        if point.tobytes() not in self._known:
            self._known.clear()
            self.at_each([point, *self._neighbours(point)][: self.team.width])
        return self._known[point.tobytes()]

    def at_each(self, points: Sequence[Array]) -> list[Array]:
        """Return the values at each point, with runs only for the points that are new."""
        new = [point for point in points if point.tobytes() not in self._known]
        times = tuple(self.data.times.tolist())
        tasks = [Task(self.variables.values(point), times, self.grid) for point in new]
        for point, outcome in zip(new, self.team.perform(tasks), strict=True):
            self._known[point.tobytes()] = self._predicted(outcome)
        return [self._known[point.tobytes()] for point in points]

    def derivatives(self, point: Array, central: bool = False) -> Array:
        """Return the Jacobian by differences, which are one-sided beside a bound or a failure."""
        centre, ahead = self.at(point), self._neighbours(point)
        behind = [2 * point - neighbour for neighbour in ahead]
        self.at_each(ahead + [other for other in behind if central and self._allowed(other)])
        columns = []
        for index, sides in enumerate(zip(ahead, behind, strict=True)):
            slopes = []
            for side in filter(self._allowed, sides):
                (values,) = self.at_each([side])
                if np.isfinite(values).all():
                    slopes.append((values - centre) / (side[index] - point[index]))
                    if not central:
                        break
            if not slopes:
                raise SolveError(self._stuck(point, index))
            columns.append(np.mean(slopes, axis=0))
        derivatives = np.column_stack(columns)
        self._adapt_shifts(centre, derivatives)
        return derivatives

    def _neighbours(self, point: Array) -> list[Array]:
        """One step along each variable, towards its farther bound."""
        above, below = self.variables.high - point, point - self.variables.low
        shifts = np.minimum(self._shifts, np.maximum(above, below) / 2)
        return list(point + np.diag(np.where(above >= below, shifts, -shifts)))

    def _allowed(self, point: Array) -> bool:
        return bool(((self.variables.low <= point) & (point <= self.variables.high)).all())

    def _adapt_shifts(self, centre: Array, derivatives: Array) -> None:
        """A change of √tolerance balances the solver's noise against the curvature."""
        change = np.sqrt(self.team.runner.case.solver.tolerance)
        rates = [
            np.abs(derivatives[part]).max(axis=0)
            / max(np.abs(centre[part]).max(), self.data.size(c))
            for c, part in self.data.parts.items()
        ]
        with np.errstate(divide="ignore", over="ignore"):
            best = np.clip(change / np.max(rates, axis=0), SHORTEST_SHIFT, LONGEST_SHIFT)
        suits = np.abs(np.log(best / self._shifts)) < np.log(SHIFT_SLACK)
        self._shifts = np.where(suits, self._shifts, best)

    def _predicted(self, outcome: TaskResult | Error) -> Array:
        if isinstance(outcome, Error):
            self.failure = outcome
            return np.full_like(self.data.measured, np.nan)
        return self.data.predicted(outcome.samples)

    def _stuck(self, point: Array, index: int) -> str:
        name, value = self.variables.names[index], self.variables.numbers(point)[index]
        cause = self.failure or "A fitted column is not finite there."
        return f"The runs on both sides of {name} = {value:g} fail. {cause}"
