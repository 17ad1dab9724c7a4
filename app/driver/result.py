"""A finished run, as a caller gets it: fresh from the solver, or from its directory."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, override

import numpy as np
from dolfinx.fem import Function

from app.base.arrays import Array, is_list
from app.base.errors import InputError
from app.case.keys import locate
from app.case.schema import Case
from app.driver.display import Displayed
from app.driver.fields import Fields, StoredFields
from app.driver.outcome import describe_result
from app.files.stored import has_frames, is_steady, read_series, read_summary, table_if_any
from app.pictures import Scale
from app.runtime.terminal import Line

if TYPE_CHECKING:
    from app.pictures.labels import Labels


class BaseResult(Displayed):
    """This base reads and draws a run. Under MPI, all ranks must ask for a field together."""

    series: dict[str, Array]
    samples: dict[str, Array]
    estimates: dict[str, Array]
    summary: dict[str, Any]

    @abstractmethod
    def _source(self) -> Fields:
        """Return where the fields are found."""

    @abstractmethod
    def _labels(self) -> "Labels":
        """Return what things are called in pictures."""

    def field(self, t: float | None = None) -> Function:
        """Return u at the time t, or at the end, as a new `dolfinx.fem.Function`."""
        return self._source().function(t)

    def at(self, points: Any, t: float | Sequence[float] | None = None) -> Array:
        """Return u at points, at the time t or at the end.

        `points` is one point such as [0.5, 0.2], or has a row for each. In 1D a list of numbers
        will do. A point outside the mesh gets NaN. With a list of times, each has a row.
        """
        if is_list(t) or isinstance(t, range):
            return np.array([self._source().at(points, time) for time in t])  # type: ignore[union-attr]
        return self._source().at(points, t)  # type: ignore[arg-type]

    def table(self) -> Any:
        """Return the series as a pandas `DataFrame`, with the columns of series.csv."""
        import pandas as pd  # slow to import

        return pd.DataFrame(self.series).astype({"step": int})

    def plot(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        time_axis: Scale = "auto",
        value_axis: Scale = "auto",
    ) -> Any:
        """Return a Matplotlib figure of these columns against time, or of all that say something.

        Each axis may be "linear" or "log". `savefig("name.pdf")` writes the figure.
        """
        from app.pictures.charts import Chart, Marks

        if is_steady(self.series):
            raise InputError("a steady state has no curves in time. plot_field() draws it.")
        marks = Marks.of(self.samples, self.estimates, self.summary)
        chosen = [columns] if isinstance(columns, str) else columns
        return Chart(self.series, self._labels(), marks, time_axis, value_axis).figure(chosen)

    def plot_field(
        self,
        t: float | None = None,
        *,
        field: str | None = None,
        line: Any = None,
        x_axis: Scale = "auto",
    ) -> Any:
        """Return a Matplotlib figure of u at the time t, or at the end.

        It has a curve in 1D, a map in 2D, and three planes in 3D. With a `line` of two points, it
        has the profile between them. `field` names one of a form's fields, or "flux".
        """
        from app.pictures.scenes import still

        frames, index = self._source().frames(t, field)
        labels = self._labels().for_field(frames, is_steady(self.series))
        return still(frames, index, labels, line, x_axis)


@dataclass(frozen=True, repr=False)
class Result(BaseResult):
    """A finished run, from `simulate` or `simulate_form`. Every rank has all its numbers.

    u                 the field at the end, as a `dolfinx.fem.Function`
    series, samples   the columns of series.csv and samples.csv, as NumPy arrays by name
    estimates         those of estimates.csv. It is empty if no estimate was made
    summary           as in summary.json. Read its "warnings"

    `field(t)` and `at(points, t)` give u at any time, `table()` the series as a DataFrame, and
    `plot()` and `plot_field(t)` figures.
    """

    u: Function
    series: dict[str, Array]
    samples: dict[str, Array]
    summary: dict[str, Any]
    estimates: dict[str, Array] = field(default_factory=dict)
    _fields: Fields | None = field(default=None, compare=False)
    _case: Case | None = field(default=None, compare=False)

    @override
    def _source(self) -> Fields:
        assert self._fields
        return self._fields

    @override
    def _labels(self) -> "Labels":
        from app.pictures.labels import Labels

        if self._case:
            return Labels.of(self._case)
        return Labels(own_names=list(self.summary["final"]["quantities"]))

    @override
    def _shown(self) -> tuple[list[Line], list[str]]:
        return list(describe_result(self.summary, self._case)), self.summary["warnings"]


class StoredResult(BaseResult):
    """A stored run has what a `Result` has, with its fields at the times of its frames."""

    def __init__(self, directory: Path) -> None:
        self.directory, self.series = directory, read_series(directory)
        self.samples = table_if_any(directory / "samples.csv")
        self.estimates = table_if_any(directory / "estimates.csv")
        self.summary = read_summary(directory)
        self._fields = StoredFields(directory, is_steady(self.series))

    @cached_property
    def u(self) -> Function:
        """Return the field in the last frame."""
        return self.field()

    @property
    def times(self) -> list[float]:
        """Return the times of the frames."""
        return self._fields.frames(None, None)[0].times if has_frames(self.directory) else []

    @override
    def _source(self) -> Fields:
        return self._fields

    @override
    def _labels(self) -> "Labels":
        from app.pictures.given import read_labels

        return read_labels(self.directory, self.summary, list(self.series))

    @override
    def _shown(self) -> tuple[list[Line], list[str]]:
        time, summary = self.series["time"], self.summary
        lines = [
            ("Directory", str(self.directory)),
            ("Status", f"{summary.get('status', 'unknown')}, at t = {time[-1]:g}"),
            ("Stored", f"{len(time):,} rows and {len(self.times):,} frames"),
            ("Columns", ", ".join(self.series)),
        ]
        return lines, [*filter(None, [summary.get("message")]), *summary.get("warnings", [])]


def open_results(directory: str | Path) -> StoredResult:
    """Open the directory of a run, to read it as a `Result`.

        run = app.open_results("results")
        run.plot(), run.at([0.5, 0.5], t=run.times[3])

    Its fields are known at the `times` of its frames, and are linear between their nodes.
    """
    return StoredResult(locate(directory, Path.cwd()))
