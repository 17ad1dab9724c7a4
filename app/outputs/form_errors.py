"""The errors in time of a form's columns, read off the pass that chose the steps."""

import numpy as np

from app.base.arrays import Array, Record
from app.outputs.filling import times_within
from app.outputs.form_series import FormColumns
from app.stepping.radau.stages import Stages
from app.stepping.radau.stepper import OF_A_COMPANION


class FormErrors:
    """This is the `Witness` of a form's passes. It reads them at the samples and at the end.

    Two passes may cross where both are wrong, so the greatest gap in the whole step counts. After
    the columns' errors come those of each field, in L².
    """

    def __init__(self, columns: FormColumns, times: Array, unseen: float) -> None:
        """Count the share `unseen` of each value as wrong in both passes alike."""
        self.columns, self.times, self._unseen = columns, times, unseen
        self.begin()

    def begin(self) -> None:
        """Forget the last pass."""
        width, fields = len(self.columns.names), len(self.columns.model.fields)
        self.values = np.full((len(self.times), width), np.nan)
        self.errors = np.full((len(self.times), width + fields), np.nan)
        if self.times[0] == 0:
            self.values[0], self.errors[0] = self.columns.at_the_start(), 0

    def places(self, step: Stages) -> Array:
        """Return the θ of the times that this step holds."""
        return step.interval.shares_until(times_within(self.times, step.interval))

    def read(self, step: Stages, thetas: Array, u: Array, truth: Array) -> None:
        """Compare the two passes, if this step holds any of the times."""
        if not len(held := times_within(self.times, step.interval)):
            return
        columns, instants = self.columns, step.interval.at_each(thetas)
        values, truths = columns(u, instants), columns(truth, instants)
        with np.errstate(invalid="ignore"):
            gaps = np.hstack([np.abs(values - truths), columns.norms(u - truth)])
        sizes = np.hstack([np.abs(values), columns.norms(u)])
        errors = np.fmax.reduce(OF_A_COMPANION * gaps + self._unseen * sizes)
        rows = np.searchsorted(self.times, held)
        self.values[rows] = values[np.searchsorted(thetas, self.places(step))]
        self.errors[rows] = errors

    def table(self) -> dict[str, Array]:
        """Return the columns of estimates.csv. A field's has its name, unless a quantity has."""
        names, fields = self.columns.names, [field.name for field in self.columns.model.fields]
        own, of_fields = np.split(self.errors.T, [len(names)])
        table = {"time": self.times} | dict(zip(names, own, strict=True))
        return table | {n: e for n, e in zip(fields, of_fields, strict=True) if n not in table}

    def snapshot(self) -> Record:
        """Return what a checkpoint must hold."""
        return {"times": self.times, "values": self.values, "errors": self.errors}

    def restore(self, record: Record) -> bool:
        """Take up a snapshot and return True, unless it is for other times."""
        if fits := np.array_equal(record["times"], self.times):
            self.values, self.errors = record["values"], record["errors"]
        return fits
