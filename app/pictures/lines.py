"""The frames along a straight line, as frames in 1D."""

from dataclasses import replace
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError
from app.files.frames import Frames
from app.pictures.labels import Labels, readable
from meshes.sampling import Nodal, Sampler

PIECES = 2000  # of the line: more than a picture has pixels
ON_THE_MESH = 1e-6  # in cell sizes


def along(frames: Frames, line: Any, labels: Labels) -> tuple[Frames, Labels]:
    """Return the frames between two points, with their labels. They break off outside the mesh."""
    start, stop = _ends(line)
    kind, cells = frames.in_basix_order()
    sampler = Sampler(Nodal(kind, 1, frames.points[cells]), ON_THE_MESH)
    (axes,) = np.nonzero(stop != start)
    is_radial = len(axes) == 1 and min(start[axes[0]], stop[axes[0]]) > 0
    points = np.linspace(start, stop, PIECES + 1)
    if is_radial:  # it may be drawn on a logarithmic axis
        crowded = np.tile(start, (PIECES, 1))
        crowded[:, axes[0]] = np.geomspace(start[axes[0]], stop[axes[0]], PIECES)
        points = np.unique(np.vstack([points, crowded]), axis=0)

    def sampled(by_cell: Array) -> Array:
        return sampler(Nodal(kind, 1, by_cell[..., None]), points)[0][:, 0]

    regions = sampled(np.broadcast_to(frames.regions[:, None], cells.shape).astype(float))
    (firsts,) = np.nonzero(np.isfinite(regions[:-1] + regions[1:]))
    if not len(firsts):
        raise InputError("the line misses the mesh.")
    places = points
    if len(axes) > 1:
        places = np.outer(np.linalg.norm(points - start, axis=1), [1, 0, 0])
    used, pieces = np.unique(np.column_stack([firsts, firsts + 1]), return_inverse=True)
    frames_along = replace(
        frames,
        kind="Polyline",
        points=places[used],
        cells=pieces.reshape(-1, 2),
        regions=np.rint(regions[firsts]).astype(int),
        read=lambda index: sampled(frames.values(index)[cells])[used],
    )
    first, last = (f"({', '.join(map(readable, end[: frames.axes]))})" for end in (start, stop))
    names = {"x": "distance"} if len(axes) > 1 else {}
    return frames_along, replace(
        labels, names={**labels.names, **names}, place=f"from {first} to {last}"
    )


def _ends(line: Any) -> Array:
    try:
        ends = np.asarray(line, dtype=float).reshape(2, -1)
    except (TypeError, ValueError):
        ends = np.zeros((2, 0))
    if not (0 < ends.shape[1] <= 3 and np.isfinite(ends).all() and (ends[0] != ends[1]).any()):
        raise InputError("a line needs the coordinates of two different points.")
    return np.pad(ends, ((0, 0), (0, 3 - ends.shape[1])))
