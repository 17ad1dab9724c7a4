"""All measured curves as one weighted vector; or, in their place, the targets of a design."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple, override

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten, suggestion
from app.outputs.kinds import PROBE, Output
from app.studies.fitting.experiments import Experiment
from app.studies.runner import TaskResult

# Below these, a curve's own residuals say too little about its noise to weight it by them.
FEWEST_DEGREES_OF_FREEDOM = 5
LEAST_NOISE = 1e-6  # of the curve's size
FIRST_NOISE = 0.01  # of it, before there are residuals
OF_A_TARGET = 1e-4  # the noise that a target is given, as a share of it


class Curve(NamedTuple):
    """A curve is compared with a column of an experiment's series."""

    experiment: Experiment
    column: str
    times: Array
    values: Array
    sd: Array | None


class Measurements:
    """Measurements join all curves into one vector, of which each has a part under its label.

    Those without `sd` share one level of noise if their weights are `equal`.
    """

    key = "data"  # of [fit]
    takes_timeless = False  # events and peaks

    def __init__(self, curves: Sequence[Curve], equal: bool = False) -> None:
        self.curves = {curve.experiment.label(curve.column): curve for curve in curves}
        self.experiments = list({c.experiment.key: c.experiment for c in curves}.values())
        self.measured = np.concatenate([curve.values for curve in curves])
        ends = np.cumsum([len(curve.times) for curve in curves]).tolist()
        self.parts = dict(zip(self.curves, map(slice, [0, *ends], ends), strict=False))
        self.sizes = {label: _size(curve.values) for label, curve in self.curves.items()}
        self.has_sd, self.equal = any(curve.sd is not None for curve in curves), equal
        each = [np.r_[self.parts[label]] for label, c in self.curves.items() if c.sd is None]
        self.groups = [np.concatenate(each)] if equal and each else each
        """The points of each group have one level of noise, which is not known."""

    def __len__(self) -> int:
        return len(self.measured)

    def columns_of(self, experiment: Experiment) -> list[str]:
        """Return the columns that are compared in this experiment."""
        return [curve.column for curve in self.curves.values() if curve.experiment is experiment]

    def read(self, runs: Sequence[TaskResult]) -> Array:
        """Return the model's counterpart of `measured`, from a run of each experiment."""
        by_key = {each.key: run for each, run in zip(self.experiments, runs, strict=True)}
        curves = self.curves.values()
        return np.concatenate([self._read(curve, by_key[curve.experiment.key]) for curve in curves])

    def _read(self, curve: Curve, run: TaskResult) -> Array:
        return run.samples[curve.column][np.searchsorted(curve.experiment.times, curve.times)]

    def _for_each_point(self, values: Sequence[float]) -> Array:
        return np.repeat(values, [len(curve.times) for curve in self.curves.values()])

    def scales(self, readings: Array) -> Array:
        """Return for each point its curve's size, or the model's if that is greater."""
        parts = self.parts.items()
        return self._for_each_point(
            [max(np.abs(readings[p]).max(), self.sizes[c]) for c, p in parts]
        )

    def refuse_unknown_names(
        self, experiment: Experiment, columns: list[str], timeless: list[str]
    ) -> None:
        """Refuse a curve that is for none of these columns. A target may be `timeless` too."""
        known = [name for name in columns if name not in ("step", "time")]
        known = [*timeless, *known] if self.takes_timeless else known
        for column in self.columns_of(experiment):
            if column not in known:
                probe = Output(PROBE, column).name
                hint = suggestion(probe if probe in known else column, known)
                hint = " It is one number, so give it as a target." if column in timeless else hint
                raise InputError(
                    f"{experiment.key}.{self.key}.{shorten(column)}: the series has no such "
                    f"column.{hint} It has: {shorten(', '.join(known), 400)}."
                )

    def first_gap(self, predicted: Array) -> str:
        """Return a sentence on where the model has no finite value."""
        for label, curve in self.curves.items():
            for time in curve.times[~np.isfinite(predicted[self.parts[label]])]:
                return f"{label} is not finite at t = {time:g}."
        return "The model is too far from the data."

    def digest(self) -> dict[str, str]:
        """Return a hash of each curve's numbers, however its file is spelt."""
        digests = {}
        for label, curve in self.curves.items():
            arrays = (array for array in (curve.times, curve.values, curve.sd) if array is not None)
            digests[label] = hashlib.sha256(b"".join(map(bytes, arrays))).hexdigest()
        return digests

    def _sizes_of_groups(self) -> list[float]:
        sizes = self._for_each_point(list(self.sizes.values()))
        return [float(sizes[group].max()) for group in self.groups]

    def first_noise(self) -> Array:
        """Return each point's noise before the fit: its `sd`, or a share of its group's size."""
        noise = np.concatenate([c.values if c.sd is None else c.sd for c in self.curves.values()])
        for group, size in zip(self.groups, self._sizes_of_groups(), strict=True):
            noise[group] = FIRST_NOISE * size
        return noise

    def _freedoms(self, leverages: Array) -> list[float]:
        """Return each group's degrees of freedom, or an empty list if any has too few.

        The leverages count how many of a group's points the fit has used up.
        """
        freedoms = [float(np.sum(1 - leverages[group])) for group in self.groups]
        return freedoms if min(freedoms, default=0) >= FEWEST_DEGREES_OF_FREEDOM else []

    def noise(self, residuals: Array, leverages: Array) -> Array:
        """Return each point's `sd`, or else its group's scatter, so that units do not matter."""
        noise, freedoms = self.first_noise(), self._freedoms(leverages)
        sizes = self._sizes_of_groups()
        for group, freedom, size in zip(self.groups, freedoms, sizes, strict=False):
            noise[group] = max(np.sqrt(np.sum(residuals[group] ** 2) / freedom), LEAST_NOISE * size)
        return noise

    def widening(self, leverages: Array) -> float:
        """Return Meier's factor on an interval, for weights that are themselves estimated."""
        shares = (leverages[group].sum() / leverages.sum() for group in self.groups)
        pairs = zip(shares, self._freedoms(leverages), strict=False)
        excess = sum(share * (1 - share) / freedom for share, freedom in pairs)
        return float(np.sqrt(1 + 4 * excess))

    def weights(self, leverages: Array) -> str:
        """Name what the points are weighted by: "sd", "equal", "scatter" or "range", or two."""
        is_alone = len(self.groups) == 1 and not self.has_sd
        own = "scatter" if self._freedoms(leverages) else "range"
        own = "equal" if self.equal or is_alone else own
        if not self.groups:
            return "sd"
        return f"sd and {own}" if self.has_sd else own


def _size(values: Array) -> float:
    """Return a curve's range, or another positive scale if it is flat."""
    return float(np.ptp(values) or np.abs(values).max() or 1)


class Targets(Measurements):
    """Each target is a curve of one point: an event's time, a peak, or a column's last value."""

    key, takes_timeless = "target", True

    def __init__(self, targets: Sequence[tuple[Experiment, str, float]]) -> None:
        curves = [
            Curve(experiment, name, np.array([experiment.case.time.end]), np.array([value]), None)
            for experiment, name, value in targets
        ]
        super().__init__(curves)

    @override
    def _read(self, curve: Curve, run: TaskResult) -> Array:
        name = curve.column
        return np.array([run.timeless[name]]) if name in run.timeless else run.series[name][-1:]

    def take_sizes_from(self, readings: Array) -> None:
        """Give each target its own size, or that of its first reading if the target is 0."""
        for label, wanted, reading in zip(self.curves, self.measured, readings, strict=True):
            self.sizes[label] = float(abs(wanted) or abs(np.nan_to_num(reading)) or 1)

    @override
    def first_noise(self) -> Array:
        return OF_A_TARGET * np.array(list(self.sizes.values()))
