"""Pictures of the field: curves in 1D, a colour map in 2D, and cut planes in 3D."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from app.base.errors import InputError
from app.files.frames import Frames
from app.pictures.figures import Limits, as_image, require_scale
from app.pictures.labels import Labels, digits_to_tell_apart
from app.pictures.lines import along
from app.pictures.maps import FlatMap, SpatialMap
from app.pictures.outlines import spanned_axes
from app.pictures.panels import ROUND_OFF
from app.pictures.profiles import Profile
from app.pictures.rendering import TOWARDS_THE_EYE, Rendering

MOST_FRAMES, MILLISECONDS_A_FRAME = 100, 100
STILL_DPI, ANIMATION_DPI = 200, 100
EARLIER_CURVES, DWARFING = 6, 20  # a curve so many times higher would flatten the one asked for
DPI_A_PIXEL = 100  # outlines are a pixel wide for each of these


def _limits(frames: Frames, indices: list[int]) -> Limits:
    """Return the range of u in these frames. That of a constant field is widened around it."""
    ranges = np.array([(values.min(), values.max()) for values in map(frames.values, indices)])
    low, high = float(ranges.min()), float(ranges.max())
    half = abs(high) / 2 or 0.5
    return (low, high) if high - low > ROUND_OFF * abs(high) else (low - half, high + half)


def _on_a_line(frames: Frames) -> bool:
    return len(spanned_axes(frames.points)) == 1


def _map(frames: Frames, indices: list[int], labels: Labels, dpi: int) -> FlatMap | SpatialMap:
    """Return a map whose colour scale holds these frames."""
    rendering = Rendering(frames, indices[0], _limits(frames, indices), dpi / DPI_A_PIXEL)
    kind = FlatMap if len(spanned_axes(frames.points)) == 2 else SpatialMap
    return kind(rendering, labels, dpi)


def _earlier(index: int) -> list[int]:
    """Return some earlier frames, closer together at the start, where diffusion is quickest."""
    if index <= EARLIER_CURVES:
        return list(range(index))
    return sorted({0, *np.geomspace(1, index, EARLIER_CURVES)[:-1].round().astype(int).tolist()})


def still(
    frames: Frames, index: int, labels: Labels, line: Any = None, x_scale: str = "auto"
) -> Any:
    """Return the figure of one frame. In 1D, or along a line, it also shows some earlier ones."""
    require_scale("x_axis", x_scale)
    if line is not None:
        frames, labels = along(frames, line, labels)
    if not _on_a_line(frames):
        if x_scale == "log":
            raise InputError("a logarithmic axis is for a curve. On this mesh, give a line too.")
        scene = _map(frames, [index], labels, STILL_DPI)
        with closing(scene.rendering.plotter):
            return scene.show(index)
    highest = DWARFING * np.abs(frames.values(index)).max() or np.inf
    earlier = [i for i in _earlier(index) if np.abs(frames.values(i)).max() <= highest]
    limits = _limits(frames, [*earlier, index])
    return Profile(frames, limits, labels, STILL_DPI, earlier, x_scale).show(index)


def animate(frames: Frames, path: Path, labels: Labels, x_scale: str = "auto") -> None:
    """Write a GIF. Its colour scale leaves out the first of many frames, which may be rough."""
    count = len(frames.times)
    indices = np.linspace(0, count - 1, min(count, MOST_FRAMES)).round().astype(int).tolist()
    scene: Profile | FlatMap | SpatialMap
    if _on_a_line(frames):
        scene = Profile(frames, _limits(frames, indices), labels, ANIMATION_DPI, (), x_scale)
    else:
        scene = _map(frames, indices[1:] if count > 2 else indices, labels, ANIMATION_DPI)
    first, *rest = (as_image(scene.show(index)) for index in indices)
    first.save(path, save_all=True, append_images=rest, duration=MILLISECONDS_A_FRAME, loop=0)


def open_window(frames: Frames, index: int, labels: Labels) -> None:
    """Open a window in which to turn and zoom a frame. In 1D it shows the graph of u."""
    low, high = limits = _limits(frames, [index])
    names = [labels.axis(axis) for axis in "xyz"]
    if _on_a_line(frames):
        (axis,) = spanned_axes(frames.points)
        names[:2] = names[axis], labels.axis("u")
        x = frames.points[:, axis]
        ranges = [x.min(), x.max(), low, high, 0, 0]
        graph = (frames.values(index) - low) / (high - low) * np.ptp(x) / 2
        frames.points = np.column_stack([x, graph, np.zeros_like(x)])
    else:
        ranges = [end for x in frames.points.T for end in (x.min(), x.max())]
    rendering = Rendering(frames, index, limits, line_width=1.5, window=True)
    rendering.add_outlines()
    rendering.add_colour_bar(labels.axis("u"), digits_to_tell_apart(low, high))
    plotter, flat = rendering.plotter, spanned_axes(frames.points) == [0, 1]
    if flat:
        plotter.view_xy()
    else:
        plotter.view_vector(TOWARDS_THE_EYE)
    titles = {f"{axis}title": name for axis, name in zip("xyz", names, strict=True)}
    style = {"location": "outer", "fmt": "%.4g", "use_3d_text": False, "bold": False}
    counts = {f"n_{axis}labels": 3 for axis in "xyz"}
    plotter.show_bounds(axes_ranges=ranges, **titles, **counts, **style)
    plotter.camera.zoom(0.8)
    plotter.show(title=labels.moment(frames.times[index]))
