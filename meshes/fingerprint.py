"""Numbers that tell one mesh from another, and that do not depend on the number of ranks."""

import math

import numpy as np

from meshes.domain import Domain, bounding_box
from meshes.reference import Points

ROUND_OFF = 1e-12  # of a sum, whose order and whose refined nodes differ with the ranks
_IRRATIONAL = 0.6180339887498949  # its multiples are spread evenly, modulo 1


def fingerprint(domain: Domain) -> Points:
    """Return sums over the cells of their marks and centres, with a weight for each cell."""
    if domain.lattice:  # a built-in box is known by its divisions and its corners
        return np.concatenate(
            [[math.prod(domain.lattice), domain.lattice[0]], *np.abs(bounding_box(domain.mesh))]
        )
    geometry, weights = domain.mesh.geometry, 1 + (domain.serial * _IRRATIONAL) % 1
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
