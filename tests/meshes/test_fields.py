"""Fields of a mesh file, read at any point."""

import sys

import basix.ufl
import meshio
import numpy as np
import pytest
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from mpi4py import MPI

from app import InputError
from app.base.instant import START
from app.case.functions import read_field
from app.formulas.evaluate import at_points
from meshes.errors import MeshError
from meshes.sampling import nodal_values
from tests.meshes import samples
from tests.meshes.strips import POINTS, TRIANGLES, by_gmsh, gmsh_strip
from tests.support import execute, solve


def values(file, name, points, scale=1):
    parts = read_field({"file": file, "field": name}, scale)
    return np.array([at_points(part, np.transpose(points).astype(float), START) for part in parts])


def save(points=POINTS, cells=(("triangle", TRIANGLES),), **data):
    meshio.write_points_cells("a.xdmf", points, list(cells), **data)
    return "a.xdmf"


def test_a_cell_field_on_a_scaled_mesh_on_faces_and_a_hair_outside():
    file = save(cell_data={"K": [[0.5, 0.5, 7, 7]]})
    points = np.array([[0.9, 0.1, 0], [1.1, 0.9, 0], [0.5, 0.5, 0], [3 + 1e-6, 1 + 1e-6, 0]])
    assert values(file, "K", 1e-9 * points, 1e-9).tolist() == [[0.5, 7, 0.5, 7]]
    with pytest.raises(
        InputError, match=r'a.xdmf: .*"K" is needed at \(4, 0.5\), which is outside'
    ):
        values(file, "K", [[4, 0.5, 0]])


def test_long_thin_cells_far_from_the_origin_are_found():
    random = np.random.default_rng(1)
    x, y = (
        np.cumsum([0, *10 ** random.uniform(-2, 3, 40)]),
        np.cumsum([0, *10 ** random.uniform(-2, 0, 30)]),
    )
    nodes = np.arange(len(x) * len(y)).reshape(len(x), len(y))
    quads = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], -1).reshape(
        -1, 4
    )
    points = np.stack(np.meshgrid(x, y, [0], indexing="ij"), -1).reshape(-1, 3) + np.array(
        [5e6, 4e5, 0]
    )
    file = save(points, [("quad", quads)], cell_data={"cell": [np.arange(len(quads)) + 0.5]})
    weights = random.dirichlet(np.ones(4), len(quads))
    inside = np.einsum("cn,cnx->cx", weights, points[quads])
    np.testing.assert_array_equal(values(file, "cell", inside)[0], np.arange(len(quads)) + 0.5)


@pytest.mark.parametrize(
    ("dimension", "division", "incomplete"), [(2, 0, 0), (2, 1, 1), (3, 0, 0), (3, 2, 1)]
)
def test_quadratic_cells_hold_a_linear_vector_field(dimension, division, incomplete):
    options = {"SubdivisionAlgorithm": division, "SecondOrderIncomplete": incomplete}
    mesh = meshio.read(by_gmsh("strip.vtk", dimension, ElementOrder=2, **options))
    bend = lambda p: p + 0.05 * np.sin(np.pi * p) * np.cos(3 * p[:, [1, 0, 0]])  # noqa: E731
    points = bend(mesh.points)
    file = save(points, mesh.cells[-1:], point_data={"v": 2 * points})
    asked = np.random.default_rng(2).random((500, 3)) * [3, 1, dimension - 2]
    np.testing.assert_allclose(values(file, "v", asked), 2 * asked.T[:dimension], atol=1e-9)


def test_a_view_of_gmsh_goes_by_the_numbers_of_its_cells():
    with gmsh_strip() as gmsh:
        clay, sand = (gmsh.model.mesh.getElements(2, tag)[1][0].tolist() for tag in (1, 2))
        view, data = gmsh.view.add("K"), [7.5] * len(sand) + [0.5] * len(clay)
        gmsh.view.addHomogeneousModelData(view, 0, "", "ElementData", sand + clay, data)
        gmsh.view.write(view, "strip.msh")
    assert values("strip.msh", "K", [[0.5, 0.5, 0], [2, 0.5, 0]]).tolist() == [[0.5, 7.5]]


@pytest.mark.parametrize("times", [1, 2])
def test_a_function_of_dolfinx_is_read_unless_it_changes_in_time(times):
    square = dmesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    v = fem.Function(fem.functionspace(square, ("Lagrange", 1, (2,))), name="v")
    with io.XDMFFile(square.comm, "flow.xdmf", "w") as file:
        file.write_mesh(square)
        for time in range(times):
            v.interpolate(lambda x, time=time: np.array([x[1] + time, 0 * x[0]]))
            file.write_function(v, time)
    if times == 1:
        assert values("flow.xdmf", "v", [[0.2, 0.7, 0]]).ravel() == pytest.approx([0.7, 0])
    else:
        with pytest.raises(InputError, match="several times"):
            values("flow.xdmf", "v", [[0.2, 0.7, 0]])


@pytest.mark.parametrize(
    ("name", "fault"), [("k2", 'no field "k2". It has: "K"'), ("K", "not numbers")]
)
def test_a_field_that_cannot_serve_is_named(name, fault):
    with pytest.raises(InputError, match=fault):
        values(save(cell_data={"K": [[1, np.nan, 2, 2]]}), name, POINTS)


def test_a_field_needs_no_mpi():
    code = (
        "import sys; from app.case.functions import read_field\n"
        f"(K,) = read_field({{'file': '{samples.exodus()}', 'field': 'K'}}, 1)\n"
        "assert K.call(2.0, 0.5, 0.0) == 0.5\n"
        "assert not {'mpi4py.MPI', 'petsc4py.PETSc'} & set(sys.modules)"
    )
    execute([sys.executable, "-c", code])


def test_fields_serve_as_diffusivity_and_velocity_on_a_refined_mesh():
    """Across K = 0.5 over a length of 1 and 4 over 2, the steady flux is 1 / (2 + 0.5)."""
    file = save(cell_data={"K": [[0.5, 0.5, 4, 4]]}, point_data={"v": POINTS * 0 + [0.25, 0, 0]})
    sections = {
        "parameters": {name: {"file": file, "field": name} for name in ("K", "v")},
        "mesh": {"file": file, "refine": 2},
        "time": {"end": 1e3, "steps": 20, "derivative": "l1"},
    }
    walls = {"xmin": {"value": 1}, "default": {"inflow": 0}}
    found = solve(
        equation={"alpha": 1, "diffusivity": "K"},
        boundary=walls | {"xmax": {"value": 0}},
        **sections,
    )
    assert found.summary["final"]["inflows"]["xmin"] == pytest.approx(0.4)
    found = solve(
        equation={"alpha": 1, "velocity": "v"},
        boundary=walls | {"xmax": {"outflow": True}},
        **sections,
    )
    assert found.summary["final"]["inflows"]["xmax"] == pytest.approx(-0.25)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_quadrature_field_is_refused_between_its_points(is_mixed):
    element = basix.ufl.quadrature_element("interval", degree=2)
    if is_mixed:
        element = basix.ufl.mixed_element([basix.ufl.element("P", "interval", 1), element])
    space = fem.functionspace(dmesh.create_unit_interval(MPI.COMM_SELF, 4), element)
    with pytest.raises(MeshError, match="quadrature elements"):
        nodal_values(fem.Function(space))
