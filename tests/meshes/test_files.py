"""Mesh files, each made here with the fault or the feature that it is about."""

import math
from contextlib import contextmanager
from pathlib import Path

import gmsh
import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dmesh
from mpi4py import MPI

from app import InputError
from tests.support import solve

SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


@contextmanager
def gmsh_file(dimension, **options):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in ({"MeshSizeMax": 0.3} | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh.model.occ
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(dimension)
        gmsh.write("part.msh")
    finally:
        gmsh.finalize()


def run(file="part.msh", refine=0, **sections):
    return solve(mesh={"file": file, "refine": refine}, time={"steps": 2}, **sections).summary


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(("version", "everything"), [(2.2, 0), (4.1, 0), (4.1, 1)])
def test_groups_go_by_name_or_number_may_overlap_and_survive_refinement(
    version, everything, binary
):
    with gmsh_file(2, MshFileVersion=version, Binary=binary, SaveAll=everything) as occ:
        occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 2, 1))])
        occ.synchronize()
        ((_, left),) = gmsh.model.getEntitiesInBoundingBox(-0.1, -0.1, -1, 0.1, 1.1, 1, 1)
        gmsh.model.addPhysicalGroup(1, [left], 7, "In let")
        gmsh.model.addPhysicalGroup(1, [left], 8)
        gmsh.model.addPhysicalGroup(2, [1], 7, "rock")
        gmsh.model.addPhysicalGroup(2, [1, 2], 9, "all")
    equation = {"initial": {"7": 1, "default": 0}}
    boundary = {"in LET": {"inflow": 2}, "default": {"inflow": 0}}
    final = run(refine=1, equation=equation, boundary=boundary)["final"]
    assert final["inflows"] == pytest.approx({"In let": 2, "8": 2, "default": 0})
    assert final["integrals"]["all"] == pytest.approx(1 + final["amounts"]["8"])


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"ElementOrder": 2}, 1e-4),
        ({"ElementOrder": 3}, 1e-4),
        ({"ElementOrder": 2, "RecombineAll": 1, "RecombinationAlgorithm": 0}, 1e-4),
        ({"ElementOrder": 2, "SubdivisionAlgorithm": 1, "SecondOrderIncomplete": 1}, 1e-4),
        ({"ElementOrder": 3, "SubdivisionAlgorithm": 1}, 1e-4),
    ],
)
def test_curved_cells_keep_their_curve_without_groups_and_when_refined(options, tolerance):
    with gmsh_file(2, **options) as occ:
        occ.addDisk(0, 0, 0, 1, 1)
    assert run(refine=1)["measure"] == pytest.approx(math.pi, rel=tolerance)


@pytest.mark.parametrize(
    "options",
    [{}, {"ElementOrder": 2}, {"ElementOrder": 3}, {"SubdivisionAlgorithm": 2}]
    + [{"SubdivisionAlgorithm": 2, "ElementOrder": 2, "SecondOrderIncomplete": i} for i in (0, 1)],
)
def test_solid_cells_of_every_kind_hold_a_linear_solution(options):
    with gmsh_file(3, MeshSizeMin=2, MeshSizeMax=2, **options) as occ:
        occ.addBox(0, 0, 0, 1, 2, 1)
    found = run(refine=int(not options), equation={"exact": "2"})
    assert found["measure"] == pytest.approx(2)
    assert found["errors"]["l2"] < 1e-8


def test_a_surface_stays_a_surface():
    with gmsh_file(2, ElementOrder=2) as occ:
        occ.addSphere(0, 0, 0, 1)
    found = solve(
        mesh={"file": "part.msh", "degree": 2},
        equation={"alpha": 1, "initial": "z"},
        time={"end": 0.5},
        output={"probes": {"pole": [0, 0, 1]}},
    ).summary
    assert found["measure"] == pytest.approx(4 * math.pi, rel=1e-3)
    assert found["final"]["probes"]["pole"] == pytest.approx(math.exp(-1), rel=1e-3)


def test_gaps_in_node_numbers_unused_nodes_and_a_flat_z():
    Path("part.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n5\n10 0 0 0\n20 1 0 0\n35 1 1 0\n"
        "40 0 1 0\n99 5 5 5\n$EndNodes\n$Elements\n2\n1 2 2 0 1 10 20 35\n7 2 2 0 1 10 40 35\n"
        "$EndElements\n",
        newline="\r\n",
    )
    found = run(equation={"exact": "x + y"}, output={"probes": {"p": [0.25, 0.5]}})
    assert found["unknowns"] == 4
    assert found["final"]["probes"]["p"] == pytest.approx(0.75)


def test_version_4_with_gaps_in_node_numbers_and_blanks_at_the_ends_of_lines():
    lines = "$MeshFormat|4.1 0 8|$EndMeshFormat|$Nodes|1 4 10 40|2 1 0 4|40|10|35|20"
    lines += "|0 1 0|0 0 0|1 1 0|1 0 0|$EndNodes"
    lines += "|$Elements|1 2 1 7|2 1 2 2|1 10 20 35|7 10 40 35|$EndElements|"
    Path("part.msh").write_text(lines.replace("|", " \r\n"))
    found = run(equation={"exact": "x + 2*y"}, output={"probes": {"p": [0.25, 0.5]}})
    assert found["final"]["probes"]["p"] == pytest.approx(1.25)


def test_mixed_cells_are_split_with_a_notice():
    points = np.vstack([SQUARE, [[2, 0.5, 0]]])
    meshio.write_points_cells(
        "part.vtu", points, [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
    )
    found = run("part.vtu")
    assert (found["cells"], found["measure"]) == (3, pytest.approx(1.5))
    assert "quadrilaterals were split" in found["warnings"][0]


def test_pieces_that_touch_without_sharing_nodes_are_pointed_out():
    points, cells = np.vstack([SQUARE, SQUARE]), HALVES + np.array([[0], [4]])
    meshio.write_points_cells("part.vtu", points, [("triangle", cells)])
    assert "2 separate pieces" in run("part.vtu")["warnings"][0]


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.xdmf", {}), ("b.xdmf", {"data_format": "XML"}), ("c.vtk", {}), ("d.mesh", {})],
)
def test_other_formats_bring_their_numbered_regions(name, options):
    meshio.write(
        name, meshio.Mesh(SQUARE, [("triangle", HALVES)], cell_data={"tag": [[3, 4]]}), **options
    )
    found = run(name, equation={"initial": {"3": 2, "4": 0}}, boundary={"default": {"inflow": 0}})
    assert found["final"]["integral"] == pytest.approx(1)


def test_xdmf_with_tags_from_dolfinx():
    mesh = dmesh.create_unit_square(MPI.COMM_SELF, 3, 3, dmesh.CellType.quadrilateral)
    mesh.name = "any name"
    left = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[0] == 0)
    with io.XDMFFile(mesh.comm, "part.xdmf", "w") as file:
        file.write_mesh(mesh)
        path = "/Xdmf/Domain/Grid[@Name='any name']/Geometry"
        file.write_meshtags(dmesh.meshtags(mesh, 1, left, 5), mesh.geometry, path)
    found = run("part.xdmf", boundary={"5": {"inflow": 3}, "default": {"inflow": 0}})
    assert found["final"]["inflows"]["5"] == pytest.approx(3)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.98])
def test_a_truncated_or_empty_file_is_named_as_such(share, binary):
    with gmsh_file(2, Binary=binary) as occ:
        occ.addDisk(0, 0, 0, 1, 1)
    data = Path("part.msh").read_bytes()
    Path("part.msh").write_bytes(data[: int(share * len(data))])
    with pytest.raises(InputError, match="part.msh: .*" + ("truncated" if share else "empty")):
        run()


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        ([("triangle", [[0, 1, 2], [0, 2, 4]])], "cell 2, near .* has no volume"),
        ([("quad", [[0, 1, 3, 2]])], "folded"),
        ([("vertex", [[0]])], "no cells"),
        ([("polygon", [[0, 1, 2, 3, 4]])], '"polygon" are not supported'),
    ],
)
def test_unusable_cells_are_named(cells, fault):
    meshio.write_points_cells("part.vtu", np.vstack([SQUARE, [[2, 2, 0]]]), cells)
    with pytest.raises(InputError, match=fault):
        run("part.vtu")
