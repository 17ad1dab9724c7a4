"""The series of a run, a panel for each kind of quantity."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.output.pictures.figures import literal, new_figure, save

MOST_CURVES = 10
_DASHES = ("-", "--", "-.", ":")  # symmetric problems have curves that coincide
_FIXED = {
    "L² norm ‖u‖": {"l2_norm": ""},
    "gradient norm ‖∇u‖": {"gradient_norm": ""},
    "Kirchhoff coefficient": {"kirchhoff": ""},
    "error": {"l2_error": "L²", "gradient_error": "gradient"},
}
_NAMED = {
    "u at the probes": "probe_",
    "inflow": "inflow_",
    "amount that has entered": "amount_",
    "∫u by region": "integral_",
}


def draw_series(series: dict[str, Array], path: Path) -> None:
    panels = {
        title: {label: series[name] for name, label in names.items() if name in series}
        for title, names in _FIXED.items()
    } | {
        title: {name.removeprefix(start): series[name] for name in series if name.startswith(start)}
        for title, start in _NAMED.items()
    }
    panels = {title: curves for title, curves in panels.items() if curves}
    rows, time = math.ceil((len(panels) + 1) / 3), series["time"]
    figure = new_figure(12, 3.1 * rows)
    for place, (title, curves) in enumerate(panels.items(), 1):
        _panel(figure.add_subplot(rows, 3, place), title, time, curves)
    axes, lengths = figure.add_subplot(rows, 3, len(panels) + 1), np.diff(time)
    axes.semilogy(
        np.arange(1, len(time)), np.where(lengths > 0, lengths, np.nan), ".", markersize=3
    )
    axes.set(xlabel="step", ylabel="step size")
    save(figure, path)


def _panel(axes: Any, title: str, time: Array, curves: dict[str, Array]) -> None:
    shown = list(curves.items())[:MOST_CURVES]
    for number, (label, values) in enumerate(shown):
        axes.plot(time, values, _DASHES[number % len(_DASHES)], label=literal(label))
    axes.set(xlabel="t", ylabel=title)
    axes.ticklabel_format(scilimits=(-3, 4), useMathText=True)
    late = np.array([values[time >= 0.01 * time[-1]] for _, values in shown])
    greatest = np.nanmax(np.abs([values for _, values in shown]), initial=0)
    if title == "error" and greatest > 0:
        axes.set_yscale("log")
        axes.set_ylim(max(late.min() / 10, 1e-8 * greatest), 3 * greatest)
    elif 0 < (usual := np.nanmax(np.abs(late), initial=0)) < greatest / 10:  # a singular start
        axes.set_ylim(min(late.min(), 0) - 0.1 * usual, max(late.max(), 0) + 0.1 * usual)
        axes.set_title("cut off near t = 0", fontsize="small", loc="right")
    if shown[0][0]:
        more = f"first {MOST_CURVES} of {len(curves)}" if len(curves) > MOST_CURVES else None
        axes.legend(fontsize="small", title=more)
