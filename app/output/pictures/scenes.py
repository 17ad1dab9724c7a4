"""Pictures of the field: a curve in 1D, a colour map in 2D, and cut planes in 3D."""

import os
import sys
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from app.base.arrays import Array
from app.output.pictures.figures import new_figure
from app.output.stored import Frames

MOST_FRAMES = 100
_VTK_TYPES = {"Polyline": 3, "Triangle": 5, "Quadrilateral": 9, "Tetrahedron": 10, "Hexahedron": 12}
_COLOUR_BAR = {
    "title": "u\n",
    "vertical": True,
    "position_x": 0.86,
    "position_y": 0.15,
    "width": 0.06,
    "height": 0.7,
}

type Limits = tuple[float, float]


def has_screen() -> bool:
    return os.uname().sysname == "Darwin" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ))


def _render_in_software() -> None:
    """With the environment's own Mesa, which its EGL does not find unaided."""
    os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    if (drivers := Path(sys.prefix, "share/glvnd/egl_vendor.d")).is_dir():
        os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", str(drivers))


class Scene(Protocol):
    def draw(self, index: int) -> Image.Image: ...


def _limits(frames: Frames, indices: list[int]) -> Limits:
    ranges = np.array([(values.min(), values.max()) for values in map(frames.values, indices)])
    low, high = ranges[:, 0].min(), ranges[:, 1].max()
    return (low, high) if high - low > 1e-12 * abs(high) else (low - 0.5, high + 0.5)


def _number_format(*ranges: Limits) -> str:
    """Three digits, and more where the numbers of a range begin alike."""
    spans = [max(abs(low), abs(high)) / (high - low) for low, high in ranges if high > low]
    return f"%.{3 + int(np.log10(max(1, *spans)))}g"


def _drawn(points: Array) -> Array:
    """A side so thin that it would vanish is stretched. The axes keep the true coordinates."""
    sides = np.ptp(points, axis=0)
    thin = (sides > 1e-9 * sides.max()) & (sides < 0.1 * sides.max())
    stretch = np.divide(0.3 * sides.max(), sides, out=np.ones(3), where=thin)
    return np.asarray((points - points.min(axis=0)) * stretch)


def _axis_range(coordinates: Array) -> Limits:
    """Rounded, so that the middle of a meshed ball reads 0."""
    low, high = coordinates.min(), coordinates.max()
    digits = 2 - int(np.floor(np.log10((high - low) / 2 or 1)))
    return round(low, digits) + 0.0, round(high, digits) + 0.0


def _on_a_line(frames: Frames) -> bool:
    return frames.kind == "Polyline" and not frames.points[:, 1:].any()


def scene_for(frames: Frames, indices: list[int], zoom: float = 2) -> Scene:
    """One scale for all of these frames.

    A colour scale leaves out the first of many: a rough start would take up most of the colours.
    """
    if _on_a_line(frames):
        return Curve(frames, _limits(frames, indices), zoom)
    return Field(frames, _limits(frames, indices[1:] if len(indices) > 2 else indices), zoom)


def open_window(frames: Frames, index: int) -> None:
    if _on_a_line(frames):  # as a graph: u is the second coordinate
        values, x = frames.values(index), frames.points[:, 0]
        frames.points[:, 1] = (values - values.min()) * np.ptp(x) / (2 * np.ptp(values) or 1)
    field = Field(frames, _limits(frames, [index]), 1.5, window=True)
    field.show(index)
    field.plotter.show()


def animate(frames: Frames, path: Path) -> None:
    count = len(frames.times)
    indices = np.linspace(0, count - 1, min(count, MOST_FRAMES)).round().astype(int).tolist()
    scene = scene_for(frames, indices, zoom=1)
    first, *rest = (scene.draw(index) for index in indices)
    first.save(path, save_all=True, append_images=rest, duration=100, loop=0)


class Curve:
    def __init__(self, frames: Frames, limits: Limits, zoom: float) -> None:
        self.frames, self.figure = frames, new_figure(6, 4)
        self.figure.set_dpi(115 * zoom)
        self.axes, self.order = self.figure.subplots(), np.argsort(frames.points[:, 0])
        x, margin = frames.points[self.order, 0], 0.05 * (limits[1] - limits[0])
        (self.line,) = self.axes.plot(x, 0 * x)
        self.axes.set(xlabel="x", ylabel="u", ylim=(limits[0] - margin, limits[1] + margin))
        self.axes.grid(alpha=0.25)

    def draw(self, index: int) -> Image.Image:
        self.line.set_ydata(self.frames.values(index)[self.order])
        self.axes.set_title(f"t = {self.frames.times[index]:.4g}")
        canvas: Any = FigureCanvasAgg(self.figure)
        canvas.draw()
        return Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")


class Field:
    def __init__(self, frames: Frames, limits: Limits, zoom: float, window: bool = False) -> None:
        if not has_screen():
            _render_in_software()
        import pyvista  # slow to import, and it reads the settings above

        self.frames, self.limits, self.zoom = frames, limits, zoom
        points = _drawn(frames.points)
        self.grid = pyvista.UnstructuredGrid({_VTK_TYPES[frames.kind]: frames.cells}, points)
        self.solid = frames.kind in ("Tetrahedron", "Hexahedron")
        self.flat = not frames.points[:, 2].any()
        width, height, _ = np.ptp(points, axis=0)
        shape = np.clip(0.25 + 0.6 * height / (width or height), 0.45, 0.8) if self.flat else 0.8
        size = [round(700 * zoom), round(700 * zoom * shape)]
        self.plotter = pyvista.Plotter(off_screen=not window, window_size=size)
        self.plotter.set_background("white")
        if zoom == 1:
            self.plotter.disable_anti_aliasing()  # most of the time, without a graphics card
        self._shown: Any = None

    def show(self, index: int) -> None:
        self.grid["u"] = self.frames.values(index)
        shown = self._planes() if self.solid else self.grid
        if self._shown is None:
            self._shown = shown.copy()
            self._set_up()
        self._shown.copy_from(shown)
        label, size = f"t = {self.frames.times[index]:.4g}", round(9 * self.zoom)
        place = {"position": (0.04, 0.92), "viewport": True}
        self.plotter.add_text(label, name="time", font_size=size, render=False, **place)
        if not self.flat:  # the last label of y would lie on that of x; each new actor restores it
            self.plotter.renderer.cube_axes_actor.GetAxisLabels(1).SetValue(2, " ")

    def _planes(self) -> Any:
        """Just beside the centre, so that no plane runs along faces of the mesh."""
        x, y, z = self.grid.center + 1e-5 * np.ptp(self.grid.points, axis=0)
        return self.grid.slice_orthogonal(x=x, y=y, z=z).combine()

    def _set_up(self) -> None:
        plotter, text = self.plotter, round(14 * self.zoom)
        bar = _COLOUR_BAR | {"label_font_size": text, "title_font_size": text}
        bar["fmt"] = " " + _number_format(self.limits)
        style = {"cmap": "viridis", "clim": self.limits, "lighting": False, "line_width": 4}
        plotter.add_mesh(self._shown, scalars="u", scalar_bar_args=bar, **style)
        if self.solid:
            plotter.add_mesh(self.grid.extract_surface(algorithm=None), color="gray", opacity=0.12)
            plotter.add_mesh(_rims(self._shown), color="black", line_width=self.zoom)
        ranges = [_axis_range(coordinates) for coordinates in self.frames.points.T]
        plotter.view_xy() if self.flat else plotter.view_vector((1, 0.75, 0.65))
        plotter.enable_parallel_projection()
        labels = {f"{x}title": x for x in "xyz"} | {f"n_{x}labels": 3 for x in "xyz"}
        labels |= {
            "fmt": _number_format(*ranges),
            "font_size": plotter.window_size[1] // 40,
            "use_3d_text": False,
            "bold": False,
        }
        axes = plotter.show_bounds(
            axes_ranges=np.ravel(ranges), location="outer", show_zaxis=not self.flat, **labels
        )
        axes.label_offset = (10 if self.flat else 22) * self.zoom
        axes.title_offset = [20 * self.zoom] * 2
        width, height = np.ptp(self.grid.points[:, :2], axis=0)
        aspect = plotter.window_size[1] / plotter.window_size[0]
        reach = max(0.7 * height, 0.73 * width * aspect) if self.flat else 0.58 * self.grid.length
        plotter.camera.parallel_scale = reach
        plotter.camera.SetWindowCenter(0.08, 0)

    def draw(self, index: int) -> Image.Image:
        self.show(index)
        self.plotter.render()
        return Image.fromarray(self.plotter.screenshot(return_img=True))


def _rims(planes: Any) -> Any:
    return planes.extract_feature_edges(non_manifold_edges=False, manifold_edges=False)
