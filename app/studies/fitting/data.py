"""All measured curves as one vector, and the weight of each entry."""

import hashlib
from collections.abc import Mapping

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten, suggestion
from app.case.tables.table import Table

# Below these, a curve's own residuals say too little about its noise to weight it by them.
FEWEST_DEGREES_OF_FREEDOM = 5
LEAST_NOISE = 1e-6  # of the curve's size


class Data:
    def __init__(self, curves: Mapping[str, Table]) -> None:
        self.curves = curves
        self.measured = np.concatenate([table.values for table in curves.values()])
        self.times = np.unique(np.concatenate([table.times for table in curves.values()]))
        ends = np.cumsum([len(table.times) for table in curves.values()]).tolist()
        self.parts = dict(zip(curves, map(slice, [0, *ends], ends), strict=False))
        self.has_sd = any(table.sd is not None for table in curves.values())

    def predicted(self, samples: Mapping[str, Array]) -> Array:
        """From a run's samples at `times`."""
        return np.concatenate(
            [samples[c][np.searchsorted(self.times, t.times)] for c, t in self.curves.items()]
        )

    def refuse_other_columns(self, columns: list[str]) -> None:
        known = [column for column in columns if column not in ("step", "time")]
        for column in self.curves:
            if column not in known:
                hint = suggestion(
                    f"probe_{column}" if f"probe_{column}" in known else column, known
                )
                raise InputError(
                    f"fit.data.{shorten(column)}: the series has no such column.{hint} "
                    f"It has: {shorten(', '.join(known), 400)}."
                )

    def first_gap(self, predicted: Array) -> str:
        """Says where the model has no finite value."""
        for column, table in self.curves.items():
            for time in table.times[~np.isfinite(predicted[self.parts[column]])]:
                return f"{column} is not finite at t = {time:g}."
        return "The model is too far from the data."

    def digest(self) -> dict[str, str]:
        """The same for the same measurements, however their files are spelt."""
        digests = {}
        for column, table in self.curves.items():
            arrays = (array for array in (table.times, table.values, table.sd) if array is not None)
            digests[column] = hashlib.sha256(b"".join(map(bytes, arrays))).hexdigest()
        return digests

    def size(self, column: str) -> float:
        values = self.curves[column].values
        return float(np.ptp(values) or np.abs(values).max() or 1)

    def first_noise(self) -> Array:
        """Before anything is fitted, a curve without `sd` is taken to be good to a hundredth."""
        return np.concatenate(
            [
                np.full(len(table.times), self.size(column) / 100) if table.sd is None else table.sd
                for column, table in self.curves.items()
            ]
        )

    def noise(self, residuals: Array, leverages: Array) -> Array:
        """Each curve without `sd` gets the scatter of its own residuals, so units do not matter.

        The leverages count how many of a curve's points the fit has used up.
        """
        noise = self.first_noise()
        unweighted = [column for column, table in self.curves.items() if table.sd is None]
        freedom = {c: float(np.sum(1 - leverages[self.parts[c]])) for c in unweighted}
        if min(freedom.values(), default=0) < FEWEST_DEGREES_OF_FREEDOM:
            return noise
        for column in unweighted:
            part = self.parts[column]
            scatter = np.sqrt(np.sum(residuals[part] ** 2) / freedom[column])
            noise[part] = max(scatter, LEAST_NOISE * self.size(column))
        return noise
