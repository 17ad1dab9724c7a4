"""The picture of a fit: each curve with its residuals, and the prediction with its band."""

import math
from typing import Any

import numpy as np

from app.base.arrays import Array, Record
from app.outputs.kinds import PEAK_TIME
from app.pictures.figures import finished, grid_for, new_figure, powers_of_ten
from app.pictures.labels import Labels, drawable, readable
from app.pictures.spikes import cut_off_spikes
from app.studies.fitting.measurements import Curve, Targets
from app.studies.fitting.request import FitRequest
from app.studies.fitting.result import Findings

MOST_PANELS, MOST_PREDICTED = 24, 3
CROWDED = 10  # on a linear axis, half of such points would lie in the first tenth
FLATTENING = 3  # a curve whose range is so many times that of the data
_MARKS = {"fmt": "o", "markersize": 3.5, "color": "0.2", "elinewidth": 0.7}


def draw_fit(request: FitRequest, found: Findings) -> Any:
    """Return the figure of a fit, or that of a design."""
    data, is_a_design = request.data, isinstance(request.data, Targets)
    labels = Labels.of(request.case)
    curves = list(data.curves.items())[:MOST_PANELS]
    wanted = [curve.column for curve in data.curves.values()] + request.case.output.own_names
    predicted = [c for c in dict.fromkeys(wanted) if c in found.prediction][:MOST_PREDICTED]
    down, across = grid_for(len(curves) + len(predicted))
    figure = new_figure(max(4.8 * across, 7), (4 if is_a_design else 5) * down)
    grid = figure.add_gridspec(down, across)
    for place, (label, curve) in enumerate(curves):
        series = found.runs[curve.experiment.name].series
        own = Labels.of(curve.experiment.case, [] if is_a_design else [request.tables[label]])
        if is_a_design:
            _draw_target(figure.add_subplot(grid[place]), own, curve, series)
            continue
        upper, lower = grid[place].subgridspec(2, 1, height_ratios=[3, 1.2]).subplots(sharex=True)
        _draw_curve(upper, lower, own, curve, series, found.fitted[data.parts[label]])
    last = max(curve.times[-1] for curve in data.curves.values())
    for place, column in enumerate(predicted, len(curves)):
        assert request.prediction
        own = Labels.of(request.prediction.case, request.tables.values())
        _draw_band(figure.add_subplot(grid[place]), own, column, found.prediction, last)
    figure.suptitle(_caption(found.report, labels), fontsize="medium", wrap=True)
    return finished(figure)


def _draw_curve(
    upper: Any, lower: Any, labels: Labels, curve: Curve, series: dict[str, Array], fitted: Array
) -> None:
    times, time = curve.times, series["time"]
    is_crowded = times[0] > 0 and np.median(times) < times[-1] / CROWDED
    axis = labels.time_axis(times[-1])
    logarithmic = is_crowded and not axis.has_dates
    shown = time >= (times[0] / 2 if logarithmic else 0)
    upper.errorbar(axis(times), curve.values, curve.sd, label="data", **_MARKS)
    upper.plot(axis(time[shown]), series[curve.column][shown], color="C3", label="fit")
    _keep_in_view(upper, np.append(curve.values, fitted), series[curve.column][shown])
    lower.errorbar(axis(times), curve.values - fitted, curve.sd, **_MARKS)
    lower.axhline(0, color="C3", linewidth=1)
    upper.set(ylabel=labels.axis(curve.column), title=drawable(curve.experiment.name))
    upper.legend(frameon=False)
    lower.set(ylabel="data − fit")
    powers_of_ten(upper)
    powers_of_ten(lower)
    axis.label(lower)
    if logarithmic:
        upper.set_xscale("log")


def _keep_in_view(axes: Any, compared: Array, curve: Array) -> None:
    """Fit the axes to the data, if the curve would flatten them, as an infinite inflow does."""
    low, high = compared.min(), compared.max()
    if np.nanmax(curve) - np.nanmin(curve) > FLATTENING * (high - low) > 0:
        axes.set_ylim(low - (high - low) / 4, high + (high - low) / 4)


def _draw_band(
    axes: Any, labels: Labels, column: str, table: dict[str, Array], last: float
) -> None:
    """Draw a predicted column with its band, in the unit that suits the data's `last` time."""
    time, (value, low, high) = table["time"], (table[column + s] for s in ("", "_low", "_high"))
    axes.set(ylabel=labels.axis(column), title="prediction")
    if time[-1] == math.inf:
        axes.errorbar(["steady state"], value, high - value, capsize=4, **_MARKS)
        return
    axis = labels.time_axis(last)
    axes.fill_between(axis(time), low, high, color="C0", alpha=0.3, linewidth=0, label="95 % band")
    axes.plot(axis(time), value, color="C0", linewidth=1)
    cut_off_spikes(axes, time, value[None])
    axes.legend(frameon=False)
    powers_of_ten(axes)
    axis.label(axes)


def _draw_target(axes: Any, labels: Labels, target: Curve, series: dict[str, Array]) -> None:
    """Draw a target with its column. An event has the columns that its formula reads."""
    case, name, (wanted,) = target.experiment.case, target.column, target.values
    output, time = labels.output(name), series["time"]
    is_a_time = name in case.output.events or output.kind == PEAK_TIME
    if name in case.output.events:
        columns = sorted({s.name for s in case.output.events[name].expr.free_symbols} & {*series})
    else:
        columns = [name if name in series else str(output.subject)]
    axis = labels.time_axis(case.time.end)
    for column in columns:
        if case.time.is_steady:
            axes.plot(["steady state"], series[column], "o")
        else:
            label = labels.axis(column) if len(columns) > 1 else ""
            axes.plot(axis(time), series[column], label=label)
    style = {"color": "0.3", "linestyle": ":"}
    if is_a_time:
        axes.axvline(axis(wanted), label=f"{labels.name(name)} = {labels.when(wanted)}", **style)
    else:
        axes.axhline(wanted, label=f"{labels.name(name)} = {readable(wanted)}", **style)
    axes.set(ylabel=labels.axis(columns[0]) if len(columns) == 1 else "")
    axes.set(title=drawable(target.experiment.name))
    axes.legend(frameon=False)
    if not case.time.is_steady:
        powers_of_ten(axes)
        axis.label(axes)


def _caption(report: Record, labels: Labels) -> str:
    """Return the values with their errors, and a note of warnings, as a picture travels alone."""
    parts = []
    for name, value in report["values"].items():
        error = report["errors"][name]
        spread = f"± {readable(error, 2)}" if math.isfinite(error) else "(undetermined)"
        digits = 6 if "target" in report else 4
        parts.append(
            f"{labels.name(name)} = {readable(value, digits)} {spread}".replace(" ", "\xa0")
        )
    return ",  ".join(parts) + ("\nThe fit has warnings" if report["warnings"] else "")
