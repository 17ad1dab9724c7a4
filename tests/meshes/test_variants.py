"""What a format allows is read or named, and never passed over."""

import re
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

from meshes.errors import MeshError
from meshes.files.fields import FileField
from tests.meshes import samples
from tests.meshes.strips import (
    NAMED,
    POINTS,
    QUADS,
    TRIANGLES,
    assert_strip,
    by_gmsh,
    measure,
    rows,
    write,
)
from tests.support import solve

DECK = f"*Node\n{rows(POINTS)}*Element, type=DC2D3\n{rows(TRIANGLES + 1)}"
GRIDS = "".join(f"GRID,{k},,{x},{y},{z}\n" for k, (x, y, z) in enumerate(POINTS, 1))


def test_abaqus_words_may_be_cut_short():
    write("rest.txt", "3, 4\n")
    sets = "*ELS, ELS=clay, GEN\n1, 2\n*Elset, elset=sand\n*INCL, INP=rest.txt\n"
    found = measure(write("a.inp", f"{DECK}{sets}*Surf, na=inlet, ty=elem\n2, S3\n"))
    assert_strip(found, *NAMED)
    assert not found.notices


@pytest.mark.parametrize(
    ("name", "text", "named"),
    [
        ("a.inp", DECK + "*Elset, elset=a, region=b\n1\n", '"region" of *ELSET'),
        ("a.inp", DECK + "*Imperfection\n1, 0.1\n", "*IMPERFECTION"),
        (
            "a.bdf",
            GRIDS + "CQUAD4,1,1,1,2,5,4\nSET3,1,ELEM,1\nMAT4,1,1.\nENDDATA",
            '"SET3" entries',
        ),
    ],
)
def test_unknown_words_are_named(name, text, named):
    assert named in measure(write(name, text)).notices


@pytest.mark.parametrize("encoding", ["cp1250", "cp1252", "shift_jis", "utf-16"])
@pytest.mark.parametrize("padding", ["", " "])
def test_a_comment_may_be_in_any_code_page(encoding, padding):
    Path("a.inp").write_bytes(f"** síť é 網、{padding}\n{DECK}".encode(encoding, "ignore"))
    assert measure("a.inp").total == pytest.approx(3)


def test_nastran_replication_is_refused():
    with pytest.raises(MeshError, match="replication"):
        measure(write("a.bdf", GRIDS + "CQUAD4,1,1,1,2,5,4\n=,*1,=,*1,*1,*1,*1\nENDDATA"))


@pytest.mark.parametrize(("card", "axes"), [("CQUADX", [0, 1, 2]), ("CQUADX4", [0, 2, 1])])
def test_nastran_axisymmetric_cells(card, axes):
    grids = "".join(f"GRID,{k},,{x},{y},{z}\n" for k, (x, y, z) in enumerate(POINTS[:, axes], 1))
    write("a.bdf", f"{grids}{card},1,1,1,2,5,4\n{card},2,1,2,3,6,5\nENDDATA")
    mesh = {"file": "a.bdf", "symmetry": "cylindrical"}
    result = solve(equation={"initial": 1}, mesh=mesh, boundary={"default": {"inflow": 0}})
    assert result.series["mass"][-1] == pytest.approx(9 * np.pi)


@pytest.mark.parametrize("dataset", ["2467\n", "2477\n"])
def test_groups_as_salome_writes_them(dataset):
    text = Path(by_gmsh("a.unv")).read_text().replace("2477\n", dataset)
    free = "      9999         1         1        11\n   9.0E+00   9.0E+00   0.0E+00\n"
    more = "7 0 0 0 0 0 0 0\nunused\n\n8 0 0 0 0 0 0 1\nmarker\n7 9999 0 0\n"
    found = measure(
        write("a.unv", text.replace("2411\n", "2411\n" + free).replace(dataset, dataset + more))
    )
    assert_strip(found, *NAMED)
    assert '"unused", "marker"' in found.notices


def test_a_quadratic_tetrahedron_of_tetgen_and_its_marked_face():
    corners = np.array([[0.0, 0, 0], [2, 0, 0], [0, 3, 0], [0, 0, 1]])
    edges = [[2, 3], [0, 3], [0, 1], [1, 2], [1, 3], [0, 2]]
    points = np.vstack([corners, corners[edges].mean(axis=1)])
    write("a.1.node", "10 3 0 0\n" + rows(points).replace(",", ""))
    write("a.1.ele", "1 10 0\n1 1 2 3 4 5 6 7 8 9 10\n")
    write("a.1.face", "1 1\n1 1 2 3 8 10 7 5\n")
    found = measure("a.1.ele")
    assert (found.total, found.boundaries) == (pytest.approx(1), pytest.approx({"5": 3}))


def test_netgen_without_its_end_and_on_a_surface():
    text = Path(samples.netgen()).read_text()
    assert "may be truncated" in measure(write("a.vol", text.replace("endmesh", ""))).notices
    with pytest.raises(MeshError, match="truncated"):
        measure(write("a.vol", text[: len(text) // 2]))
    for old, new in (
        ("dimension\n2", "dimension\n3"),
        ("bcnames", "cd2names"),
        ("materials", "bcnames"),
    ):
        text = text.replace(old, new)
    assert_strip(measure(write("a.vol", text)), NAMED[0], {"inlet": 1, "2": 1})


def test_the_ends_of_a_dolfin_interval():
    vertices = "".join(f'<vertex index="{k}" x="{k / 2}"/>' for k in range(3))
    cells = "".join(f'<interval index="{k}" v0="{k}" v1="{k + 1}"/>' for k in range(2))
    tags = "".join(
        f'<value cell_index="{k}" local_entity="{k}" value="{k + 1}"/>' for k in range(2)
    )
    write(
        "a.xml",
        f'<dolfin><mesh celltype="interval" dim="1"><vertices>{vertices}</vertices><cells>{cells}'
        f'</cells><domains><mesh_value_collection dim="0">{tags}</mesh_value_collection></domains>'
        "</mesh></dolfin>",
    )
    result = solve(
        equation={"alpha": 1},
        mesh={"file": "a.xml"},
        boundary={"1": {"value": 3}, "2": {"value": 7}},
        time={"end": "steady"},
        output={"probes": {"p": 0.25}},
    )
    assert result.series["probe_p"][-1] == pytest.approx(4)


def test_pieces_of_a_multiblock_give_their_names_and_keep_their_numbers():
    whole = samples.grid(material=samples.TAGS)
    pieces = ""
    for name, cells in (("clay", [0, 1]), ("sand", [2, 3])):
        whole.extract_cells(cells).save(f"{name}.vtu")
        pieces += f'<Piece name="{name}"><DataSet file="{name}.vtu"/></Piece>'
    write("a.vtm", f'<VTKFile type="vtkMultiBlockDataSet"><a>{pieces}</a></VTKFile>')
    assert_strip(measure("a.vtm"), NAMED[0], {})
    equation = {"initial": 1, "capacity": {"11": 1, "sand": 10}}
    assert solve(
        equation=equation, mesh={"file": "a.vtm"}, boundary={"default": {"inflow": 0}}
    ).series["mass"][0] == pytest.approx(21)


def exodus_with(**variables):
    with netcdf_file(samples.exodus(), "a") as file:
        for name, values in variables.items():
            values = np.array(values, dtype="S1" if name.endswith("names") else "i4")
            axes = [f"{name}_more{axis}" for axis in range(values.ndim)]
            for axis, length in zip(axes, values.shape, strict=True):
                file.createDimension(axis, length)
            file.createVariable(name, values.dtype, axes)[:] = values
        if "connect3" in variables:
            file.variables["connect3"].elem_type = "BAR2"
    return "strip.exo"


def test_exodus_numbers_blocks_and_sets_apart_and_a_name_stands_for_all_its_bearers():
    blocks = exodus_with(connect3=[[3, 6]], eb_prop1=[11, 12, 21], ss_names=[["\0"]])
    assert measure(blocks).boundaries == pytest.approx({"21": 1, "block_21": 1})
    sets = exodus_with(ns_prop1=[5], node_ns1=[1, 4], ns_names=[list("inlet")])
    assert_strip(measure(sets), *NAMED)


def test_quadratic_quadrilaterals_of_med():
    assert_strip(measure(by_gmsh("a.med", ElementOrder=2, RecombineAll=1)), *NAMED)


def test_a_file_of_facets_without_tags_is_a_boundary_of_its_name():
    meshio.write_points_cells("bulk.vtu", POINTS, [("quad", QUADS)])
    meshio.write_points_cells(
        "inlet.vtu", POINTS[[0, 3]], [("line", [[0, 1]])], cell_data={"bulk_elem_ids": [[4]]}
    )
    assert_strip(measure("bulk.vtu", facets=Path("inlet.vtu")), {}, NAMED[1])


def test_a_series_in_slabs_of_one_array_whose_field_changes_and_returns():
    with h5py.File("a.h5", "w") as file:
        file["x"], file["cells"] = [POINTS], [[5, *QUADS[0], 4, *TRIANGLES[2], 4, *TRIANGLES[3]]]
        file["pulse"], file["K"] = [[1, 1, 1], [9, 9, 9], [1, 1, 1]], [[0.5, 2, 2]] * 3

    def item(name, time, *sizes):
        shape, ones = " ".join(map(str, sizes)), " ".join("1" * len(sizes))
        slab = f"{time} {ones.replace('1', '0')}:1 {ones}:1 {shape}:3 {shape}"
        return f'<DataItem Dimensions="{shape}" Format="HDF">a.h5:/{name}|{slab}</DataItem>'

    mesh = f"<Geometry>{item('x', 0, 6, 3)}</Geometry>"
    mesh += f'<Topology Type="Mixed">{item("cells", 0, 13)}</Topology>'
    attribute = '<Attribute Name="{}" Center="Cell">{}</Attribute>'
    grids = "".join(
        f"<Grid>{mesh}{''.join(attribute.format(n, item(n, k, 3)) for n in ('pulse', 'K'))}</Grid>"
        for k in range(3)
    )
    write("a.xdmf", f'<Xdmf><Domain><Grid CollectionType="Temporal">{grids}</Grid></Domain></Xdmf>')
    assert measure("a.xdmf").total == pytest.approx(3)
    assert FileField(Path("a.xdmf"), "K").at(np.array([[0.5, 0.5, 0], [2, 0.9, 0]])).tolist() == [
        [0.5],
        [2],
    ]
    with pytest.raises(MeshError, match="several times"):
        FileField(Path("a.xdmf"), "pulse")


def test_a_vtk_file_with_several_times():
    samples.grid(K=np.full(4, 1.5), steady=np.full(4, 2.5)).save("a.vtu", binary=False)
    text = (
        Path("a.vtu").read_text().replace("<UnstructuredGrid", '<UnstructuredGrid TimeValues="0 1"')
    )
    array = re.search(r'(?s)<DataArray[^>]*Name="K".*?</DataArray>', text)[0]
    times = (
        array.replace("Name", f'TimeStep="{k}" Name').replace("1.5", f"{k}.5") for k in range(2)
    )
    write("a.vtu", text.replace(array, "".join(times)))
    assert FileField(Path("a.vtu"), "steady").at(POINTS[:1]) == 2.5
    with pytest.raises(MeshError, match="several times"):
        FileField(Path("a.vtu"), "K")
