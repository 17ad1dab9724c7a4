"""Where a result finds its field at some time: in the past that was kept, or in stored frames."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, override

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.base.instant import START, Instant
from app.case.values import FOREVER
from app.files.stored import has_frames
from app.problem.probes import NEAR
from app.run.past import Past
from app.run.system_run import FieldMakers
from app.stepping.grids import SAME_TIME
from meshes import reference
from meshes.errors import MeshError
from meshes.sampling import Sampler, cells_of, nodal_values

if TYPE_CHECKING:
    from app.files.frames import Frames

SAME_FRAME = 1e-6  # of a frame's time, so that six digits are enough to ask for it


def _as_time(given: Any, end: float) -> float:
    """Return a caller's t as a time within the run, or refuse it. None means the end."""
    try:
        time = end if given is None or given == end else float(given)
    except (TypeError, ValueError):
        raise InputError(f"t: expected a number, not {shorten(repr(given))}.") from None
    if end == FOREVER and time not in (end, math.inf):
        raise InputError("a steady state has no times. Leave t out.")
    if end != FOREVER and not 0 <= time <= end * (1 + SAME_TIME):
        raise InputError(f"t = {time:g} is not within the run, which goes from 0 to {end:g}.")
    return min(time, end)


class Fields(ABC):
    """Fields give the u of a run at some time. A time of None means its end."""

    _sampler: Sampler | None = None

    @abstractmethod
    def function(self, time: float | None) -> fem.Function:
        """Return u at this time, as a new function."""

    @abstractmethod
    def frames(self, time: float | None, field: str | None) -> tuple["Frames", int]:
        """Return frames to draw, with the place of this time among them."""

    def at(self, points: Any, time: float | None) -> Array:
        """Return u at these points, with a last axis for its components if it has several."""
        function = self.function(time)
        own = function.function_space.mesh
        rows, shape = _as_points(points, own.geometry.dim)
        self._sampler = self._sampler or Sampler(cells_of(own), NEAR)
        try:
            each = own.comm.allgather(self._sampler(nodal_values(function), rows))
        except MeshError as error:
            raise InputError(f"points: {error}") from None
        values, gaps = map(np.array, zip(*each, strict=True))
        if len(rows) and np.isinf(gaps).all():
            raise InputError("points: none of them lies in the mesh. Are they in its unit?")
        nearest = values[gaps.argmin(axis=0), np.arange(len(rows))]
        components = nearest.shape[1]
        return np.asarray(nearest.reshape((*shape, components) if components > 1 else shape))


def _as_points(given: Any, axes: int) -> tuple[Array, tuple[int, ...]]:
    """Return rows of three coordinates, and the shape that the values are to have."""
    try:
        points = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        points = np.full(1, np.nan)
    if axes == 1 and points.ndim < 2:
        points = points[..., None]
    if not (points.ndim and points.shape[-1] in (axes, 3) and np.isfinite(points).all()):
        raise InputError(
            f"points: the mesh is {axes}D, so expected a point of {axes} finite coordinates, or "
            "a row for each of many."
        )
    rows = points.reshape(-1, points.shape[-1])
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1]))), points.shape[:-1]


class KeptFields(Fields):
    """Kept fields give u at any time, from the method's interpolant. All ranks ask together."""

    def __init__(self, past: Past, lasting: FieldMakers) -> None:
        self._past, self._lasting = past, lasting

    @override
    def function(self, time: float | None) -> fem.Function:
        return self._lasting.function(self._past.at(_as_time(time, self._past.end)))

    @override
    def frames(self, time: float | None, field: str | None) -> tuple["Frames", int]:
        from app.files.xdmf import frame_in_memory  # HDF5 is slow to import

        time = _as_time(time, self._past.end)
        instant = Instant.within(0.0, time, time) if time else START
        return frame_in_memory(self._lasting.picture(), field, self._past.at(time), instant), 0


class StoredFields(Fields):
    """Stored fields give u at the frames, linear between nodes. Each rank has them whole."""

    def __init__(self, directory: Path, is_steady: bool) -> None:
        self._directory, self._is_steady = directory, is_steady

    @override
    def frames(self, time: float | None, field: str | None) -> tuple["Frames", int]:
        from app.files.frames import read_frames

        if not has_frames(self._directory):
            raise InputError(f"{self._directory} has no frames, as its run wrote none.")
        frames = read_frames(self._directory, field)
        times = np.array(frames.times)
        time = _as_time(time, FOREVER if self._is_steady else times[-1] * (1 + SAME_FRAME))
        index = int(np.abs(times - time).argmin())
        if not self._is_steady and abs(times[index] - time) > 2 * SAME_FRAME * time:
            closest = np.sort(times[np.argsort(np.abs(times - time))[:2]])
            nearest = " and ".join(f"{t:.7g}" for t in closest)
            raise InputError(f"no frame was stored at t = {time:g}. The nearest are at {nearest}.")
        return frames, index

    @cached_property
    def _mesh(self) -> mesh.Mesh:
        frames, _ = self.frames(None, None)
        (kind, cells), axes = frames.in_basix_order(), frames.axes
        element, points = reference.lagrange(kind, 1, (axes,)), frames.points[:, :axes].copy()
        return mesh.create_mesh(MPI.COMM_SELF, cells.astype(np.int64), ufl.Mesh(element), points)

    @override
    def function(self, time: float | None) -> fem.Function:
        """Return u at a frame. The fields of a form become the components of one function."""
        from app.files.frames import fields_in

        own, columns = self._mesh, []
        names = fields_in(self._directory)
        for name in ["u"] if names == ["u", "flux"] else names:
            frames, index = self.frames(time, name)
            rows = frames.read(index).reshape(len(frames.points), -1)
            columns.append(rows[:, : own.geometry.dim])  # a vector is stored with three components
        values = np.hstack(columns)
        width = values.shape[1]
        element = reference.lagrange(own.basix_cell().name, 1, (width,) if width > 1 else None)
        function = fem.Function(space := fem.functionspace(own, element), name="u")
        points = own.geometry.input_global_indices[own.geometry.dofmaps[0]]
        function.x.array.reshape(-1, width)[space.dofmap.list] = values[points]
        return function
