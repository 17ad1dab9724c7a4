"""A run under other settings, with the band that the uncertainty of the fitted values gives it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Record
from app.case.load import stated
from app.studies.fitting.experiments import Experiment
from app.studies.fitting.model import ForwardModel, run_or_raise
from app.studies.fitting.search import Optimum
from app.studies.fitting.solver_error import WITHOUT_THE_MESH, solver_errors
from app.studies.fitting.statistics import Uncertainty
from app.studies.runner import TaskResult

MOST_ROWS = 1000  # of the series. The samples are added to them
EARLIEST = 1e-6  # of the end: the rows before it only open the run
MOSTLY_THE_SOLVERS = 0.5  # of a band's greatest width
SIDES = ("value", "low", "high")


class Prediction(NamedTuple):
    """A prediction has the columns of prediction.csv, and the events and peaks of fit.json."""

    table: dict[str, Array]
    timeless: Record


class _AllOutputs:
    """These observables are all of a run's columns, events and peaks, where they exist."""

    def __init__(self, experiment: Experiment, plain: TaskResult) -> None:
        self.is_steady, case = experiment.case.time.is_steady, experiment.case
        rows = plain.series["time"]
        rows = rows[(rows == 0) | (rows >= EARLIEST * rows[-1])]
        self.times = np.union1d(rows[:: -(1 + len(rows) // MOST_ROWS)], case.output.samples)
        times = () if self.is_steady else tuple(self.times.tolist())
        is_a_formula = isinstance(stated(case, "time.end"), str) and not self.is_steady
        end = {"time.end": float(rows[-1])} if is_a_formula else {}  # so that all runs reach it
        self.experiments = [replace(experiment, times=times, settings=end)]
        self.columns = [name for name in plain.series if name not in ("step", "time")]
        self.timeless = list(plain.timeless)
        self.exists = np.ones(len(self.times) * len(self.columns) + len(self.timeless), bool)

    def __len__(self) -> int:
        return int(self.exists.sum())

    def read(self, runs: Sequence[TaskResult]) -> Array:
        (run,) = runs
        table = run.series if self.is_steady else run.samples
        numbers = [run.timeless[name] for name in self.timeless]
        return np.concatenate([*(table[name] for name in self.columns), numbers])[self.exists]

    def apart(self, readings: Array) -> tuple[Array, Array]:
        """Return a row for each column, and the timeless numbers. NaN is what does not exist."""
        whole = np.full(len(self.exists), np.nan)
        whole[self.exists] = readings
        table, numbers = np.split(whole, [len(self.times) * len(self.columns)])
        return table.reshape(len(self.columns), -1), numbers

    def scales(self, readings: Array) -> Array:
        table, numbers = map(np.abs, map(np.nan_to_num, self.apart(readings)))
        sizes = np.append(np.repeat(table.max(axis=1), len(self.times)), numbers)[self.exists]
        return np.where(sizes > 0, sizes, np.inf)


def predict(
    experiment: Experiment,
    optimum: Optimum,
    uncertainty: Uncertainty,
    notable: Sequence[str],
    warn: Callable[[str], None],
) -> Prediction:
    """Return the prediction. Its band holds the profiles' ends too, and the solver's own error.

    Only the `notable` columns, the events and the peaks are warned of.
    """

    def warn_here(text: str) -> None:
        warn(experiment.message(text))

    fitted, point = optimum.misfit.model, optimum.point
    (plain,) = run_or_raise(
        fitted.team, [experiment], [experiment.task(optimum.values, times=None)]
    )
    for text in plain.summary["warnings"]:
        warn_here(text)
    readings = _AllOutputs(experiment, plain)
    model = ForwardModel(fitted.team, readings, optimum.variables, [plain.grid])
    (centre,) = model.of_values([optimum.values])
    readings.exists, model.shifts = np.isfinite(centre), fitted.shifts.copy()
    centre = centre[readings.exists]
    derivatives = model.remember(point, centre).derivatives(point, central=True)
    errors = solver_errors(model, point, [plain], warn)
    if "space" not in errors:
        warn_here(f"the bands {WITHOUT_THE_MESH}")
    of_solver = np.nan_to_num(sum((np.abs(error) for error, _ in errors.values()), 0 * centre))
    halves = uncertainty.half_widths(derivatives, readings.scales(centre)) + of_solver
    missed = [name for name, time in plain.summary["events"].items() if time is None]
    judged = [*notable, *(name for name in readings.timeless if name not in missed)]
    for doubt in _doubts(readings, halves, of_solver, judged):
        warn_here(doubt)
    far = np.array([centre, *model.at_each(uncertainty.farthest)])
    low = np.minimum(centre - halves, np.fmin.reduce(far) - of_solver)
    high = np.maximum(centre + halves, np.fmax.reduce(far) + of_solver)
    return _named(readings, np.array([centre, low, high]), plain, warn_here)


def _named(
    readings: _AllOutputs, bands: Array, plain: TaskResult, warn: Callable[[str], None]
) -> Prediction:
    """Return the prediction from `bands`, which has a row for each of the SIDES.

    Where a column and a band would share a name, the column keeps it.
    """
    (values, lows, highs), numbers = zip(*map(readings.apart, bands), strict=True)
    table = {"time": readings.times}
    for column, value, low, high in zip(readings.columns, values, lows, highs, strict=True):
        table[column] = value
        table.setdefault(f"{column}_low", low)
        table.setdefault(f"{column}_high", high)
    pairs = zip(readings.timeless, np.transpose(numbers).tolist(), strict=True)
    peaks, events = {name: dict(zip(SIDES, band, strict=True)) for name, band in pairs}, {}
    for name, time in plain.summary["events"].items():
        band = peaks.pop(name)
        events[name] = dict.fromkeys(SIDES) if time is None else band
        if time is None and band["low"] < readings.times[-1]:
            warn(f"{name} is not reached, but within its band it may be. Its time is left open.")
    return Prediction(table, {"events": events, "peaks": peaks})


def _doubts(
    readings: _AllOutputs, halves: Array, of_solver: Array, judged: Sequence[str]
) -> list[str]:
    """Return warnings of bands that have no end, or that are mostly the solver's error."""
    names = [*readings.columns, *readings.timeless]
    widths, errors = (
        dict(zip(names, np.append(np.fmax.reduce(table, axis=1), numbers), strict=True))
        for table, numbers in map(readings.apart, (halves, of_solver))
    )
    judged = [name for name in names if name in judged]
    doubts = []
    if endless := [name for name in judged if widths[name] == np.inf]:
        doubts.append(
            f"{', '.join(endless)} depends on what the data leave open, so its band has no end."
        )
    if poor := [name for name in judged if errors[name] > MOSTLY_THE_SOLVERS * widths[name]]:
        doubts.append(
            f"the band of {', '.join(poor)} is mostly the solver's own error. Refine the mesh and "
            "the steps, or set accuracy.tolerance."
        )
    return doubts
