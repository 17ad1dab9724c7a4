"""What straight cells miss of a curved body is found, and said once."""

import math

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from mpi4py import MPI

import app
from app.run.discretisation import create_domain
from meshes.adopt import adopt
from meshes.curvature import missed_share
from tests.support import case

TYPES = dmesh.CellType


def ring(sides, kind, outer=2.0):
    """A quarter of a ring from the radius 1 outwards, or of such a pipe."""
    if kind in (TYPES.triangle, TYPES.quadrilateral):
        mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 3, sides, kind)
    else:
        mesh = dmesh.create_unit_cube(MPI.COMM_WORLD, 3, sides, 2, kind)
    x = mesh.geometry.x
    radius, angle = 1 + (outer - 1) * x[:, 0], math.pi / 2 * x[:, 1]
    x[:, 0], x[:, 1] = radius * np.cos(angle), radius * np.sin(angle)
    return mesh


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_share_is_about_that_of_the_polygon(kind):
    angle = math.pi / 2 / 20
    share = missed_share(adopt(ring(20, TYPES[kind]), None, None), power=0)
    assert share == pytest.approx(angle / math.sin(angle) - 1, rel=0.2)


@pytest.mark.parametrize(("shape", "measure"), [("disk", math.pi), ("ball", 4 * math.pi / 3)])
def test_so_it_is_for_the_round_shapes(shape, measure):
    problem = case(mesh={"shape": shape, "divisions": 8}, time={"steps": 1})
    true = measure / app.simulate(problem).summary["measure"] - 1
    assert create_domain(problem.mesh, MPI.COMM_WORLD).names.missed == pytest.approx(true, rel=0.1)


def test_true_corners_and_a_chamfer_are_no_curves():
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    mesh.geometry.x[(mesh.geometry.x[:, :2] == 1).all(axis=1), :2] = 0.875
    assert missed_share(adopt(mesh, None, None), power=0) == 0


@pytest.mark.parametrize(
    ("sides", "accuracy", "warned"),
    [(4, {}, True), (20, {}, False), (20, {"tolerance": 5e-4}, True)],
)
def test_it_is_said_once_and_warned_of_where_it_matters(sides, accuracy, warned, capsys):
    problem = case(
        equation={"source": 1}, time={"end": "steady"}, accuracy=accuracy, mesh={"refine": 1}
    )
    result = app.simulate(problem, mesh=ring(sides, TYPES.triangle), progress=True)
    assert "".join(capsys.readouterr()).count("stand for a curved boundary") == 1
    assert any("The mesh is faceted" in text for text in result.summary["warnings"]) == warned
