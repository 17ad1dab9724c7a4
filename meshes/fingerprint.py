"""Numbers that stand for a mesh, and that do not depend on the number of ranks."""

import math

import numpy as np

from meshes.domain import Domain, bounding_box
from meshes.reference import Indices, Points

ROUND_OFF = 1e-12  # of a sum, whose order and whose refined nodes differ with the ranks
IRRATIONAL = 0.6180339887498949  # its multiples are spread evenly, modulo 1
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
POINTS = 64  # at which a formula that does not split is watched


def fingerprint(domain: Domain) -> Points:
    """Return sums over the cells of their marks and centres, with a weight for each cell."""
    if domain.lattice:  # a built-in box is known by its divisions and its corners
        divisions = [math.prod(domain.lattice), domain.lattice[0]]
        return np.concatenate([divisions, *np.abs(bounding_box(domain.mesh))])
    geometry, weights = domain.mesh.geometry, 1 + (domain.serial * IRRATIONAL) % 1
    nodes = geometry.dofmaps[0][: len(weights)]
    columns = [domain.region_marks, domain.facet_marks.sum(axis=1)]
    for x in geometry.x.T:
        centres = x[nodes].mean(axis=1)
        columns += [np.maximum(centres, 0), np.maximum(-centres, 0)]
    return np.asarray(domain.mesh.comm.allreduce(np.array([weights @ each for each in columns])))


def alike(first: Points, second: Points) -> bool:
    """Return whether two fingerprints are those of one mesh, up to round-off."""
    marks_agree = np.allclose(first[:2], second[:2], rtol=ROUND_OFF, atol=0)
    return marks_agree and np.abs(first - second)[2:].max() <= ROUND_OFF * first[2:].max()


def sample_points(domain: Domain) -> tuple[Points, Points]:
    """Return the centres of scattered cells, the same on any number of ranks, and the box."""
    geometry = domain.mesh.geometry
    lots: Indices = domain.serial.astype(np.uint64)
    for _ in range(2):  # a hash: mere multiples would fall into rows of a structured mesh
        lots = (lots ^ lots >> 31) * _SCRAMBLE
    own = np.argpartition(lots, POINTS)[:POINTS] if len(lots) > POINTS else np.arange(len(lots))
    centres = geometry.x[geometry.dofmaps[0][own]].mean(axis=1)
    drawn = np.concatenate(domain.mesh.comm.allgather(np.column_stack([lots[own], centres])))
    points = drawn[np.argsort(drawn[:, 0])[:POINTS], 1:].T
    return points, np.array(bounding_box(domain.mesh))
