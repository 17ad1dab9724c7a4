"""Local refinement keeps the body, its parts and its curves, on any number of ranks."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

from forms.compile import compile_form
from meshes import reference
from meshes.adapt import bisect, cut_along, into_simplices
from meshes.adopt import adopt
from meshes.domain import INSIDE, Names
from meshes.files.load import read_mesh
from meshes.shapes import create_shape
from meshes.whole import WholeMesh, deal, gather
from tests.support import ROOT, command

COMM = MPI.COMM_SELF


def shape(name, dimension, divisions=2):
    domain = create_shape(COMM, name, [divisions] * dimension, [1.0] * dimension, 1)
    return gather(domain, np.ones(dimension) if name in ("disk", "ball") else None)


def corners(mesh):
    return mesh.points[mesh.vertices]


def sizes(simplices):
    edges = simplices[:, 1:] - simplices[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)) / math.factorial(edges.shape[1])


def measures(mesh):
    """Of each region and each part of the boundary, for straight cells."""
    facets = corners(mesh)[:, reference.entities(mesh.kind)[-2]]
    marks = set(mesh.facet_marks.flat) - {INSIDE}
    return {("facets", m): sizes(facets[mesh.facet_marks == m]).sum() for m in marks} | {
        ("cells", m): sizes(corners(mesh)[mesh.region_marks == m]).sum()
        for m in set(mesh.region_marks)
    }


def volume(domain):
    return fem.assemble_scalar(compile_form(1 * ufl.dx(domain=domain.mesh, degree=8)))


def assert_conforms(mesh):
    """A hanging node would leave a facet with one cell and no mark."""
    facets = np.sort(mesh.vertices[:, reference.entities(mesh.kind)[-2]], axis=2)
    _, which, counts = np.unique(np.vstack(facets), axis=0, return_inverse=True, return_counts=True)
    assert np.array_equal(counts[which], np.where(mesh.facet_marks.ravel() == INSIDE, 2, 1))


def at_random(mesh, rounds):
    random = np.random.default_rng(1)
    for _ in range(rounds):
        depths = random.integers(1, 4, len(mesh)) * (random.random(len(mesh)) < 0.15)
        depths[0] = 2
        mesh = bisect(mesh, depths).mesh
    return mesh


@pytest.mark.parametrize(
    "make",
    [
        lambda: shape("interval", 1),
        lambda: shape("l-shape", 2, 4),
        lambda: shape("cube", 3),
        lambda: gather(read_mesh(COMM, ROOT / "examples/clay.msh")),
    ],
)
def test_refinement_conforms_and_keeps_every_part(make):
    mesh = make()
    refined = at_random(mesh, 3)
    assert len(refined) > 2 * len(mesh)
    assert_conforms(refined)
    assert measures(refined) == pytest.approx(measures(mesh), rel=1e-12)


@pytest.mark.parametrize(("name", "dimension"), [("square", 2), ("cube", 3)])
def test_cells_keep_their_shape_and_stay_few_on_the_way_into_a_corner(name, dimension):
    def graded(halvings):
        mesh = shape(name, dimension)
        at_origin = ~mesh.points.any(axis=1)
        return bisect(mesh, np.zeros(len(mesh), int), dimension * halvings * at_origin).mesh

    mesh = graded(20)
    widths = np.ptp(corners(mesh), axis=1).max(axis=1)
    assert widths.min() == pytest.approx(0.5**21, rel=0, abs=1e-15)
    assert (sizes(corners(mesh)) / widths**dimension).min() > 0.04
    assert len(mesh) - len(graded(19)) == len(graded(5)) - len(graded(4))


@pytest.mark.parametrize(
    ("name", "dimension", "exact"), [("disk", 2, np.pi), ("ball", 3, 4 * np.pi / 3)]
)
def test_the_disk_and_the_ball_stay_round(name, dimension, exact):
    mesh = shape(name, dimension, 4)
    built_in = create_shape(COMM, name, [4] * dimension, [1.0] * dimension, 2)
    assert volume(deal(mesh, COMM, Names(), 2)) == pytest.approx(volume(built_in), rel=1e-13)
    refined = bisect(mesh, dimension * (mesh.facet_marks != INSIDE).any(axis=1)).mesh
    assert abs(volume(deal(refined, COMM, Names(), 2)) - exact) < abs(volume(built_in) - exact) / 5


def test_curved_cells_keep_their_curves():
    domain = create_shape(COMM, "disk", [4, 4], [1.0, 2.0], 3)
    refined = at_random(gather(domain), 3)
    assert volume(deal(refined, COMM, Names(), 1)) == pytest.approx(volume(domain), rel=1e-13)


@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron"])
@pytest.mark.parametrize("bent", [0, 0.1])
def test_boxes_are_split_into_simplices_of_the_same_body(kind, bent):
    if kind == "hexahedron":
        own = dmesh.create_unit_cube(COMM, 3, 2, 2, dmesh.CellType[kind])
    else:
        own = dmesh.create_unit_square(COMM, 3, 2, dmesh.CellType[kind])
    moved = own.geometry.x[:, : own.geometry.dim]
    moved += bent * np.random.default_rng(2).random(moved.shape)
    mesh = into_simplices(gather(adopt(own)))
    assert mesh.degree == (2 if bent and kind == "hexahedron" else 1)
    refined = at_random(mesh, 1)
    assert_conforms(refined)
    assert volume(deal(refined, COMM, Names(), 1)) == pytest.approx(volume(adopt(own)), rel=1e-12)


@pytest.mark.parametrize(("name", "dimension"), [("interval", 1), ("square", 2), ("cube", 3)])
def test_a_plane_comes_to_lie_on_facets(name, dimension):
    def level(points):
        return points.sum(axis=1) - 0.61

    mesh = cut_along(shape(name, dimension, 3), level).mesh
    below = level(corners(mesh).mean(axis=1)) < 0
    assert sizes(corners(mesh))[below].sum() == pytest.approx(
        0.61**dimension / math.factorial(dimension), rel=1e-13
    )
    assert_conforms(mesh)
    assert len(cut_along(mesh, level).mesh) == len(mesh)


def test_a_layer_within_one_cell_is_found():
    def level(points):
        return np.abs(points[:, 0] - 0.3) - 0.02

    mesh = cut_along(cut_along(shape("interval", 1), level).mesh, level).mesh
    assert np.sort(mesh.points[:, 0]) == pytest.approx([0, 0.28, 0.32, 0.5, 1], abs=1e-14)


ON_RANKS = """
import sys
import numpy as np
from dolfinx import mesh as dmesh
from mpi4py import MPI
from meshes.adapt import bisect
from meshes.adopt import adopt
from meshes.refine import refine
from meshes.shapes import create_shape
from meshes.whole import deal, gather

comm, found = MPI.COMM_WORLD, {}
domains = {
    "own": adopt(dmesh.create_unit_cube(comm, 2, 2, 2)),
    "curved": refine(create_shape(comm, "disk", [4, 4], [1.0, 1.0], 3)),
    "few": create_shape(comm, "interval", [1], [1.0], 1),
}
for name, domain in domains.items():
    for _ in range(2):
        whole = gather(domain)
        whole = bisect(whole, 1 * (np.arange(len(whole)) % 5 == 0)).mesh
        domain = deal(whole, comm, domain.names, 1)
    arrays = gather(domain).snapshot()
    found |= {f"{name} {key}": arrays[key] for key in ("nodes", "points", "facet_marks")}
if comm.rank == 0:
    np.savez(f"{comm.size}.npz", **found)
"""


def test_the_result_does_not_depend_on_the_ranks(tmp_path):
    (tmp_path / "refine.py").write_text(ON_RANKS)
    for ranks in (1, 3):
        command(tmp_path / "refine.py", ranks=ranks)
    serial, parallel = np.load("1.npz"), np.load("3.npz")
    for key in serial:
        np.testing.assert_allclose(parallel[key], serial[key], rtol=0, atol=1e-14, err_msg=key)


def test_a_mesh_is_made_again_from_its_arrays():
    mesh = at_random(shape("disk", 2), 2)
    first, second = (deal(m, COMM, Names(), 2) for m in (mesh, WholeMesh(**mesh.snapshot())))
    assert np.array_equal(first.mesh.geometry.x, second.mesh.geometry.x)


@pytest.mark.parametrize("variant", ["equispaced", "gll_warped"])
def test_a_callers_cubic_cell_keeps_its_curve_wherever_its_nodes_stand(variant):
    element = basix.ufl.element("P", "triangle", 3, basix.LagrangeVariant[variant], shape=(2,))
    x, y = element.basix_element.points.T
    points = np.column_stack([x, y - 0.3 * x * (1 - x - y)])
    domain = adopt(dmesh.create_mesh(COMM, np.arange(10)[None], ufl.Mesh(element), points))
    refined = bisect(gather(domain), np.array([2])).mesh
    assert volume(deal(refined, COMM, Names(), 3)) == pytest.approx(0.5 + 0.3 / 6, rel=1e-12)
