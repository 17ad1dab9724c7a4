"""The next mesh, or the next degree, of an adaptive run."""

import numpy as np

from app.accuracy.gaps import ABOVE_ZERO
from app.accuracy.indicators import Indicator, indicators
from app.accuracy.measure import Measurement
from app.accuracy.mesh_level import MeshLevel
from app.base.arrays import Array
from meshes.adapt import bisect
from meshes.reference import Indices
from meshes.whole import WholeMesh

GREATEST_DEGREE = 4
NARROWEST = 1e-11  # of its coordinates: a narrower cell would lose its shape to round-off
DEEPEST = {1: 5, 2: 6, 3: 6}  # bisections of one cell in a round, by dimension
LEAST_GAIN, LOWERING = 1.5, 0.8  # a gain that takes too many cells is lowered, by this power
CLOSE_ENOUGH = 0.01  # in log₂ of the cells' common error, where the search for it stops
DOMINANT = 0.1  # the share of an indicator, around one vertex, that suggests a singular point
MOST_HALVINGS = 10  # towards a singular point, in a round
HALVINGS_FOR_A_HALF = 1.5  # beside a crack, one would halve the error; there are worse points


def next_level(found: Measurement, aim: float, most_cells: float) -> MeshLevel:
    """Aim at this share of the tolerance, but with no more than about so many cells.

    Where u is smooth, the next degree does more than as many unknowns in smaller cells would.
    """
    level, mesh, found = found.level, found.level.mesh, found.with_fields_at_peaks(aim)
    aim = aim / 2 if level.cut.any() else aim
    wanted = indicators(found, aim)
    chords = (found.worst(found.jumps) / aim) ** 0.5 * level.cut  # their error is of order 2
    forced = _narrowing(np.maximum(found.too_wide, chords), mesh.dimension)
    while np.sum(2.0**forced) > most_cells and forced.max() > 1:
        forced = np.minimum(forced, forced.max() - 1)
    depths = np.maximum(_depths(wanted, level.degree - 1, mesh, most_cells), forced)
    room = _room(mesh)
    at_nodes = _graded_depths(wanted, mesh)
    np.minimum.at(at_nodes, mesh.vertices, room[:, None])
    finer = level.on(bisect(mesh, np.minimum(depths, room), at_nodes).mesh)
    if level.degree == GREATEST_DEGREE or forced.any() or at_nodes.any():
        return finer
    higher = level.raised()
    return higher if higher.unknowns <= finer.unknowns else finer


def at_fronts(mesh: WholeMesh, widths: Array) -> WholeMesh:
    """Return the mesh with each cell bisected towards being `widths` times narrower."""
    return bisect(mesh, np.minimum(_narrowing(widths, mesh.dimension), _room(mesh))).mesh


def _narrowing(factors: Array, dimension: int) -> Indices:
    """Return how many bisections make each cell so many times narrower."""
    depths = np.ceil(dimension * np.log2(np.maximum(factors, 1)))
    return np.asarray(np.minimum(depths, DEEPEST[dimension]), dtype=int)


def _room(mesh: WholeMesh) -> Indices:
    """Return how often each cell may still be bisected."""
    corners = mesh.points[mesh.vertices]
    halvings = np.log2(np.ptp(corners, axis=1).max(axis=1) / (NARROWEST * np.abs(corners).max()))
    return np.asarray(mesh.dimension * halvings.clip(0), dtype=int)


def _depths(wanted: list[Indicator], degree: int, mesh: WholeMesh, most_cells: float) -> Indices:
    """Return each cell's bisections for all gains. The greatest are lowered to fit the cells."""
    limit = max((indicator.gain for indicator in wanted), default=1.0)
    while True:
        depths = np.zeros(len(mesh), dtype=int)
        for errors, gain, _ in wanted:
            needed = _equalising(errors, min(gain, limit), degree, mesh.dimension)
            depths = np.maximum(depths, needed)
        if np.sum(2.0**depths) <= most_cells or limit < LEAST_GAIN:
            return depths
        limit **= LOWERING


def _equalising(errors: Array, gain: float, degree: int, dimension: int) -> Indices:
    """Return the bisections that reach a gain with the fewest cells: all then err alike.

    Where u is smooth, a bisection lowers a cell's error by 2^(2p/d), and shares it between two.
    """
    rate = 2 * degree / dimension
    logs = np.log2(np.maximum(errors / max(errors.max(), ABOVE_ZERO), ABOVE_ZERO))

    def down_to(level: float) -> Indices:
        return np.ceil((logs - level) / (rate + 1)).clip(0, DEEPEST[dimension]).astype(int)

    low, high = -(rate + 1) * (DEEPEST[dimension] + 2), 0.0
    while high - low > CLOSE_ENOUGH:
        middle = (low + high) / 2
        enough = errors @ 2.0 ** (-rate * down_to(middle)) <= errors.sum() / gain
        low, high = (middle, high) if enough else (low, middle)
    return down_to(low)


def _graded_depths(wanted: list[Indicator], mesh: WholeMesh) -> Indices:
    """Return the bisections towards each node where u is singular, which save many rounds."""
    depths = np.zeros(len(mesh.points), dtype=int)
    if mesh.dimension == 1:
        return depths
    for errors, gain, rough in wanted:
        shares, rivals = np.zeros((2, len(depths)))
        np.add.at(shares, mesh.vertices, (rough * errors / max(errors.sum(), ABOVE_ZERO))[:, None])
        np.maximum.at(rivals, mesh.vertices, shares[mesh.vertices].max(axis=1, keepdims=True))
        singular = (shares >= rivals) & (shares > DOMINANT)
        halvings = HALVINGS_FOR_A_HALF * np.log2(np.maximum(singular * shares / DOMINANT * gain, 1))
        depths = np.maximum(depths, mesh.dimension * halvings.clip(0, MOST_HALVINGS).astype(int))
    return depths
