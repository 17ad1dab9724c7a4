"""A 3 × 1 strip of clay (x < 1) and sand, with an inlet at x = 0, and ways to measure a mesh."""

from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import basix
import gmsh
import numpy as np
import pytest
from mpi4py import MPI

from meshes import reference
from meshes.files.load import read_mesh

# Two quadrilaterals, and the four triangles that halve them.
POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [3, 0, 0], [0, 1, 0], [1, 1, 0], [3, 1, 0]])
QUADS = np.array([[0, 1, 4, 3], [1, 2, 5, 4]])
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])
NAMED = {"clay": 1, "sand": 2}, {"inlet": 1}
NUMBERED = {"11": 1, "12": 2}, {"21": 1}


class Measured(NamedTuple):
    total: float
    regions: dict
    boundaries: dict
    notices: str
    source: str
    points: np.ndarray


def measure(path, comm=MPI.COMM_SELF, **options):
    """Of a mesh whose cells are straight, which is asserted: a wrong order of nodes bends them."""
    domain = read_mesh(comm, Path(path), **options)
    geometry, kind = domain.mesh.geometry, domain.kind
    nodes = geometry.x[geometry.dofmaps[0][: len(domain.serial)]]
    linear = reference.lagrange(kind, 1).basix_element
    lattice = reference.lagrange(kind, geometry.cmaps[0].degree).basix_element.points
    straight = linear.tabulate(0, lattice)[0, :, :, 0] @ nodes[:, : linear.dim]
    np.testing.assert_allclose(nodes, straight, atol=1e-5)

    def total(values):
        return comm.allreduce(float(np.sum(values)))

    def area(group):
        pattern = np.array(reference.entities(kind)[-2])
        cells, facets = np.nonzero(np.isin(domain.facet_marks, list(group.marks)))
        return total([_size(nodes[c, pattern[f]]) for c, f in zip(cells, facets, strict=True)])

    sizes = np.array([_size(corners, kind) for corners in nodes[:, : linear.dim]])
    names = domain.names
    return Measured(
        total(sizes),
        {group.name: total(sizes[domain.cells(group.marks)]) for group in names.regions},
        {
            g.name: area(g)
            for g in names.boundaries
            if g.listed and g.name[1:] not in ("min", "max")
        },
        " ".join(names.notices),
        names.source,
        geometry.x,
    )


def _size(corners, kind=None):
    """Length, area or volume, by Gauss's rule."""
    if len(corners) == 1:
        return 1.0
    kind = kind or {2: "interval", 3: "triangle", 4: "quadrilateral"}[len(corners)]
    points, weights = basix.make_quadrature(basix.CellType[kind], 2)
    slopes = reference.lagrange(kind, 1).basix_element.tabulate(1, points)[1:, :, :, 0]
    tangents = slopes.swapaxes(0, 1) @ corners
    return weights @ np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(1, 2)))


def assert_strip(found, regions, boundaries):
    assert found.total == pytest.approx(3)
    assert found.regions == pytest.approx(regions)
    assert found.boundaries == pytest.approx(boundaries)


@contextmanager
def gmsh_strip(dimension=2, **options):
    """Gmsh, with the strip meshed and ready to be written."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in ({"MeshSizeMin": 2, "MeshSizeMax": 2} | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        occ = gmsh.model.occ
        clay, sand = (
            occ.addRectangle(x, 0, 0, length, 1)
            if dimension == 2
            else occ.addBox(x, 0, 0, length, 1, 1)
            for x, length in ((0, 1), (1, 2))
        )
        occ.fragment([(dimension, clay)], [(dimension, sand)])
        occ.synchronize()
        ((_, left),) = gmsh.model.getEntitiesInBoundingBox(-1, -1, -1, 0.1, 2, 2, dimension - 1)
        gmsh.model.addPhysicalGroup(dimension - 1, [left], 21, "inlet")
        gmsh.model.addPhysicalGroup(dimension, [clay], 11, "clay")
        gmsh.model.addPhysicalGroup(dimension, [sand], 12, "sand")
        gmsh.model.mesh.generate(dimension)
        yield gmsh
    finally:
        gmsh.finalize()


def by_gmsh(name, dimension=2, partitions=0, **options):
    with gmsh_strip(dimension, **options):
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(name)
    return name


def write(name, text):
    Path(name).write_text(text)
    return name


def rows(table, start=1):
    """Lines of numbers with commas between, each after its own number."""
    return "".join(f"{k}, {', '.join(map(str, row))}\n" for k, row in enumerate(table, start))
