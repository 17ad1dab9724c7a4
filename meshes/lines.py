"""Unknowns of a higher degree on an evenly divided box, numbered along the lines of the lattice.

Within a line, the nodes that lie alike in their boxes come one after another. So do their
neighbours, and consecutive rows of a matrix then repeat one stencil. The lines that cross a box
are taken last first, for then multigrid with Gauss-Seidel needs a fifth fewer cycles.
"""

from typing import Any

import numpy as np
from dolfinx import common, cpp, fem, la

from meshes.boxes import Boxes
from meshes.domain import Domain


def numbered_by_lines(domain: Domain, space: Any) -> Any:
    """The same space. Each unknown stays with its rank."""
    boxes, old = Boxes(domain, space), space.dofmap.index_map
    lattice, degree = boxes.numbers, boxes.degree
    for axis, length in enumerate(lattice.shape[:-1]):
        lines = np.arange(length)
        lattice = lattice.take(np.lexsort((-lines, lines // degree)), axis)
    alike = [lattice[..., place::degree] for place in range(degree)]
    in_order = np.concatenate(alike, axis=-1).ravel()
    size, first = old.size_local, old.local_range[0]
    local = np.arange(size + old.num_ghosts, dtype=np.int32)
    local[in_order[in_order < size]] = np.arange(size)
    numbers = la.vector(old, dtype=np.int64)
    numbers.array[:size] = first + local[:size].astype(np.int64)
    numbers.scatter_forward()
    new = common.IndexMap(space.mesh.comm, size, numbers.array[size:], old.owners, 1)
    cells = cpp.graph.AdjacencyList_int32(np.take(local, space.dofmap.list))
    dofmap = cpp.fem.DofMap(space.dofmap.dof_layout, new, 1, cells, 1)
    built = cpp.fem.FunctionSpace_float64(space.mesh._cpp_object, space.element._cpp_object, dofmap)
    return fem.FunctionSpace(space.mesh, space.ufl_element(), built)
