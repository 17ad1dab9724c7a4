"""What [fit] asks for, checked as a whole, with all measured curves as one weighted vector."""

import hashlib
from collections.abc import Iterator, Mapping

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import InputError, shorten, suggestion
from app.case.load import make_case, stated
from app.case.schema import Case
from app.case.studies import Unknown, measured_curves, unknowns
from app.case.tables.table import Table
from app.outputs.kinds import PROBE, Output
from app.studies.study_files import problem_of

# Below these, a curve's own residuals say too little about its noise to weight it by them.
FEWEST_DEGREES_OF_FREEDOM = 5
LEAST_NOISE = 1e-6  # of the curve's size


class Measurements:
    """Measurements join all curves into one vector, of which each column has a part."""

    def __init__(self, curves: Mapping[str, Table]) -> None:
        self.curves = curves
        self.measured = np.concatenate([table.values for table in curves.values()])
        self.times = np.unique(np.concatenate([table.times for table in curves.values()]))
        ends = np.cumsum([len(table.times) for table in curves.values()]).tolist()
        self.parts = dict(zip(curves, map(slice, [0, *ends], ends), strict=False))
        self.has_sd = any(table.sd is not None for table in curves.values())

    def predicted(self, samples: Mapping[str, Array]) -> Array:
        """Return the model's counterpart of `measured`, from a run's samples at `times`."""
        return np.concatenate(
            [samples[c][np.searchsorted(self.times, t.times)] for c, t in self.curves.items()]
        )

    def refuse_other_columns(self, columns: list[str]) -> None:
        """Refuse a curve that is not for one of these columns of the series."""
        known = [column for column in columns if column not in ("step", "time")]
        for column in self.curves:
            if column not in known:
                probe = Output(PROBE, column).name
                hint = suggestion(probe if probe in known else column, known)
                raise InputError(
                    f"fit.data.{shorten(column)}: the series has no such column.{hint} "
                    f"It has: {shorten(', '.join(known), 400)}."
                )

    def first_gap(self, predicted: Array) -> str:
        """Return a sentence on where the model has no finite value."""
        for column, table in self.curves.items():
            for time in table.times[~np.isfinite(predicted[self.parts[column]])]:
                return f"{column} is not finite at t = {time:g}."
        return "The model is too far from the data."

    def digest(self) -> dict[str, str]:
        """Return a hash of each curve's numbers, however its file is spelt."""
        digests = {}
        for column, table in self.curves.items():
            arrays = (array for array in (table.times, table.values, table.sd) if array is not None)
            digests[column] = hashlib.sha256(b"".join(map(bytes, arrays))).hexdigest()
        return digests

    def size(self, column: str) -> float:
        """Return a curve's range, or another positive scale if it is flat."""
        values = self.curves[column].values
        return float(np.ptp(values) or np.abs(values).max() or 1)

    def first_noise(self) -> Array:
        """Return each point's noise before the fit: its `sd`, or a hundredth of its curve."""
        return np.concatenate(
            [
                np.full(len(table.times), self.size(column) / 100) if table.sd is None else table.sd
                for column, table in self.curves.items()
            ]
        )

    def noise(self, residuals: Array, leverages: Array) -> Array:
        """Return each point's `sd`, or else its curve's scatter, so that units do not matter.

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


class FitRequest:
    """A request has the unknowns, the data, and a case that lasts until the last of those."""

    def __init__(self, given: Case) -> None:
        if not given.fit:
            raise InputError("the case has no [fit], with its keys vary and data.")
        self.unknowns: list[Unknown] = unknowns(given)
        self.start = {unknown.name: unknown.start for unknown in self.unknowns}
        self.data = Measurements(measured_curves(given))
        self.notices = list(self._notices())
        points = sum(len(np.unique(table.times)) for table in self.data.curves.values())
        if points < len(self.start) or len(self.data.measured) <= len(self.start):
            raise InputError(
                f"fit: {len(self.data.measured)} measurements at {points} times are too few for "
                f"{len(self.start)} unknowns."
            )
        self.case = self._long_enough(given, float(self.data.times[-1]))

    def describe(self) -> Iterator[tuple[str, str]]:
        """Yield a line for each unknown and each curve."""
        for each in self.unknowns:
            yield "Vary", f"{each.name} from {each.start:g}, within {each.low:g} to {each.high:g}"
        for column, table in self.data.curves.items():
            weights = "" if table.sd is None else f"; sd {table.sd.min():g} to {table.sd.max():g}"
            yield "Data", f"{shorten(column)}: {table}{weights}"

    def problem(self) -> Record:
        """Return what a resumed fit must share with the first."""
        bounds = [(each.name, each.low, each.high) for each in self.unknowns]
        return problem_of(self.case) | {"fit.vary": bounds, "fit.data": self.data.digest()}

    def _notices(self) -> Iterator[str]:
        for column, table in self.data.curves.items():
            yield from (f"fit.data.{column}: {notice}" for notice in table.notices)
            if table.unused_sd:
                yield (
                    f"fit.data.{column}: all points weigh alike. If {table.unused_sd} holds "
                    "standard deviations, name it with `sd`."
                )

    def _long_enough(self, given: Case, last: float) -> Case:
        if "time.end" in self.start:
            raise InputError("fit.vary.time.end: no measurement depends on when the run ends.")
        if given.time.is_steady:
            raise InputError('time.end: a fit needs curves in time, and "steady" gives none.')
        if isinstance(given.time.grid, tuple):
            if last > given.time.end:
                raise InputError(f"time.grid ends at {given.time.end:g}, and the data at {last:g}.")
            return given
        typed = stated(given, "time.end")
        has_end = typed is not None
        if has_end and last > given.time.end:
            self.notices.append(
                f"time.end is raised from {given.time.end:g} to {last:g}, for the data."
            )
        asked = [*given.output.samples, *(given.output.times or ())]
        wanted = max(last, *asked, given.time.end if has_end else 0)
        end = f"max({typed}, {wanted:.17g})" if isinstance(typed, str) else wanted
        return make_case(given, {"time.end": end}) if wanted != given.time.end else given
