"""The field in 2D and 3D: a rendering, with axes and a colour bar around it."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from app.base.arrays import Array
from app.files.frames import Frames
from app.pictures.figures import Limits, new_figure, powers_of_ten
from app.pictures.labels import Labels, digits_to_tell_apart, drawable, readable
from app.pictures.outlines import MOST_NAMES, inmost_cells, outline, spanned_axes
from app.pictures.rendering import COLOURS, TOWARDS_THE_EYE, Rendering

WIDTH, TALLEST = 7.0, 5.6  # of the picture, in inches
WIDEST, TEXT = 5.25, 1.0  # of the map in it, and of the text above and below
# For each axis in 3D: the corner of the box where its edge starts, and the way its ticks point.
_EDGES = (((0, 1, 0), (0, 1, 0)), ((1, 0, 0), (1, 0, 0)), ((1, 0, 0), (0.6, -0.8, 0)))
_TICK, _TO_NUMBER, _TO_NAME = 4, 7, 34  # points from the edge
_AT_THE_CORNER = 0.03  # of the z axis: a number there would cover the last one of y


class _Map:
    """This base has the figure, the image and the colour bar of a flat or a spatial map."""

    view: Array  # the unit vectors to the right and upward
    extent: Array  # left, right, bottom and top, along those
    inches: float  # the map's height

    def __init__(self, rendering: Rendering, labels: Labels, dpi: int, height: float) -> None:
        self.rendering, self.labels = rendering, labels
        self.figure = new_figure(WIDTH, height, dpi)
        self.figure.set_layout_engine("compressed")
        self.axes = self.figure.subplots()
        self.image = self.axes.imshow(np.ones((1, 1, 3)), interpolation="bilinear")
        scale = ScalarMappable(Normalize(*rendering.limits), COLOURS)
        bar = self.figure.colorbar(scale, ax=self.axes, label=labels.axis("u"), aspect=5 * height)
        powers_of_ten(bar.ax)
        bar.ax.yaxis.set_offset_position("left")

    def _place(self, extent: Array) -> None:
        self.image.set_extent(extent)
        self.axes.axis(extent)

    def show(self, index: int) -> Any:
        """Return the figure, with this frame in it."""
        self.rendering.show(index)
        pixels = round(self.inches * self.figure.dpi)
        self.image.set_data(self.rendering.photograph(self.view, self.extent, pixels))
        self.axes.set_title(self.labels.moment(self.rendering.frames.times[index]))
        return self.figure


class FlatMap(_Map):
    """A flat map shows a mesh that lies in the plane of two axes."""

    def __init__(self, rendering: Rendering, labels: Labels, dpi: int) -> None:
        frames = rendering.frames
        plane = spanned_axes(frames.points)
        width, height = np.ptp(rendering.points[:, plane], axis=0)
        self.view, self.extent = np.eye(3)[plane], np.array([0, width, 0, height])
        shape = height / width
        self.inches = min(WIDEST * shape, TALLEST - TEXT)
        super().__init__(rendering, labels, dpi, self.inches + TEXT)
        points = frames.points[:, plane]
        self._place(np.column_stack([points.min(axis=0), points.max(axis=0)]).ravel())
        self.axes.set_aspect(shape * np.ptp(points[:, 0]) / np.ptp(points[:, 1]))
        across, upward = (labels.axis("xyz"[axis]) for axis in plane)
        self.axes.set(xlabel=across, ylabel=upward)
        powers_of_ten(self.axes)
        if frames.kind != "Polyline":
            self._mark_regions(frames, points)

    def _mark_regions(self, frames: Frames, points: Array) -> None:
        edges = outline(frames.cells, frames.regions)
        self.axes.add_collection(LineCollection(list(points[edges]), color="black", linewidth=0.7))
        if not 1 < len(np.unique(frames.regions)) <= MOST_NAMES:
            return
        halo = [withStroke(linewidth=2, foreground="white")]
        style = {"ha": "center", "va": "center", "fontsize": "small", "path_effects": halo}
        cells = inmost_cells(self.rendering.points, frames.cells, frames.regions, edges)
        for region, cell in cells.items():
            name = drawable(frames.region_names.get(region, ""))
            self.axes.text(*points[frames.cells[cell]].mean(axis=0), name, in_layout=False, **style)


class SpatialMap(_Map):
    """A spatial map looks down from above one corner, in parallel projection."""

    def __init__(self, rendering: Rendering, labels: Labels, dpi: int) -> None:
        super().__init__(rendering, labels, dpi, TALLEST)
        rendering.add_outlines()
        eye = TOWARDS_THE_EYE / np.linalg.norm(TOWARDS_THE_EYE)
        right = np.cross([0, 0, 1], eye) / np.hypot(eye[0], eye[1])
        self.view, self.inches = np.array([right, np.cross(eye, right)]), TALLEST - TEXT
        self.sides = np.ptp(rendering.points, axis=0)
        corners = np.array(list(product((0, 1), repeat=3))) * self.sides @ self.view.T
        margin = 0.03  # of the longest side
        ends = corners.min(axis=0) - margin, corners.max(axis=0) + margin
        self.extent = np.column_stack(ends).ravel()
        self._place(self.extent)
        self.axes.set_axis_off()
        for axis in spanned_axes(rendering.frames.points):
            self._draw_axis(axis, rendering.frames.points[:, axis])

    def _draw_axis(self, axis: int, coordinates: Array) -> None:
        corner, outward = _EDGES[axis]
        start = self.view @ (self.sides * corner)
        along = self.view[:, axis] * self.sides[axis]
        away = self.view @ outward / np.linalg.norm(self.view @ outward)
        self.axes.plot(*np.transpose([start, start + along]), color="black", linewidth=0.8)
        low, high = coordinates.min(), coordinates.max()
        side = {"ha": "left" if away[0] > 0 else "right", "va": "top" if axis < 2 else "center"}
        for tick in round_ticks((low, high)):
            place = start + along * (tick - low) / (high - low)
            if axis == 2 and tick - low < _AT_THE_CORNER * (high - low):
                continue
            number = readable(tick, digits_to_tell_apart(low, high)).replace("-", "−")
            self._write(number, place, _TO_NUMBER * away, fontsize="small", **side)
            line = {"arrowstyle": "-", "shrinkA": 0, "shrinkB": 0, "linewidth": 0.8}
            self._write("", place, _TICK * away, arrowprops=line)
        name = self.labels.axis("xyz"[axis])
        turn = 90 if axis == 2 else 0
        reach = _TO_NAME + (6 if axis == 2 else 0)
        self._write(name, start + along / 2, reach * away, rotation=turn, **side)

    def _write(self, text: str, place: Array, offset: Array, **style: Any) -> None:
        self.axes.annotate(text, place, offset, textcoords="offset points", **style)


def round_ticks(limits: Limits) -> list[float]:
    """Return a few round numbers. One just outside counts, as a meshed ball is a little small."""
    low, high = limits
    slack = 0.01 * (high - low)
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [float(tick) + 0.0 for tick in ticks if low - slack <= tick <= high + slack]
