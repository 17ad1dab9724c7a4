"""The field in 1D: u against the coordinate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps

from app.base.arrays import Array
from app.base.errors import InputError
from app.files.frames import Frames
from app.pictures.figures import Limits, as_chart, new_figure, powers_of_ten
from app.pictures.labels import Labels, drawable
from app.pictures.outlines import MOST_NAMES, spanned_axes

WIDE = 100  # coordinates that span this factor, as around a well, get a logarithmic axis
GAP = 1e-9  # of the mesh's length: cells that are farther apart do not touch


class Profile:
    """A profile shows one frame as a curve, over thin ones for the frames `earlier`."""

    def __init__(
        self,
        frames: Frames,
        limits: Limits,
        labels: Labels,
        dpi: int,
        earlier: Sequence[int] = (),
        x_scale: str = "auto",
    ) -> None:
        self.frames, self.labels = frames, labels
        (axis,) = spanned_axes(frames.points)
        x = frames.points[:, axis]
        # Cell by cell from left to right, so that at a jump each side has its own value.
        cells = np.take_along_axis(frames.cells, np.argsort(x[frames.cells], axis=1), axis=1)
        order = np.argsort(x[cells[:, 0]])
        self.path, self.x = cells[order].ravel(), x[cells[order]].ravel()
        ends = self.x.reshape(-1, 2)
        gaps = ends[1:, 0] - ends[:-1, 1] > GAP * np.ptp(x)
        self.breaks = 2 * (np.flatnonzero(gaps) + 1)

        self.figure = new_figure(7, 4.4, dpi)
        self.axes = axes = self.figure.subplots()
        colours = colormaps["viridis_r"](np.linspace(0.1, 0.75, len(earlier)))
        for index, colour in zip(earlier, colours, strict=True):
            label = labels.when(frames.times[index])
            axes.plot(*self._curve(index), color=colour, linewidth=1, label=label)
        (self.line,) = axes.plot([], [], color="black", linewidth=1.8)
        margin = 0.05 * (limits[1] - limits[0])
        axes.set(xlabel=labels.axis("xyz"[axis]), ylabel=labels.axis("u"))
        axes.set(xlim=(x.min(), x.max()), ylim=(limits[0] - margin, limits[1] + 2 * margin))
        self._mark_regions(ends, frames.regions[order])
        powers_of_ten(axes)
        if x_scale == "log" or (x_scale == "auto" and 0 < WIDE * x.min() < x.max()):
            if x.max() <= 0:
                raise InputError("a logarithmic axis needs positive coordinates.")
            axes.set_xlim(x[x > 0].min(), x.max())
            axes.set_xscale("log", nonpositive="mask")
        as_chart(axes)

    def _curve(self, index: int) -> tuple[Array, Array]:
        """Return x and u of a frame, with NaN to break the curve where the mesh has a gap."""
        values = self.frames.values(index)[self.path]
        return np.insert(self.x, self.breaks, np.nan), np.insert(values, self.breaks, np.nan)

    def _mark_regions(self, ends: Array, regions: Array) -> None:
        starts = np.flatnonzero(np.diff(regions)) + 1
        place: dict[str, Any] = {"transform": self.axes.get_xaxis_transform()}
        self.axes.vlines(ends[starts, 0], 0, 1, color="0.5", linewidth=0.8, **place)
        if 0 < len(starts) < MOST_NAMES:
            for first, layer in zip([0, *starts], np.split(ends, starts), strict=True):
                name = drawable(self.frames.region_names.get(regions[first], ""))
                middle = (layer.min() + layer.max()) / 2
                self.axes.text(middle, 0.99, name, ha="center", va="top", color="0.3", **place)

    def show(self, index: int) -> Any:
        """Return the figure, with this frame in it."""
        self.line.set_data(*self._curve(index))
        self.axes.set_title(self.labels.moment(self.frames.times[index]))
        if len(self.axes.lines) > 1:
            self.line.set_label(self.labels.when(self.frames.times[index]))
            self.figure.legend(loc="outside right center", title=self.labels.name("t"))
        return self.figure
