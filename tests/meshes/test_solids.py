"""Prisms, pyramids and hexahedra become tetrahedra that conform, and cells share their midsides."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from vtkmodules import vtkCommonDataModel

from meshes.errors import MeshError
from meshes.files.fields import FileField
from tests.meshes import samples
from tests.meshes.strips import NAMED, NUMBERED, assert_strip, gmsh_strip, measure, rows, write
from tests.support import solve

WEDGE = np.array([[0.0, 0, 0], [2, 0, 0], [0, 1, 0], [0, 0, 3], [2, 0, 3], [0, 1, 3]])
PYRAMID = np.array([[0.0, 0, 0], [2, 0, 0], [2, 3, 0], [0, 3, 0], [0, 0, 4]])


def mixed(name, order=1, **options):
    """The strip again: clay of hexahedra, then prisms, and sand that ends in pyramids."""
    with gmsh_strip() as gmsh:
        gmsh.clear()
        geo, recombined = gmsh.model.geo, {"numElements": [2], "recombine": True}
        edge = geo.addLine(geo.addPoint(0, 0, 0), geo.addPoint(0, 1, 0))
        geo.mesh.setTransfiniteCurve(edge, 3)
        (_, edge), first, *_ = geo.extrude([(1, edge)], 1, 0, 0, **recombined)
        (_, edge), second, *_ = geo.extrude([(1, edge)], 1, 0, 0, numElements=[2])
        _, third, *_ = geo.extrude([(1, edge)], 1, 0, 0)
        solids = geo.extrude([first, second], 0, 0, 1, **recombined)
        solids += geo.extrude([third], 0, 0, 1)
        geo.synchronize()
        clay, *sand = (tag for dimension, tag in solids if dimension == 3)
        ((_, left),) = gmsh.model.getEntitiesInBoundingBox(-1, -1, -1, 0.1, 2, 2, 2)
        gmsh.model.addPhysicalGroup(2, [left], 21, "inlet")
        gmsh.model.addPhysicalGroup(3, [clay], 11, "clay")
        gmsh.model.addPhysicalGroup(3, sand, 12, "sand")
        for option, value in ({"ElementOrder": order, "SaveElementTagType": 2} | options).items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(3)
        assert len(gmsh.model.mesh.getElementTypes(3)) == 4
        gmsh.write(name)
    return name


@pytest.mark.parametrize(
    ("suffix", "order", "incomplete", "groups"),
    [
        *((".msh", order, incomplete, NAMED) for order, incomplete in ((1, 0), (2, 0), (2, 1))),
        (".med", 1, 0, NAMED),
        (".med", 2, 1, NAMED),
        (".bdf", 1, 0, NUMBERED),
        (".vtk", 1, 0, NUMBERED),
        (".su2", 1, 0, ({}, NAMED[1])),
    ],
)
def test_mixed_solids_keep_their_groups(suffix, order, incomplete, groups):
    found = measure(mixed("a" + suffix, order, SecondOrderIncomplete=incomplete))
    assert_strip(found, *groups)
    assert "split into tetrahedra" in found.notices


@pytest.mark.parametrize("seed", range(3))
def test_the_pieces_conform_however_the_nodes_are_numbered(seed):
    """A crack would be boundary: more area would take up the inflow."""
    mesh = meshio.read(mixed("a.msh"))
    order = np.random.default_rng(seed).permutation(len(mesh.points))
    cells = [(block.type, np.argsort(order)[block.data]) for block in mesh.cells if block.dim == 3]
    meshio.write_points_cells("a.xdmf", mesh.points[order], cells)
    result = solve(
        equation={"alpha": 1},
        mesh={"file": "a.xdmf"},
        boundary={"default": {"inflow": 1}},
        time={"steps": 2},
    )
    assert result.series["mass"][-1] == pytest.approx(14)


@pytest.mark.parametrize("name", ["QuadraticWedge", "BiQuadraticQuadraticWedge"])
def test_a_quadratic_prism_of_vtk_holds_a_quadratic_field(name):
    cell = getattr(vtkCommonDataModel, f"vtk{name}")()
    nodes = np.reshape(cell.GetParametricCoords(), (-1, 3))
    grid = pyvista.UnstructuredGrid([len(nodes), *range(len(nodes))], [cell.GetCellType()], nodes)
    grid["head"] = nodes[:, 0] * nodes[:, 2] + nodes[:, 1] ** 2
    grid.save("a.vtu")
    assert measure("a.vtu").total == pytest.approx(1 / 2)
    x, y, z = (points := np.random.default_rng(0).random((20, 3)) / [2, 2, 1]).T
    np.testing.assert_allclose(FileField(Path("a.vtu"), "head").at(points)[:, 0], x * z + y**2)


def test_a_quadratic_prism_of_nastran_lists_its_upright_edges_first():
    edges = [[0, 1], [1, 2], [2, 0], [0, 3], [1, 4], [2, 5], [3, 4], [4, 5], [5, 3]]
    points = np.vstack([WEDGE, WEDGE[edges].mean(axis=1)])
    grids = "".join(f"GRID,{k},,{x},{y},{z}\n" for k, (x, y, z) in enumerate(points, 1))
    card = "CPENTA,1,1,1,2,3,4,5,6\n,7,8,9,10,11,12,13,14\n,15\nENDDATA"
    assert measure(write("a.bdf", grids + card)).total == pytest.approx(3)


def test_fields_follow_the_pieces():
    grid = pyvista.read(mixed("a.vtk"))
    grid["head"], grid["serial"] = grid.points @ [1, 2, 3], np.arange(grid.n_cells)
    grid.save("a.vtu")
    points = np.random.default_rng(0).random((50, 3)) * [3, 1, 1]
    head, tags = (FileField(Path("a.vtu"), name) for name in ("head", "CellEntityIds"))
    np.testing.assert_allclose(head.at(points)[:, 0], points @ [1, 2, 3])
    assert tags.at(points)[:, 0].tolist() == (11 + (points[:, 0] > 1)).tolist()
    assert "serial" not in measure("a.vtu").source


@pytest.mark.parametrize(
    ("points", "abaqus", "exodus", "volume", "areas", "sides"),
    [
        (WEDGE, "DC3D6", "WEDGE6", 3, [1, 1, 6, 3 * 5**0.5, 3], [4, 5, 1, 2, 3]),
        (PYRAMID, "C3D5", "PYRAMID5", 8, [6, 4, 1.5 * 20**0.5, 5, 6], [5, 1, 2, 3, 4]),
    ],
)
def test_the_faces_of_abaqus_and_exodus(points, abaqus, exodus, volume, areas, sides):
    cell = np.arange(len(points))
    surfaces = "".join(f"*Surface, name=s{k}\n1, S{k}\n" for k in range(1, 6))
    deck = f"*Node\n{rows(points)}*Element, type={abaqus}\n{rows([cell + 1])}{surfaces}"
    found = measure(write("a.inp", deck))
    assert found.total == pytest.approx(volume)
    assert list(found.boundaries.values()) == pytest.approx(areas)
    found = measure(samples.exodus("a.exo", [cell], exodus, points, sides[3]))
    assert found.boundaries == pytest.approx({"inlet": areas[3]})


def test_three_corners_of_a_quadrilateral_put_no_half_of_it_in_a_set_of_nodes():
    deck = f"*Node\n{rows(WEDGE)}*Element, type=DC3D6\n1, 1, 2, 3, 4, 5, 6\n"
    found = measure(write("a.inp", deck + "*Nset, nset=base\n1, 2, 3, 5, 6\n"))
    assert found.boundaries == pytest.approx({"base": 1 + 3 * 5**0.5})


def test_triangles_against_a_quadrilateral_are_refused():
    cells = [("pyramid", [range(5)]), ("tetra", [[0, 1, 3, 5], [1, 2, 3, 5]])]
    meshio.write_points_cells("a.vtu", [*PYRAMID, [1, 1, -1]], cells)
    with pytest.raises(MeshError, match="a quadrilateral face meets triangles"):
        measure("a.vtu")


SQUARE = [[0, 0], [2, 0], [2, 2], [0, 2], [1, 0], [2, 1], [1, 1], [1, 2], [0, 1]]


def two_triangles(second, extra):
    cells = f"1, 1, 2, 3, 5, 6, 7\n2, {second}\n"
    return write("a.inp", f"*Node\n{rows([*SQUARE, extra])}*Element, type=DC2D6\n{cells}")


def test_twin_midside_nodes_become_one():
    found = measure(two_triangles("1, 3, 4, 10, 8, 9", [1, 1]))
    assert (found.total, len(found.points)) == (pytest.approx(4), 9)


@pytest.mark.parametrize("second", ["1, 3, 4, 10, 8, 9", "1, 3, 4, 7, 8, 5", "1, 3, 4, 7, 2, 9"])
def test_midside_nodes_that_do_not_match_are_refused(second):
    with pytest.raises(MeshError, match="midside"):
        measure(two_triangles(second, [0.9, 1.1]))
