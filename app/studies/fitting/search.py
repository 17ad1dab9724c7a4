"""The search for the least sum of squares, in rounds of descent.

Each round holds one time grid for each experiment, chosen for the values that it starts from.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import SolveError
from app.studies.fitting.descent import Descent, Misfit
from app.studies.fitting.experiments import Experiment
from app.studies.fitting.measurements import Measurements
from app.studies.fitting.model import ForwardModel, run_or_raise
from app.studies.fitting.plateaus import FLAT, PlateauSearch
from app.studies.fitting.statistics import leverages
from app.studies.fitting.variables import Variables
from app.studies.runner import Task, TaskResult
from app.studies.team import Team

ROUGH_TOLERANCE = 1e-2  # while the optimum is still far
# A descent ends when a step lowers χ² by less. A step of one standard error lowers it by 1.
ROUGH_GAIN, FINE_GAIN, FINEST_GAIN = 0.3, 1e-3, 1e-5
PROMISING = 0.005  # a gain that is still to be had: it lies 0.07 standard errors away
NEGLIGIBLE_STEP = 1e-5
MOST_ROUNDS, MOST_RESTARTS = 6, 3
SMALL_CHANGE = 0.1  # of the variables and the noise: the grid and the weights still suit them
OVERSIZED = 30  # a variable's size is renewed once it is so many times that of its value
POOR = 0.1  # a fit that leaves this share of the data's variance may be in a side valley
SCAN_POINTS_PER_UNKNOWN = 12
SCAN_REACH = 14.0  # six decades to either side, where a bound is farther
MOST_HELD_TIMES = 24


@dataclass(frozen=True)
class Optimum:
    """An optimum is the best point, with the model's values and derivatives there."""

    misfit: Misfit
    point: Array
    predicted: Array
    derivatives: Array
    converged: bool

    @property
    def variables(self) -> Variables:
        """Return the variables in which the point is given."""
        return self.misfit.model.variables

    @property
    def values(self) -> dict[str, float]:
        """Return the best values, by name."""
        return self.variables.values(self.point)

    @property
    def jacobian(self) -> Array:
        """Return the derivatives over the noise."""
        return self.derivatives / self.misfit.noise[:, None]


@dataclass
class Search:
    """A search finds the optimum with the runs of a team, and resizes its variables on the way."""

    team: Team
    data: Measurements
    variables: Variables
    report: Callable[[dict[str, float], Array], None]  # hears each gain's values and residuals

    def optimum(self, start: Mapping[str, float]) -> Optimum:
        """Find the optimum from a start that may be far off."""
        noise = self.data.first_noise()
        return self.optimum_near(self._approach(start, noise), noise)

    def optimum_near(self, values: Mapping[str, float], noise: Array) -> Optimum:
        """Descend in rounds, until the grids and the weights suit the point that is reached."""
        for _ in range(MOST_ROUNDS):
            misfit, start = self._misfit(values, noise), self.variables.point(values)
            found, derivatives, converged = reached = self._descend(misfit, start, FINE_GAIN)
            residuals = misfit.residuals(found) * noise
            noise = self.data.noise(residuals, leverages(derivatives / noise[:, None]))
            change = max(np.abs(found - start).max(), np.ptp(np.log(noise / misfit.noise)))
            is_resized = self._resize(misfit.model, reached)
            point = misfit.onto_bounds(found, derivatives)
            values = misfit.model.variables.values(point)
            if change < SMALL_CHANGE and converged and not is_resized:
                break
        return self._along_the_valley(misfit, point, converged)

    def _along_the_valley(self, misfit: Misfit, point: Array, converged: bool) -> Optimum:
        """Descend while a Gauss-Newton step promises a gain, and return the optimum.

        In a flat valley each step gains little, so a descent stops too early.
        """
        model, count = misfit.model, len(self.data)
        derivatives = model.derivatives(point, central=True)
        for _ in range(MOST_RESTARTS):
            before, (share, length) = misfit.at(point), misfit.predicted_gain(point, derivatives)
            if count * share < PROMISING or length < NEGLIGIBLE_STEP:
                break
            found, derivatives, converged = self._descend(misfit, point, FINEST_GAIN, central=True)
            point = misfit.onto_bounds(found, derivatives)
            if count * (1 - misfit.at(point) / before) < PROMISING:
                break
        return Optimum(misfit, point, model.at(point), derivatives, converged)

    def plain_runs(self, values: Mapping[str, float]) -> list[TaskResult]:
        """Run each experiment as a user would, with its own steps and samples."""
        experiments = self.data.experiments
        return self._runs([experiment.task(values, times=None) for experiment in experiments])

    def _runs(self, tasks: list[Task]) -> list[TaskResult]:
        runs = run_or_raise(self.team, self.data.experiments, tasks)
        for experiment, run in zip(self.data.experiments, runs, strict=True):
            self.data.refuse_unknown_names(experiment, [*run.series], [*run.timeless])
        return runs

    def _misfit(self, values: Mapping[str, float], noise: Array, rough: bool = False) -> Misfit:
        """Return the misfit on the grids that runs with these values choose."""
        experiments = self.data.experiments
        runs = self._runs([e.task(values, settings=self._settings(e, rough)) for e in experiments])
        model = ForwardModel(self.team, self.data, self.variables, [run.grid for run in runs])
        model.remember(self.variables.point(values), self.data.read(runs))
        return Misfit(model, self.data.measured, noise)

    def _settings(self, experiment: Experiment, rough: bool) -> Record:
        case, times = experiment.case, experiment.times
        asked = {
            "time.tolerance": case.time.tolerance,
            "accuracy.tolerance": case.accuracy.tolerance,
        }
        settings: Record = {k: max(v, ROUGH_TOLERANCE) for k, v in asked.items() if v and rough}
        if case.accuracy.tolerance:  # it is to hold for what is fitted, when that was measured
            settings["output.samples"] = times[:: -(1 + len(times) // MOST_HELD_TIMES)]
            settings["accuracy.of"] = case.accuracy.of or self.data.columns_of(experiment)
        return settings

    def _descend(self, misfit: Misfit, start: Array, gain: float, central: bool = False) -> Descent:
        def on_gain(point: Array) -> None:
            residuals = misfit.residuals(point) * misfit.noise
            self.report(misfit.model.variables.values(point), residuals)

        self._require_finite(misfit, start)
        return misfit.descend(start, gain, on_gain, central=central)

    def _require_finite(self, misfit: Misfit, point: Array) -> None:
        if misfit.at(point) == np.inf:
            cause = misfit.model.failure or self.data.first_gap(misfit.model.at(point))
            raise SolveError(f"The fit cannot start from these values. {cause}")

    def _resize(self, model: ForwardModel, reached: Descent) -> bool:
        """Shrink each variable whose value, and a change that is felt, prove far smaller."""
        variables, (point, derivatives, _) = model.variables, reached
        with np.errstate(divide="ignore"):
            felt = variables.slopes(point) / model.rates(model.at(point), derivatives)
        sizes = np.maximum(np.abs(variables.numbers(point)), felt)
        shrinks = ~variables.logarithmic & (OVERSIZED * sizes < variables.sizes)
        self.variables = variables.resized(np.where(shrinks, sizes, variables.sizes))
        return bool(shrinks.any())

    def _approach(self, values: Mapping[str, float], noise: Array) -> dict[str, float]:
        """Descend on few steps. While that ends badly, do so again from other starts."""
        first = self._misfit(values, noise, rough=True)
        variables, start = self.variables, self.variables.point(values)
        self._require_finite(first, start)
        means = [np.full(len(c.values), c.values.mean()) for c in self.data.curves.values()]
        enough, least = max(POOR * first.of(np.concatenate(means)), len(noise)), np.inf
        for point in self._starts(first, start):
            self.variables = variables
            misfit, point = self._descend_from_plateaus(first, point)
            if misfit.at(point) < (1 - ROUGH_GAIN / len(noise)) * least:
                least, best = misfit.at(point), (self.variables, point)
            if least <= enough:
                break
        self.variables, point = best
        return self.variables.values(point)

    def _starts(self, misfit: Misfit, given: Array) -> Iterator[Array]:
        """Yield the given start, the best of points all over the bounds, and one with zeros.

        A value that may be 0 finds its own size from there.
        """
        yield given
        variables = misfit.model.variables
        candidates = _scan(variables, given)
        scores = list(map(misfit.of, misfit.model.at_each(candidates)))
        if min(scores) < np.inf:
            yield candidates[np.argmin(scores)]
        zeros = np.where((variables.least <= 0) & (variables.greatest >= 0), 0, given)
        if (zeros != given).any() and misfit.at(zeros) < np.inf:
            yield zeros

    def _descend_from_plateaus(self, misfit: Misfit, point: Array) -> tuple[Misfit, Array]:
        """Descend, and go on from the edge of any plateau on which that leaves a value."""
        for _ in range(1 + MOST_RESTARTS):
            numbers, plateaus = self.variables.numbers(point), PlateauSearch(misfit, point)
            sizes = self.variables.sizes.copy()
            for index in np.flatnonzero(numbers == 0).tolist():
                sizes[index] = plateaus.size_from_zero(index)
            misfit, point = self._in_sizes(misfit, point, sizes)
            reached = self._descend(misfit, point, ROUGH_GAIN)
            if self._resize(misfit.model, reached):
                misfit, point = self._in_sizes(misfit, reached.point, self.variables.sizes)
                continue
            point = misfit.onto_bounds(reached.point, reached.derivatives)
            if (edge := self._better_edge(misfit, point, reached.derivatives)) is None:
                break
            sizes = np.where(edge == self.variables.numbers(point), self.variables.sizes, abs(edge))
            misfit, _ = self._in_sizes(misfit, point, sizes)
            point = self.variables.point_of(edge)
        return misfit, point

    def _in_sizes(self, misfit: Misfit, point: Array, sizes: Array) -> tuple[Misfit, Array]:
        """Return the same misfit and point in variables of these sizes."""
        old = misfit.model
        if np.array_equal(sizes, old.variables.sizes):
            return misfit, point
        self.variables = old.variables.resized(sizes)
        moved = self.variables.point_of(old.variables.numbers(point))
        model = ForwardModel(self.team, self.data, self.variables, old.grids)
        return replace(misfit, model=model.remember(moved, old.at(point))), moved

    def _better_edge(self, misfit: Misfit, point: Array, derivatives: Array) -> Array | None:
        """Return values that fit better, if one of these lies on a plateau."""
        plateaus, numbers = PlateauSearch(misfit, point), self.variables.numbers(point)
        rates = misfit.model.rates(misfit.model.at(point), derivatives)
        for index in np.flatnonzero(rates < FLAT).tolist():
            edges = plateaus.edges(index)
            squares, edge = min(edges, key=lambda edge: edge[0], default=(np.inf, numbers))
            if squares < misfit.at(point):
                return edge
        return None


def _scan(variables: Variables, start: Array) -> list[Array]:
    """Return points that are spread evenly within the bounds, and within reach of the start."""
    from scipy.stats import qmc  # slow to import

    low = np.maximum(variables.low, start - SCAN_REACH)
    high = np.minimum(variables.high, start + SCAN_REACH)
    shares = qmc.Halton(len(start), rng=0).random(SCAN_POINTS_PER_UNKNOWN * len(start))
    return list(low + shares * (high - low))
