"""The search for the least sum of squares: rounds of SciPy's trust-region method.

Each round holds one time grid, which is chosen for the values that it starts from.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from app.base.arrays import Array, Record
from app.base.errors import Error, InputError, SolveError
from app.studies.fitting.model import Predictions, Variables
from app.studies.fitting.request import Measurements
from app.studies.fitting.statistics import leverages
from app.studies.runner import Task, TaskResult
from app.studies.team import Team

ROUGH_TOLERANCE = 1e-2  # while the optimum is still far
# A round ends when a step lowers χ² by less. A step of one standard error lowers it by 1.
ROUGH_GAIN, FINE_GAIN = 0.3, 1e-3
SHORTEST_STEP = 1e-7  # where the data have no noise, χ² sets no scale
TRIALS_PER_UNKNOWN = 30  # in a round
MOST_ROUNDS = 6
CONVERGED = 0.1  # a grid and weights still suit variables and noise that have changed this little
POOR = 0.1  # a fit that leaves this share of the data's variance may be in a side valley
SCAN_POINTS_PER_UNKNOWN = 12
SCAN_REACH = 14.0  # six decades to either side, where a bound is farther
MOST_HELD_TIMES = 24
NEAR_BOUND = 1e-3


@dataclass(frozen=True)
class Optimum:
    """An optimum is the best point, with the model's values and derivatives there."""

    point: Array
    predicted: Array
    derivatives: Array
    noise: Array
    model: Predictions
    converged: bool


@dataclass(frozen=True)
class Search:
    """A search finds the optimum from a start, with the runs of a team."""

    team: Team
    data: Measurements
    variables: Variables
    report: Callable[[dict[str, float], Array], None]  # hears each gain's values and residuals

    def optimum(self, start: Mapping[str, float]) -> Optimum:
        """Descend in rounds, until the grid and the weights suit the point that is reached."""
        noise = self.data.first_noise()
        point = self._approach(self.variables.point(start), noise)
        for _ in range(MOST_ROUNDS):
            model = self._model(point, {})
            found, derivatives, converged = self._descend(model, point, noise, FINE_GAIN)
            residuals = self.data.measured - model.at(found)
            used, noise = noise, self.data.noise(residuals, leverages(derivatives / noise[:, None]))
            reweighted = np.ptp(np.log(noise / used))
            settled = max(np.abs(found - point).max(), reweighted) < CONVERGED
            point = self._onto_bounds(found, derivatives / used[:, None], residuals / used)
            if settled and converged:
                break
        predicted, derivatives = model.at(point), model.derivatives(point, central=True)
        return Optimum(point, predicted, derivatives, used, model, converged)

    def run(
        self, point: Array, settings: Record, times: tuple[float, ...] | None = None
    ) -> TaskResult:
        """Do a run that chooses its own steps, and raise if it fails."""
        values = self.variables.values(point)
        (outcome,) = self.team.perform([Task(values, times, settings=settings)])
        if isinstance(outcome, Error):
            place = ", ".join(f"{name} = {value:g}" for name, value in values.items())
            kind = InputError if isinstance(outcome, InputError) else SolveError
            raise kind(f"With {place}: {outcome}")
        self.data.refuse_other_columns(list(outcome.series))
        return outcome

    def _model(self, point: Array, settings: Record) -> Predictions:
        times, accuracy = self.data.times.tolist(), self.team.runner.case.accuracy
        if accuracy.tolerance:  # it is to hold for what is fitted, when that was measured
            held = times[:: -(1 + len(times) // MOST_HELD_TIMES)]
            of = accuracy.of or list(self.data.curves)
            settings = settings | {"output.samples": held, "accuracy.of": of}
        first = self.run(point, settings, tuple(times))
        return Predictions(self.team, self.data, self.variables, point, first)

    def _approach(self, start: Array, noise: Array) -> Array:
        """On few steps. If that ends badly, again from the best of points all over the bounds."""
        case = self.team.runner.case
        asked = {
            "time.tolerance": case.time.tolerance,
            "accuracy.tolerance": case.accuracy.tolerance,
        }
        rough = {key: max(value, ROUGH_TOLERANCE) for key, value in asked.items() if value}
        model = self._model(start, rough)
        point, *_ = self._descend(model, start, noise, ROUGH_GAIN)
        squares = self._squares(model.at(point), noise)
        means = [np.full(len(t.values), t.values.mean()) for t in self.data.curves.values()]
        if squares <= POOR * self._squares(np.concatenate(means), noise):
            return point
        candidates = self._scan(start)
        scores = [self._squares(values, noise) for values in model.at_each(candidates)]
        if min(scores) == np.inf:
            return point
        rival, *_ = self._descend(model, candidates[np.argmin(scores)], noise, ROUGH_GAIN)
        gains = self._squares(model.at(rival), noise) < (1 - ROUGH_GAIN / len(noise)) * squares
        return rival if gains else point

    def _scan(self, start: Array) -> list[Array]:
        from scipy.stats import qmc

        low = np.maximum(self.variables.low, start - SCAN_REACH)
        high = np.minimum(self.variables.high, start + SCAN_REACH)
        shares = qmc.Halton(len(start), rng=0).random(SCAN_POINTS_PER_UNKNOWN * len(start))
        return list(low + shares * (high - low))

    def _squares(self, predicted: Array, noise: Array) -> float:
        with np.errstate(over="ignore"):
            squares = float(np.sum(((predicted - self.data.measured) / noise) ** 2))
        return squares if np.isfinite(squares) else np.inf

    def _descend(
        self, model: Predictions, start: Array, noise: Array, gain: float
    ) -> tuple[Array, Array, bool]:
        """The point reached, the model's derivatives there, and whether it is a minimum."""
        origin = start - 1  # SciPy's first trust region is as wide as its start is far from 0
        low, high = self.variables.low, self.variables.high

        def point_of(moved: Array) -> Array:
            return np.clip(start + (moved - 1), low, high)

        def residuals(moved: Array) -> Array:
            return np.asarray((model.at(point_of(moved)) - self.data.measured) / noise)

        def jacobian(moved: Array) -> Array:
            self.report(self.variables.values(point_of(moved)), residuals(moved) * noise)
            return model.derivatives(point_of(moved)) / noise[:, None]

        first = np.clip(np.ones_like(start), low - origin, high - origin)
        if self._squares(model.at(point_of(first)), noise) == np.inf:
            cause = model.failure or self.data.first_gap(model.at(point_of(first)))
            raise SolveError(f"The fit cannot start from these values. {cause}")
        with np.errstate(all="ignore"):  # where the model does not respond, SciPy divides by 0
            found = least_squares(
                residuals,
                first,
                jacobian,
                bounds=(low - origin, high - origin),
                x_scale=1.0,
                ftol=gain / len(noise),
                xtol=SHORTEST_STEP,
                gtol=1e-12,
                max_nfev=TRIALS_PER_UNKNOWN * len(start),
            )
        return point_of(found.x), found.jac * noise[:, None], bool(found.success)

    def _onto_bounds(self, point: Array, jacobian: Array, residuals: Array) -> Array:
        """SciPy stays strictly inside. A variable that presses on a bound is put on it."""
        low, high = self.variables.low, self.variables.high
        with np.errstate(invalid="ignore", divide="ignore"):
            wanted = point + np.nan_to_num(residuals @ jacobian / np.sum(jacobian**2, axis=0))
        near = NEAR_BOUND * np.minimum(high - low, 1)
        point = np.where((point - low < near) & (wanted <= low), low, point)
        return np.where((high - point < near) & (wanted >= high), high, point)
