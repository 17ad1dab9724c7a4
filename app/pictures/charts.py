"""The series of a run, a panel for each kind of quantity."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from app.base.arrays import Array, Record
from app.outputs.kinds import ERRORS, L2_NORM, PROBE
from app.pictures.figures import finished, grid_for, new_figure, powers_of_ten, require_scale
from app.pictures.labels import Labels, TimeAxis, with_unit
from app.pictures.panels import Panel, panels_for, panels_of
from app.pictures.spikes import after_the_start, cut_off_spikes, flattens, without_spikes

MOST_CURVES, MOST_EVENTS, MOST_PANELS = 10, 10, 29
TIME_DECADES, VALUE_DECADES = 6, 8  # the most that a logarithmic axis spans
SPREAD_SAMPLES = 1000  # samples whose times differ by this factor ask for logarithmic time
_DASHES = ("-", "--", "-.", ":")  # symmetric problems have curves that coincide

type Table = Mapping[str, Array]
FLAT = 0.05  # of a curve's height: below this, a linear axis shows little
# Over [T/4, T/2], the logarithm of a power falls as much as over [T/2, T], and that of an
# exponential half as much. This lies between the two.
POWER_LIKE = 0.75
NOTICEABLE = 0.05  # of a curve's range


@dataclass(frozen=True)
class Marks:
    """Marks are what is known of a run beside its series."""

    samples: Table = field(default_factory=dict)
    estimates: Table = field(default_factory=dict)
    events: Mapping[str, float | None] = field(default_factory=dict)
    status: str = "finished"
    measure: float = 1.0  # of the body

    @classmethod
    def of(cls, samples: Table, estimates: Table, summary: Record) -> "Marks":
        """Return the marks of a run with these tables and this summary."""
        events, status = summary.get("events") or {}, summary.get("status", "finished")
        return cls(samples, estimates, events, status, summary.get("measure", 1.0))


@dataclass(frozen=True)
class Chart:
    """A chart draws a series, on axes that suit how it starts and decays."""

    series: dict[str, Array]
    labels: Labels = field(default_factory=Labels)
    marks: Marks = field(default_factory=Marks)
    time_scale: str = "auto"
    value_scale: str = "auto"

    @property
    def time(self) -> Array:
        """Return the times of the rows, in the case's own unit."""
        return self.series["time"]

    def figure(self, columns: Sequence[str] | None = None) -> Any:
        """Return a figure of these columns; or of all, with the steps' sizes in a last panel."""
        require_scale("time_axis", self.time_scale)
        require_scale("value_axis", self.value_scale)
        if columns is None:
            panels = panels_for(self.series, self.labels, self.marks.measure)
        else:
            panels = panels_of(columns, self.series, self.labels)
        shown = panels[:MOST_PANELS]
        count = len(shown) + (columns is None)
        rows, across = grid_for(count)
        figure = new_figure(max(4 * across, 6), max(3.1 * rows, 3.8))
        for place, panel in enumerate(shown, 1):
            self._draw(figure.add_subplot(rows, across, place), panel)
        if columns is None:
            self._draw_step_sizes(figure.add_subplot(rows, across, count))
        notes = []
        if self.marks.status != "finished":
            notes.append(
                f"The run has not finished: it reached {self.labels.moment(self.time[-1])}."
            )
        if len(panels) > len(shown):
            notes.append(f"The first {len(shown)} of {len(panels)} panels.")
        if notes:
            figure.suptitle(" ".join(notes))
        return finished(figure)

    @cached_property
    def _time_axis(self) -> TimeAxis:
        """Return the axis of time, which has no dates if it is logarithmic."""
        labels = replace(self.labels, calendar=None) if self._first_time else self.labels
        return labels.time_axis(self.time[-1])

    def _draw(self, axes: Any, panel: Panel) -> None:
        columns = list(panel.legend)[:MOST_CURVES]
        curves = np.array([self.series[column] for column in columns])
        curves[~np.isfinite(curves)] = np.nan
        errors = self.labels.output(columns[0]).kind in ERRORS
        log_value, since = self._log_values(curves, errors), self._first_time
        notes = []
        for number, (column, values) in enumerate(zip(columns, curves, strict=True)):
            sign = -1 if log_value and values[-1] < 0 else 1
            label = panel.legend[column] if sign > 0 else f"−{panel.legend[column] or 'value'}"
            style = _DASHES[number % len(_DASHES)]
            (line,) = axes.plot(self._time_axis(self.time), sign * values, style, label=label)
            if self._draw_errors(axes, column, sign, line.get_color()):
                notes = ["bars: estimated error"]
        axes.set(ylabel=panel.title)
        powers_of_ten(axes)
        self._time_axis.label(axes)
        if since:
            axes.set_xscale("log", nonpositive="mask")
            axes.set_xlim(self._time_axis(since), self._time_axis(1.3 * self.time[-1]))
        if log_value:
            _scale_values(axes, self.time, np.abs(curves), since)
        elif cut_off_spikes(axes, self.time, curves, since):
            notes.append("spikes are cut off")
        axes.set_title("; ".join(notes), fontsize="small", loc="right")
        self._draw_events(axes, since)
        if axes.get_legend_handles_labels()[0]:
            total = len(panel.legend)
            more = f"first {MOST_CURVES} of {total}" if total > MOST_CURVES else None
            axes.legend(fontsize="small", title=more)

    def _log_values(self, curves: Array, errors: bool) -> bool:
        """Tell whether a panel's values get a logarithmic axis.

        By default errors do, and so do curves that all have tails in what is shown of them. Those
        that stay at 0 have no say.
        """
        shown = (self.time > 0) & (self.time >= self._first_time)
        alive = [values for values in curves[:, shown] if np.nan_to_num(values).any()]
        if not alive or self.value_scale != "auto":
            return bool(alive) and self.value_scale == "log"
        calm = without_spikes(self.time, curves, self._first_time)
        if flattens(curves[:, shown], calm[shown]):
            shown = calm
            alive = [values for values in curves[:, shown] if np.nan_to_num(values).any()]
        return errors or all(_has_tail(self.time[shown], values) for values in alive)

    def _measures_of_u(self) -> list[Array]:
        kinds = L2_NORM, PROBE
        return [v for name, v in self.series.items() if self.labels.output(name).kind in kinds]

    def _log_time(self) -> bool:
        """Tell whether time gets a logarithmic axis.

        By default it does if u falls like a power, in its norm or at a probe, or if the samples
        span decades.
        """
        if self.time_scale != "auto" or self.labels.time_axis(self.time[-1]).has_dates:
            return self.time_scale == "log"
        sampled = [time for time in self.marks.samples.get("time", ()) if time > 0]
        spread = bool(sampled) and max(sampled) >= SPREAD_SAMPLES * min(sampled)
        return spread or any(_has_power_tail(self.time, values) for values in self._measures_of_u())

    @cached_property
    def _first_time(self) -> float:
        """Return where logarithmic time begins, before all samples and events; or else 0."""
        end = self.time[-1]
        if end <= 0 or not self._log_time():
            return 0.0
        marked = [*self.marks.samples.get("time", ()), *self.marks.events.values()]
        moves = min((_onset(self.time, values) for values in self._measures_of_u()), default=0)
        earliest = max(end / 10**TIME_DECADES, moves / 10)
        wanted = min([earliest, *(time / 2 for time in marked if time)])
        return float(min(max(wanted, self.time[self.time > 0][0]), end / 10))

    def _draw_errors(self, axes: Any, column: str, sign: int, colour: str) -> bool:
        """Draw a column's estimated errors as bars, and tell whether it has any."""
        estimates, samples = self.marks.estimates, self.marks.samples
        if not np.isfinite(estimates.get(column, np.nan)).any():
            return False
        times = estimates["time"]
        sampled = (
            dict(zip(samples["time"], samples[column], strict=True)) if column in samples else {}
        )
        between = np.interp(times, self.time, self.series[column])
        values = np.array([sampled.get(t, value) for t, value in zip(times, between, strict=True)])
        style = {"fmt": ".", "markersize": 3, "capsize": 3, "elinewidth": 1, "color": colour}
        axes.errorbar(self._time_axis(times), sign * values, np.abs(estimates[column]), **style)
        return True

    def _draw_events(self, axes: Any, since: float) -> None:
        found = [(name, time) for name, time in self.marks.events.items() if time is not None]
        for name, time in found[:MOST_EVENTS]:
            place = self._time_axis(max(time, since))
            below = _runs_high(axes, place)
            axes.axvline(place, color="0.4", linewidth=0.8, linestyle=":")
            axes.annotate(
                f"{self.labels.name(name)} = {self.labels.when(time)}",
                (place, 0.02 if below else 0.98),
                xycoords=("data", "axes fraction"),
                xytext=(2, 0),
                textcoords="offset points",
                rotation=90,
                va="bottom" if below else "top",
                fontsize="x-small",
                color="0.3",
                in_layout=False,
            )

    def _draw_step_sizes(self, axes: Any) -> None:
        lengths = np.diff(self.time) / self.labels.clock(self.time[-1]).length
        axes.plot(np.arange(1, len(self.time)), lengths, ".", markersize=3)
        axes.locator_params(axis="x", integer=True, nbins=6)
        if lengths.any():
            axes.set_yscale("log", nonpositive="mask")
            if lengths.max() < 10 * lengths[lengths > 0].min():  # else round-off fills the axis
                axes.set_ylim(lengths.max() / 20, lengths.max() * 5)
        unit = self.labels.clock(self.time[-1]).unit
        axes.set(xlabel="step", ylabel=with_unit("step size", unit))


def _runs_high(axes: Any, place: float) -> bool:
    """Tell whether the panel's first curve is in its upper half at this place."""
    low, high = axes.get_ylim()
    middle = math.sqrt(low * high) if axes.get_yscale() == "log" else (low + high) / 2
    return bool(np.interp(place, *axes.lines[0].get_data()) > middle)


def _scale_values(axes: Any, time: Array, sizes: Array, since: float) -> None:
    """Make the axis logarithmic, down to the tails' ends but not to a front's round-off."""
    greatest = np.nanmax(sizes[:, time >= since], initial=0) or np.nanmax(sizes)
    later = sizes[:, after_the_start(time)]
    peaks = np.nan_to_num(later).argmax(axis=1)
    peaks[peaks == later.shape[1] - 1] = 0  # a curve that rises to the end is shown whole
    ends = np.concatenate([values[peak:] for values, peak in zip(later, peaks, strict=True)])
    least = min(ends[ends > 0].min(initial=greatest), greatest / 10)
    axes.set_yscale("log", nonpositive="mask")
    axes.set_ylim(max(least / 3, greatest / 10**VALUE_DECADES), 2 * greatest)


def _onset(time: Array, values: Array) -> float:
    """Return when a curve has first moved noticeably from its initial value."""
    moved = np.abs(values - values[0]) > NOTICEABLE * np.ptp(values)
    return float(time[moved][0] if moved.any() else time[-1])


def _has_tail(time: Array, values: Array) -> bool:
    """Tell whether a curve keeps its sign after its peak, and is small and falls after T/2."""
    if len(values) < 2 or not np.isfinite(values).all():
        return False
    sizes = np.abs(values)
    signs = np.sign(values[sizes.argmax() :])
    small = sizes[time >= time[-1] / 2].max() < FLAT * sizes.max()
    falls = sizes[-1] < np.interp(time[-1] / 2, time, sizes)
    return bool(small and falls and (signs == signs[0]).all())


def _has_power_tail(time: Array, values: Array) -> bool:
    """Tell whether a curve has a tail that falls like a power, and not like an exponential."""
    if not _has_tail(time, values):
        return False
    sizes = np.interp(time[-1] * np.array([0.25, 0.5, 1]), time, np.abs(values))
    with np.errstate(all="ignore"):
        earlier, later = -np.diff(np.log(sizes))
    return bool(earlier > POWER_LIKE * later)
