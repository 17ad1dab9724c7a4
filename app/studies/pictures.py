"""The pictures of studies: the curves of a sweep, and orders."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.lines import Line2D

from app.base.arrays import Array
from app.case.schema import Case
from app.outputs.kinds import PEAK
from app.pictures.figures import finished, grid_for, new_figure, powers_of_ten, save
from app.pictures.labels import Labels, readable, with_unit
from app.studies.convergence.orders import REFINEMENTS, RefinementStudy

MOST_PANELS = 4  # of columns, and again of events
MOST_COLOURS = 12
DASHES: tuple[Any, ...] = ("-", "--", ":", "-.")
WIDE_RANGE = 100  # values that span this factor get a logarithmic axis
ABOVE = 1.5  # the lines of reference start this far above the first error
STEEPEST = 6  # of their slopes
_NORMS = {"l2": r"$\|u - u_h\|$", "h1": r"$\|\nabla(u - u_h)\|$", "max": r"$\|u - u_h\|_\infty$"}


def draw_sweep(
    case: Case,
    values: Mapping[str, list[float]],
    series: Sequence[dict[str, Array]],
    columns: list[str],
    events: Mapping[str, Array],
) -> Any:
    """Return a figure. The name with the most values has the colours, and the others the dashes."""
    labels, family = Labels.of(case), _Family(values)
    runs = {index: run for index in family.styles if (run := series[index])}
    columns, timed = columns[:MOST_PANELS], list(events)[:MOST_PANELS]
    if case.time.is_steady:
        return finished(_steady_states(labels, family, series, columns))
    count = len(columns) + len(timed)
    down, across = grid_for(count)
    figure = new_figure(4.2 * across + 2.2, max(3.2 * down, 4.2))
    panels = (figure.add_subplot(down, across, place + 1) for place in range(count))
    end = max((run["time"][-1] for run in runs.values()), default=case.time.end)
    clock, axis = labels.clock(end), labels.time_axis(end)
    for column, axes in zip(columns, panels, strict=False):
        for index, run in runs.items():
            axes.plot(axis(run["time"]), run[column], **family.styles[index])
        axes.set(ylabel=labels.axis(column))
        powers_of_ten(axes)
        axis.label(axes)
    for event, axes in zip(timed, panels, strict=False):
        is_a_time = event in case.output.events or labels.output(event).kind != PEAK
        _draw_against_values(axes, family, events[event] / (clock.length if is_a_time else 1))
        unit = clock.unit if is_a_time else labels.unit(str(labels.output(event).subject))
        axes.set(xlabel=labels.axis(family.name), ylabel=with_unit(labels.name(event), unit))
    shown = f"{len(runs)} of {len(series):,} runs" if len(runs) < len(series) else None
    handles = family.legend(labels)
    figure.legend(handles=handles, loc="outside right upper", title=shown, frameon=False)
    return finished(figure)


def _steady_states(
    labels: Labels, family: "_Family", series: Sequence[dict[str, Array]], columns: list[str]
) -> Any:
    """Return a figure of each run's one value against what is swept."""
    figure = new_figure(4.2 * len(columns) + 2.2, 4.2)
    for place, column in enumerate(columns, 1):
        axes = figure.add_subplot(1, len(columns), place)
        finals = np.array(
            [run[column][-1] if run and len(run[column]) else np.nan for run in series]
        )
        _draw_against_values(axes, family, finals)
        axes.set(xlabel=labels.axis(family.name), ylabel=labels.axis(column))
    if dashed := family.dash_legend(labels):
        figure.legend(handles=dashed, loc="outside right upper", frameon=False)
    return figure


class _Family:
    """A family has the runs that are drawn: evenly spread ones, if there are too many."""

    def __init__(self, values: Mapping[str, list[float]]) -> None:
        self.name = max(values, key=lambda name: len(values[name]))
        self.values = values[self.name]
        self._others = {name: listed for name, listed in values.items() if name != self.name}
        shape = [len(listed) for listed in values.values()]
        runs = np.arange(math.prod(shape)).reshape(shape)
        runs = np.moveaxis(runs, list(values).index(self.name), -1)
        self.rows = runs.reshape(-1, len(self.values))  # a column for each value of `name`
        coloured = _evenly(len(self.values), MOST_COLOURS)
        shades = colormaps["viridis"](np.linspace(0, 0.88, len(coloured)))  # short of pale yellow
        self._colours = dict(zip(coloured, shades, strict=True))
        self.dashes = dict(zip(_evenly(len(self.rows), len(DASHES)), DASHES, strict=False))
        self.styles = {
            int(self.rows[row, place]): {"color": colour, "linestyle": dash, "linewidth": 1.3}
            for row, dash in self.dashes.items()
            for place, colour in self._colours.items()
        }

    def legend(self, labels: Labels) -> list[Line2D]:
        colours = self._colours.items()
        handles = [_key(labels, [self.name], [self.values[i]], color=c) for i, c in colours]
        return handles + self.dash_legend(labels)

    def dash_legend(self, labels: Labels) -> list[Line2D]:
        others = list(itertools.product(*self._others.values()))
        return [
            _key(labels, self._others, others[row], color="0.3", linestyle=dash)
            for row, dash in (self.dashes.items() if self._others else ())
        ]


def _key(labels: Labels, names: Iterable[str], values: Iterable[float], **style: Any) -> Line2D:
    pairs = zip(names, values, strict=True)
    text = "\n".join(f"{labels.name(name)} = {readable(value)}" for name, value in pairs)
    return Line2D([], [], label=text, **style)


def _evenly(count: int, most: int) -> list[int]:
    return [round(place) for place in np.linspace(0, count - 1, min(count, most))]


def _draw_against_values(axes: Any, family: _Family, results: Array) -> None:
    order = np.argsort(family.values)
    values = np.array(family.values)[order]
    for row, dash in family.dashes.items():
        axes.plot(values, results[family.rows[row]][order], color="0.3", linestyle=dash, marker=".")
    powers_of_ten(axes)
    reached = results[np.isfinite(results)]
    axes.set(xscale=_scale(values), yscale=_scale(reached))
    if not len(reached):
        axes.set_title("never reached", fontsize="small", loc="right")


def _scale(values: Array) -> str:
    return "log" if len(values) and 0 < WIDE_RANGE * values.min() <= values.max() else "linear"


def draw_convergence(
    studies: Sequence[RefinementStudy], refine: str, norms: Sequence[str], path: Path
) -> None:
    """Draw the errors against h or 1/N in a log-log plot for each norm."""
    figure = new_figure(max(6, 4.5 * len(norms)), 4.4 + 0.2 * len(studies))
    for axes, norm in zip(figure.subplots(1, len(norms), squeeze=False)[0], norms, strict=True):
        for number, study in enumerate(studies):
            for when, style, fill in (("greatest", "o-", None), ("final", "s:", "none")):
                errors = [error or math.nan for error in study.errors(f"{norm}_{when}")]
                sizes, label = _sizes(study, refine), f"{study.title}, {when}"
                axes.plot(sizes, errors, style, c=f"C{number}", mfc=fill, label=label)
        _draw_slopes(axes, studies[-1], refine, f"{norm}_greatest")
        _label_sizes(axes, studies[-1], refine, norm)
    figure.suptitle(f"Refinement in {REFINEMENTS[refine]}")
    save(figure, path)


def _sizes(study: RefinementStudy, refine: str) -> list[float]:
    return [1 / level.steps if refine == "time" else level.h for level in study.measured]


def _draw_slopes(axes: Any, study: RefinementStudy, refine: str, name: str) -> None:
    x, first = _sizes(study, refine), study.errors(name)[0] or 1
    steeper = min(max(round(study.orders(name)[-1] or 2), 2), STEEPEST)
    for slope, dashes in ((steeper - 1, "-."), (steeper, "--")):
        line = [ABOVE * first * (size / x[0]) ** slope for size in x]
        axes.loglog(x, line, dashes, color="0.5", linewidth=1, label=f"slope {slope}")


def _label_sizes(axes: Any, study: RefinementStudy, refine: str, norm: str) -> None:
    in_time = refine == "time"
    ticks = [f"1/{level.steps}" if in_time else f"{level.h:.2g}" for level in study.measured]
    axes.set_xticks(_sizes(study, refine), ticks)
    axes.set_xticks([], minor=True)
    axes.set(xlabel="1 / steps" if in_time else "mean cell size h", ylabel=_NORMS[norm])
    axes.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.17))
