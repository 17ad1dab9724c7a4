"""By how much straight cells miss a body whose boundary is curved."""

import numpy as np

from meshes import reference
from meshes.domain import INSIDE, Domain
from meshes.reference import Indices, Points

# Angles between neighbouring facets. Below the first they are flat but for a file's digits, and
# above the second, a little over an octagon's, they meet in a true edge.
FLAT, SHARP = 1e-3, np.radians(50)


def missed_share(domain: Domain, power: int) -> float:
    """Return about the share by which the measure would grow, if gentle bends were rounded off.

    It is negative where they bend inwards, as around a hole. The measure is weighted by x^power.
    """
    mesh, comm = domain.mesh, domain.mesh.comm
    dimension, geometry = mesh.topology.dim, mesh.geometry
    if dimension == 1 or dimension != geometry.dim or geometry.cmaps[0].degree > 1:
        return 0.0
    cells, sides = np.nonzero(domain.facet_marks != INSIDE)
    corners = np.array(reference.facet_rings(domain.kind))
    nodes = geometry.dofmaps[0][cells[:, None], corners[sides]]
    numbers = geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    inside = geometry.x[geometry.dofmaps[0][cells]].mean(axis=1)
    parts = comm.gather((numbers, geometry.x[nodes], inside))
    share = _share(power, *map(np.concatenate, zip(*parts, strict=True))) if parts else None
    return float(comm.bcast(share))


def _share(power: int, numbers: Indices, corners: Points, inside: Points) -> float:
    """Add up the θ H² / 12 that arcs gain along a ridge between facets of width H at an angle θ."""
    if not len(numbers):
        return 0.0
    centres, normals = corners.mean(axis=1), _normals(corners)
    normals[np.vecdot(normals, centres - inside) < 0] *= -1
    areas = np.linalg.norm(normals, axis=1)
    measure = normals[:, 0] @ (centres[:, 0] - (0 if power else centres[0, 0])) ** (power + 1)
    facets, vertices, lengths, middles = _ridges(numbers, corners)
    first, second = (normals / areas[:, None])[facets.T]
    angles = np.atan2(np.linalg.norm(np.cross(first, second), axis=1), np.vecdot(first, second))
    is_gentle = (angles > FLAT) & (angles < SHARP)
    # The facets of a curved part have all their corners on bends. Those beside a chamfer do not.
    is_curved = np.isin(numbers, vertices[angles > FLAT]).all(axis=1)
    signs = np.sign(np.vecdot(second - first, centres[facets[:, 1]] - centres[facets[:, 0]]))
    widths = (2 if numbers.shape[1] == 3 else 1) * areas[facets] / lengths[:, None]
    gains = signs * angles * widths.prod(axis=1) / 12 * lengths * middles[:, 0] ** power
    counts = is_gentle * is_curved[facets].all(axis=1)
    return float(gains @ counts * (power + 1) / abs(measure))


def _normals(corners: Points) -> Points:
    """Return vectors across the facets, whose lengths are their measures."""
    if corners.shape[1] == 2:
        return np.asarray(np.cross(corners[:, 1] - corners[:, 0], [0, 0, 1]))
    spokes = corners - corners[:, :1]
    return np.asarray(np.cross(spokes[:, 1:-1], spokes[:, 2:]).sum(axis=1) / 2)


def _ridges(numbers: Indices, corners: Points) -> tuple[Indices, Indices, Points, Points]:
    """Return where two facets meet: the two, and the ridge's vertices, length and middle."""
    count = numbers.shape[1]
    ends = np.column_stack([np.arange(count), (np.arange(count) + (count > 2)) % count])
    vertices, places = np.sort(numbers[:, ends]).reshape(-1, 2), corners[:, ends].reshape(-1, 2, 3)
    order = np.lexsort(vertices.T)
    (twins,) = np.nonzero((np.diff(vertices[order], axis=0) == 0).all(axis=1))
    first, second = order[twins], order[twins + 1]
    spans = np.linalg.norm(places[first, 1] - places[first, 0], axis=1)
    lengths = spans if count > 2 else np.ones(len(first))
    facets = np.column_stack([first, second]) // count
    return facets, vertices[first], lengths, places[first].mean(axis=1)
