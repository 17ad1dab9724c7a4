"""The next mesh, or the next degree, of an adaptive run."""

import numpy as np

from app.accuracy.indicators import indicators
from app.accuracy.marking import DEEPEST, depths_for, graded_depths
from app.accuracy.measure import Measurement
from app.accuracy.stage import Stage
from app.base.arrays import Array
from meshes.adapt import bisect
from meshes.reference import Indices
from meshes.whole import WholeMesh

GREATEST_DEGREE = 4
NARROWEST = 1e-11  # of its coordinates: a narrower cell would lose its shape to round-off


def next_stage(found: Measurement, aim: float, most_cells: float) -> Stage:
    """Aim at this share of the tolerance, but with no more than about so many cells.

    Where u is smooth, the next degree does more than as many unknowns in smaller cells would.
    """
    stage, mesh = found.stage, found.stage.mesh
    aim = aim / 2 if stage.cut.any() else aim
    wanted = indicators(found, aim)
    chords = (found.worst(found.jumps) / aim) ** 0.5 * stage.cut  # their error is of order 2
    forced = _narrowing(np.maximum(found.fronts, chords), mesh.dimension)
    while np.sum(2.0**forced) > most_cells and forced.max() > 1:
        forced = np.minimum(forced, forced.max() - 1)
    depths = np.maximum(depths_for(wanted, stage.degree - 1, mesh, most_cells), forced)
    room = _room(mesh)
    at_nodes = graded_depths(wanted, mesh)
    np.minimum.at(at_nodes, mesh.vertices, room[:, None])
    finer = stage.on(bisect(mesh, np.minimum(depths, room), at_nodes).mesh)
    if stage.degree == GREATEST_DEGREE or forced.any() or at_nodes.any():
        return finer
    higher = stage.raised()
    return higher if higher.unknowns <= finer.unknowns else finer


def at_fronts(mesh: WholeMesh, widths: Array) -> WholeMesh:
    return bisect(mesh, np.minimum(_narrowing(widths, mesh.dimension), _room(mesh))).mesh


def _narrowing(factors: Array, dimension: int) -> Indices:
    """The bisections that make cells so many times narrower."""
    depths = np.ceil(dimension * np.log2(np.maximum(factors, 1)))
    return np.asarray(np.minimum(depths, DEEPEST[dimension]), dtype=int)


def _room(mesh: WholeMesh) -> Indices:
    """How often each cell may still be bisected."""
    corners = mesh.points[mesh.vertices]
    halvings = np.log2(np.ptp(corners, axis=1).max(axis=1) / (NARROWEST * np.abs(corners).max()))
    return np.asarray(mesh.dimension * halvings.clip(0), dtype=int)
