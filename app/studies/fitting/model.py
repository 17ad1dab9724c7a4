"""The model's values and derivatives, from runs on grids that are held."""

from collections.abc import Mapping, Sequence

import numpy as np

from app.base.arrays import Array, Mask
from app.base.errors import Error, InputError, SolveError
from app.studies.fitting.experiments import Experiment, Observables
from app.studies.fitting.variables import Variables
from app.studies.held_grid import HeldGrid
from app.studies.runner import Task, TaskResult, spell_values
from app.studies.team import Team

FIRST_SHIFT = 1e-3  # a shift is the step of a difference quotient, in the variables
SHORTEST_SHIFT, LONGEST_SHIFT = 1e-9, 1e-2
SHIFT_SLACK = 5  # a shift within this factor of the best is kept, and so its runs can be reused


def run_or_raise(
    team: Team, experiments: Sequence[Experiment], tasks: Sequence[Task]
) -> list[TaskResult]:
    """Do a task of each experiment, and raise if any fails."""
    runs, outcomes = [], list(team.perform(tasks))
    for experiment, task, outcome in zip(experiments, tasks, outcomes, strict=True):
        if isinstance(outcome, Error):
            kind = InputError if isinstance(outcome, InputError) else SolveError
            raise kind(experiment.message(f"With {spell_values(task.values)}: {outcome}"))
        runs.append(outcome)
    return runs


class ForwardModel:
    """The forward model maps a point to readings, by runs on one grid for each experiment."""

    def __init__(
        self, team: Team, readings: Observables, variables: Variables, grids: Sequence[HeldGrid]
    ) -> None:
        self.team, self.readings, self.variables, self.grids = team, readings, variables, grids
        self.failure: str | None = None  # the latest
        self.shifts = np.full(len(variables.names), FIRST_SHIFT)
        self._known: dict[bytes, Array] = {}

    def remember(self, point: Array, readings: Array) -> "ForwardModel":
        """Take in the readings at a point, which then needs no run."""
        self._known[point.tobytes()] = readings
        return self

    def at(self, point: Array) -> Array:
        """Return the values, or NaN if a run fails. Idle ranks make a start on derivatives."""
        if point.tobytes() not in self._known:
            self._known.clear()
            at_once = max(self.team.width // len(self.grids), 1)
            self.at_each([point, *self._neighbours(point)][:at_once])
        return self._known[point.tobytes()]

    def at_each(self, points: Sequence[Array]) -> list[Array]:
        """Return the values at each point, with runs only for the points that are new."""
        new = [point for point in points if point.tobytes() not in self._known]
        found = self.of_values([self.variables.values(point) for point in new])
        self._known |= {point.tobytes(): own for point, own in zip(new, found, strict=True)}
        return [self._known[point.tobytes()] for point in points]

    def of_values(self, each: Sequence[Mapping[str, float]]) -> list[Array]:
        """Return the readings for each set of values. An experiment's runs follow each other."""
        pairs = zip(self.readings.experiments, self.grids, strict=True)
        tasks = [
            experiment.task(values, grid=grid) for experiment, grid in pairs for values in each
        ]
        outcomes = list(self.team.perform(tasks))
        return [self._read(outcomes[place :: len(each)]) for place in range(len(each))]

    def _read(self, outcomes: Sequence[TaskResult | Error]) -> Array:
        runs = []
        for experiment, outcome in zip(self.readings.experiments, outcomes, strict=True):
            if isinstance(outcome, Error):
                self.failure = experiment.message(str(outcome))
                return np.full(len(self.readings), np.nan)
            runs.append(outcome)
        return self.readings.read(runs)

    def derivatives(self, point: Array, central: bool = False, free: Mask | None = None) -> Array:
        """Return the Jacobian by differences, which are one-sided beside a bound or a failure.

        It has a column for each variable that is `free`. By default all are.
        """
        indices = np.arange(len(point)) if free is None else np.flatnonzero(free)
        centre, ahead = self.at(point), list(self._neighbours(point)[indices])
        behind = [2 * point - neighbour for neighbour in ahead]
        self.at_each(ahead + [other for other in behind if central and self._allowed(other)])
        columns = []
        for index, *sides in zip(indices.tolist(), ahead, behind, strict=True):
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
        self.shifts[indices] = self._suitable(self.shifts[indices], self.rates(centre, derivatives))
        return derivatives

    def rates(self, readings: Array, derivatives: Array) -> Array:
        """Return for each variable the greatest share by which a step of 1 moves any reading."""
        return np.asarray(np.abs(derivatives.T / self.readings.scales(readings)).max(axis=1))

    def _neighbours(self, point: Array) -> Array:
        """Return the points one shift along each variable, towards its farther bound."""
        above, below = self.variables.high - point, point - self.variables.low
        shifts = np.minimum(self.shifts, np.maximum(above, below) / 2)
        return np.asarray(point + np.diag(np.where(above >= below, shifts, -shifts)))

    def _allowed(self, point: Array) -> bool:
        return bool(((self.variables.low <= point) & (point <= self.variables.high)).all())

    def _suitable(self, shifts: Array, rates: Array) -> Array:
        """Return shifts that change the readings by about √tolerance.

        That balances the solver's noise against the curvature.
        """
        change = np.sqrt(max(each.case.solver.tolerance for each in self.readings.experiments))
        with np.errstate(divide="ignore", over="ignore"):
            best = np.clip(change / rates, SHORTEST_SHIFT, LONGEST_SHIFT)
        return np.where(np.abs(np.log(best / shifts)) < np.log(SHIFT_SLACK), shifts, best)

    def _stuck(self, point: Array, index: int) -> str:
        name, value = self.variables.names[index], self.variables.numbers(point)[index]
        cause = self.failure or "A fitted column is not finite there."
        return f"The runs on both sides of {name} = {value:g} fail. {cause}"
