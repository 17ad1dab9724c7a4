"""Each format keeps what the manual says, and what is not read is refused by name."""

import re
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import cpp, fem, io
from dolfinx import mesh as dmesh
from mpi4py import MPI
from petsc4py import PETSc

from meshes import reference
from meshes.errors import MeshError
from meshes.files.cell_types import DEGREES, GMSH, VTK
from tests.meshes import samples
from tests.meshes.samples import FORMATS, TAGS
from tests.meshes.strips import (
    NAMED,
    NUMBERED,
    POINTS,
    TRIANGLES,
    assert_strip,
    by_gmsh,
    gmsh_strip,
    measure,
    write,
)
from tests.support import ROOT, command


def test_the_manual_lists_the_formats_that_are_tested():
    page = (ROOT / "docs/meshes.md").read_text().partition("## Formats")[2].partition("\n## ")[0]
    assert re.findall(r"(?m)^\|[^|]*\| `(\.\w+)`", page) == list(FORMATS)


@pytest.mark.parametrize("suffix", FORMATS)
def test_each_format_is_read_beside_petsc(suffix):
    assert PETSc.Sys.isInitialized()
    make, regions, boundaries = FORMATS[suffix]
    found = measure(make())
    assert_strip(found, regions, boundaries)
    assert not found.notices


def test_three_ranks_read_the_same_and_refuse_together():
    files = [FORMATS[suffix][0]() for suffix in (".inp", ".exo")]
    script = f"""
import pytest
from mpi4py import MPI
from meshes.errors import MeshError
from tests.meshes.strips import NAMED, assert_strip, measure
for name in {files}:
    assert_strip(measure(name, MPI.COMM_WORLD), *NAMED)
with pytest.raises(MeshError, match="no cell field"):
    measure({files[0]!r}, MPI.COMM_WORLD, regions="rock")
"""
    command(write("three.py", script), ranks=3)


def test_node_orders_are_those_of_dolfinx():
    for table, theirs in ((VTK, cpp.io.perm_vtk), (GMSH, cpp.io.perm_gmsh)):
        for kind in list(DEGREES)[1:]:
            for degree, count in {d: n for n, d in DEGREES[kind].items()}.items():
                ours = table.get((kind, degree), list(range(count)))
                assert ours == list(theirs(dmesh.CellType[kind], count))


@pytest.mark.parametrize(
    "options",
    [
        {"partitions": 3, "PartitionCreateGhostCells": 1, "Binary": 1},
        {"MshFileVersion": 2.2, "SaveParametric": 1},
        {"MshFileVersion": 4.0, "dimension": 3, "ElementOrder": 3},
    ],
)
def test_variants_of_gmsh_keep_their_groups(options):
    found = measure(by_gmsh("strip.msh", **options))
    assert_strip(found, *NAMED)
    assert not found.notices


def test_one_partition_is_not_taken_for_the_mesh():
    by_gmsh("strip.msh", partitions=2, PartitionSplitMeshFiles=1)
    with pytest.raises(MeshError, match="only one of a mesh's 2 partitions"):
        measure("strip_1.msh")


@pytest.mark.parametrize("name", ["a.geo", "a.msh", "b.msh", "a.unv", "a.mesh"])
def test_no_file_is_run_as_a_script(name):
    script = f'Printf("ran") > "{Path("ran").absolute()}";\n'
    disguise = {"b.msh": "/*\n$MeshFormat\n$EndElements\n*/\n", "a.mesh": "// TrianglesP2 \n"}
    with pytest.raises(MeshError):
        measure(write(name, disguise.get(name, "") + script))
    assert not Path("ran").exists()


def test_an_options_file_beside_a_mesh_is_not_run():
    name = by_gmsh("strip.unv", SaveGroupsOfNodes=1, SaveGroupsOfElements=0)
    write(f"{name}.opt", f'Printf("ran") > "{Path("ran").absolute()}";\n')
    assert measure(name).boundaries["inlet"] == pytest.approx(1)  # from a group of nodes
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("name", "text", "advice"),
    [
        ("a.mphtxt", "# Created by COMSOL", "COMSOL.*Nastran"),
        ("a.cgns", "x", "CGNS.*ParaView"),
        ("a.STEP", "ISO-10303-21;", "STEP.*Gmsh"),
        ("a.geo", "Point(1) = {0, 0, 0};", "script.*gmsh -3"),
        ("a.vtu", "version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.msh", "(2 3)\n(13 (0 1 4 0))", "Fluent.*ParaView"),
        ("a.bdf", "GRID,1,5,0.,0.,0.\n", "local coordinate systems"),
        ("a.nas", "CTRIAX6,1,1,1,2,3\n", '"CTRIAX6" are not supported'),
        ("a.su2", "NZONE= 2\n", "several SU2 zones"),
        ("a.xml", "<svg/>", "not DOLFIN's"),
    ],
)
def test_a_sound_file_that_is_not_read_is_named_and_not_called_damaged(name, text, advice):
    with pytest.raises(MeshError, match=advice) as refusal:
        measure(write(name, text))
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize("suffix", [".exo", ".vtu", ".unv", ".su2", ".xml", ".node"])
def test_a_truncated_file_is_refused(suffix):
    path = Path(FORMATS[suffix][0]())
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(MeshError, match="truncated"):
        measure(path)


def test_a_side_of_an_exodus_shell_is_counted_after_its_two_faces():
    assert_strip(measure(samples.exodus(element="SHELL4", points=POINTS, side=6)), *NAMED)


def test_an_exodus_hexahedron_of_27_nodes():
    """Corners; the lower, upright and upper edges; the centre; the faces along z, x and y."""
    ring = np.array([[0, 0], [2, 0], [2, 2], [0, 2]])
    between = (ring + np.roll(ring, -1, axis=0)) / 2
    levels = [(ring, 0), (ring, 2), (between, 0), (ring, 1), (between, 2)]
    points = [[*place, z] for places, z in levels for place in places]
    points += [[1, 1, 1], [1, 1, 0], [1, 1, 2], [0, 1, 1], [2, 1, 1], [1, 0, 1], [1, 2, 1]]
    name = samples.exodus("a.e", [np.arange(27)], "HEX27", np.multiply(points, [1, 2, 3]), side=4)
    assert measure(name).boundaries == pytest.approx({"inlet": 4 * 6})


@pytest.mark.parametrize("layout", [0, 1, 2])
def test_nastran_in_free_small_and_large_fields(layout):
    options = {"SubdivisionAlgorithm": 2, "SecondOrderIncomplete": 1, "SaveElementTagType": 2}
    found = measure(by_gmsh("strip.bdf", 3, ElementOrder=2, BdfFieldFormat=layout, **options))
    assert found.regions == pytest.approx(NUMBERED[0], rel=1e-5)


def test_nastran_numbers_without_their_e_and_a_file_without_its_end():
    text = (
        "SOL 153\nBEGIN BULK\nGRID,1\ngrid,2,,3.+1\nGRID\t3\t\t-1.5-3\t2.D-1\nCTRIAR,7,11,1,2,3\n"
    )
    found = measure(write("a.dat", text))
    assert found.regions == pytest.approx({"11": 3})
    assert "ENDDATA" in found.notices


def test_the_newest_netgen_counts_its_edges_from_zero():
    assert_strip(measure(samples.netgen("edgesegmentsgi3\n1\n1 4 -1 -1 0 1 0\n")), *NAMED)


def test_dolfin_facets_in_the_order_of_early_versions():
    found = measure(samples.dolfin(facets={4: 21, 5: 22, 7: 23}.items()))
    assert found.boundaries == pytest.approx({"21": 1, "22": 1, "23": 2})


def test_voxels():
    image = pyvista.ImageData(dimensions=(4, 2, 2))
    image.cell_data["phase"] = [11.0, 12.0, 12.0]
    image.save("strip.vti")
    assert_strip(measure("strip.vti"), NUMBERED[0], {})


def test_named_blocks_are_joined():
    whole = samples.grid()
    pyvista.MultiBlock(
        {"clay": whole.extract_cells([0, 1]), "sand": whole.extract_cells([2, 3])}
    ).save("strip.vtm")
    found = measure("strip.vtm")
    assert_strip(found, NAMED[0], {})
    assert len(found.points) == len(POINTS)


@pytest.mark.parametrize(("kind", "degree"), [("tetrahedron", 3), ("hexahedron", 2)])
def test_vtk_files_of_dolfinx(kind, degree):
    box = dmesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [3, 1, 1]], [2, 1, 1], dmesh.CellType[kind])
    u = fem.Function(fem.functionspace(box, reference.lagrange(kind, degree)))
    with io.VTKFile(box.comm, "strip.pvd", "w") as file:
        file.write_function(u)
    assert_strip(measure("strip.pvd"), {}, {})


def test_the_region_field_is_guessed_or_chosen_and_named():
    fields = {
        "ids": np.arange(4),
        "depth": np.array([0.5, 1, 2, 3]),
        "layer": np.array([1, 2, 1, 2]),
    }
    fields = {"vtkOriginalCellIds": fields.pop("ids"), "material": TAGS.astype(float)} | fields
    mesh = meshio.Mesh(
        POINTS, [("triangle", TRIANGLES)], cell_data={k: [v] for k, v in fields.items()}
    )
    mesh.write("strip.xdmf")
    found = measure("strip.xdmf")
    assert_strip(found, NUMBERED[0], {})
    assert re.fullmatch('from the cell field "material"; .* "layer"', found.source)
    assert "mesh.regions" in found.notices
    found = measure("strip.xdmf", regions="Layer")
    assert_strip(found, {"1": 1.5, "2": 1.5}, {})
    assert (found.source, found.notices) == ('from the cell field "layer"', "")
    for name, fault in {"depth": "one whole number", "rock": 'Its cell fields: .*"layer"'}.items():
        with pytest.raises(MeshError, match=fault):
            measure("strip.xdmf", regions=name)


@pytest.mark.parametrize("shift", [0, 0.1])
def test_facets_in_a_file_with_its_own_numbers_for_the_nodes(shift):
    meshio.write_points_cells(
        "cells.xdmf", POINTS[:, :2], [("triangle", TRIANGLES)], cell_data={"t": [TAGS]}
    )
    meshio.write_points_cells(
        "facets.xdmf", POINTS[[3, 0]] + shift, [("line", [[0, 1]])], cell_data={"t": [[21]]}
    )
    if shift:
        with pytest.raises(MeshError, match=r"facets.xdmf: it belongs to another mesh"):
            measure("cells.xdmf", facets=Path("facets.xdmf"))
    else:
        assert_strip(measure("cells.xdmf", facets=Path("facets.xdmf")), *NUMBERED)


def test_facets_that_dolfinx_wrote_without_their_mesh():
    strip = dmesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [3, 1]], [3, 2])
    left = dmesh.locate_entities_boundary(strip, 1, lambda x: x[0] == 0)
    with io.XDMFFile(strip.comm, "cells.xdmf", "w") as file:
        file.write_mesh(strip)
    with io.XDMFFile(strip.comm, "facets.xdmf", "w") as file:
        file.write_meshtags(dmesh.meshtags(strip, 1, left, 21), strip.geometry)
    assert_strip(measure("cells.xdmf", facets=Path("facets.xdmf")), {}, NUMBERED[1])
    with pytest.raises(MeshError, match="no facets"):
        measure("cells.xdmf", facets=Path("cells.xdmf"))


def test_xdmf_grids_with_points_of_their_own_are_joined():
    def grid(left, right):
        points = f"{left} 0 {right} 0 {right} 1 {left} 1"
        return (
            '<Grid><Topology Type="Quadrilateral" BaseOffset="1"><DataItem Dimensions="4">1 2 3 4'
            f'</DataItem></Topology><Geometry Type="XY"><DataItem Dimensions="4 2">{points}'
            "</DataItem></Geometry></Grid>"
        )

    collection = f'<Grid GridType="Collection">{grid(0, 1)}{grid(1, 3)}</Grid>'
    found = measure(write("strip.xmf", f"<Xdmf><Domain>{collection}</Domain></Xdmf>"))
    assert (found.total, len(found.points)) == (pytest.approx(3), 6)


def test_cells_that_are_left_out_are_pointed_out():
    points = np.vstack([POINTS, [[5, 5, 0]]])
    meshio.write_points_cells(
        "a.msh", points, [("triangle", TRIANGLES), ("line", [[5, 6]])], file_format="gmsh22"
    )
    assert "1 cells of lower dimension" in measure("a.msh").notices
    with gmsh_strip() as gmsh:
        shift = [1, 0, 0, 3, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]
        (left,), (right,) = (
            [t for _, t in gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 1, 1)]
            for x in (0, 3)
        )
        gmsh.model.mesh.setPeriodic(1, [right], [left], shift)
        gmsh.model.removePhysicalGroups(gmsh.model.getPhysicalGroups(2))
        gmsh.write("b.msh")
    assert re.search("is 2D, but the file has only 1D.*periodic links", measure("b.msh").notices)
