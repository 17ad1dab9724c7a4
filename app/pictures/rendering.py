"""The field in colour, by pyvista: the mesh itself, or three planes through a solid."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.files.frames import Frames
from app.pictures.figures import Limits
from app.pictures.outlines import drawn, outline

COLOURS = "viridis"
OFF_CENTRE = 1e-5  # of a side, so that no plane runs along faces of the mesh
TOWARDS_THE_EYE = np.array([1, 0.75, 0.65])
IN_FRONT = 0.003  # of the longest side: outlines that lay in their plane would sink into it
_VTK_TYPES = {"Polyline": 3, "Triangle": 5, "Quadrilateral": 9, "Tetrahedron": 10, "Hexahedron": 12}


def has_screen() -> bool:
    """Return whether a window can be opened."""
    return os.uname().sysname == "Darwin" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ))


def _pyvista() -> Any:
    """Import and return pyvista.

    Without a screen it uses the environment's own Mesa, which its EGL does not find unaided.
    """
    if not has_screen():
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
        if (drivers := Path(sys.prefix, "share/glvnd/egl_vendor.d")).is_dir():
            os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", str(drivers))
    import pyvista  # slow to import, and it reads the settings above

    return pyvista


class Rendering:
    """A rendering works in the coordinates of `drawn`, and starts with the frame `index`."""

    def __init__(
        self, frames: Frames, index: int, limits: Limits, line_width: float, window: bool = False
    ) -> None:
        pyvista = _pyvista()
        self.frames, self.points = frames, drawn(frames.points)
        self.solid = frames.kind in ("Tetrahedron", "Hexahedron")
        self.grid = pyvista.UnstructuredGrid({_VTK_TYPES[frames.kind]: frames.cells}, self.points)
        self.grid.cell_data["region"] = frames.regions
        self.limits, self.line_width = limits, line_width
        self.surface = self._coloured(index).copy()
        self.plotter = plotter = pyvista.Plotter(off_screen=not window)
        plotter.set_background("white")
        plotter.disable_anti_aliasing()  # most of the time, without a graphics card
        plotter.enable_parallel_projection()
        style = {"cmap": COLOURS, "lighting": False, "line_width": 3 * line_width}
        plotter.add_mesh(self.surface, scalars="share", clim=(0, 1), show_scalar_bar=False, **style)
        if self.solid:
            plotter.add_mesh(self.grid.extract_surface(algorithm=None), color="gray", opacity=0.12)

    def _coloured(self, index: int) -> Any:
        """Return the surface that shows a frame.

        It holds u as a share of the colour scale, since graphics work in single precision.
        """
        low, high = self.limits
        self.grid.point_data["share"] = (self.frames.values(index) - low) / (high - low)
        if not self.solid:
            return self.grid
        centre = self.grid.center + OFF_CENTRE * np.ptp(self.points, axis=0)
        first, *others = (
            self.grid.slice(axis, origin=centre, generate_triangles=True) for axis in "xyz"
        )
        return first.append_polydata(*others)

    def show(self, index: int) -> None:
        """Colour the surface by another frame."""
        self.surface.copy_from(self._coloured(index))

    def add_outlines(self) -> None:
        """Outline the regions, on the planes or on the mesh."""
        if self.frames.kind == "Polyline" or not self.surface.n_cells:
            return
        polygons = self.surface.regular_faces if self.solid else self.frames.cells
        edges = outline(polygons, self.surface.cell_data["region"])
        if len(edges):
            ends = self.surface.points[edges.ravel()] + IN_FRONT * TOWARDS_THE_EYE
            self.plotter.add_lines(ends, color="black", width=self.line_width)

    def add_colour_bar(self, title: str, digits: int) -> None:
        """Add pyvista's own scale of u, for a window."""
        scale = _pyvista().LookupTable(COLOURS, scalar_range=self.limits)
        place = {"vertical": True, "position_x": 0.88, "position_y": 0.15, "height": 0.7}
        self.plotter.add_scalar_bar(f"{title}\n", fmt=f"%.{digits}g", **place).SetLookupTable(scale)

    def photograph(self, view: Array, extent: Array, height: int) -> Array:
        """Return the pixels of `extent` (left, right, bottom, top) along two unit vectors."""
        (right, up), (left, right_end, bottom, top) = view, extent
        size = [round(height * (right_end - left) / (top - bottom)), height]
        if list(self.plotter.window_size) != size:
            self.plotter.window_size = size
        focus = right * (left + right_end) / 2 + up * (bottom + top) / 2
        self.plotter.camera_position = focus + 4 * np.cross(right, up), focus, up
        self.plotter.camera.parallel_scale = (top - bottom) / 2
        self.plotter.reset_camera_clipping_range()
        self.plotter.render()
        return np.asarray(self.plotter.screenshot(return_img=True))
