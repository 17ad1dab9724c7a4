"""The strip in each format. A function writes its file, and returns the name."""

import re
from pathlib import Path

import meshio
import numpy as np
import pyvista
from scipy.io import netcdf_file

from tests.meshes.strips import NAMED, NUMBERED, POINTS, QUADS, TRIANGLES, by_gmsh, write

TAGS = np.array([11, 11, 12, 12])


def lines(table, before="", after=""):
    return "".join(f"{before}{' '.join(map(str, row))}{after}\n" for row in table)


def exodus(name="strip.exo", cells=QUADS, element="QUAD4", points=POINTS[:, :2], side=4):
    """The first cell is the clay, and the given side of it is the inlet."""
    with netcdf_file(name, "w", version=2) as file:

        def put(variable, values, dtype="i4"):
            values = np.array(values, dtype=dtype)
            axes = [f"{variable}_{axis}" for axis in range(values.ndim)]
            for axis, length in zip(axes, values.shape, strict=True):
                file.createDimension(axis, length)
            file.createVariable(variable, values.dtype, axes)[:] = values
            return file.variables[variable]

        def put_names(variable, *names):
            put(variable, [list(name.ljust(33, "\0")) for name in names], "S1")

        for axis, values in zip("xyz", points.T, strict=False):
            put(f"coord{axis}", values, "f8")
        for block, cell in enumerate(cells, 1):
            put(f"connect{block}", [cell + 1]).elem_type = element
            put(f"vals_elem_var1eb{block}", [[block / 4]], "f8")
        put("eb_prop1", [11, 12][: len(cells)])
        put_names("eb_names", "clay", "sand")
        put_names("name_elem_var", "K")
        put_names("ss_names", "inlet")
        for variable, value in {"ss_prop1": 21, "elem_ss1": 1, "side_ss1": side}.items():
            put(variable, [value])
    return name


def netgen(segments="edgesegmentsgi2\n2\n1 0 1 4 -1 -1 1 0 1 0 1 1\n2 0 1 2 -1 -1 1 0 2 0 2 1\n"):
    cells = lines(
        [[2, tag - 10, 0, 0, 3, *row] for tag, row in zip(TAGS, TRIANGLES + 1, strict=True)]
    )
    return write(
        "strip.vol",
        f"# comment\nmesh3d\ndimension\n2\ngeomtype\n0\nsurfaceelements\n4\n{cells}{segments}"
        f"points\n6\n{lines(POINTS)}materials\n2\n1 clay\n2 sand\nbcnames\n2\n1\tinlet\n"
        "2\tdefault\nface_colours\n1\n2 0 1 0\nendmesh\n",
    )


def dolfin(facets=((1, 21),)):
    """Sorted by their vertices, the edges begin 0-1, 0-3; as the cells meet them, 1-4, 0-4, 0-1."""

    def save(name, body):
        return write(name, f'<?xml version="1.0"?>\n<dolfin xmlns:dolfin="f">{body}</dolfin>')

    def function(dimension, size, values):
        entities = "".join(f'<entity index="{k}" value="{values.get(k, 0)}"/>' for k in range(size))
        return (
            f'<mesh_function type="uint" dim="{dimension}" size="{size}">{entities}</mesh_function>'
        )

    save("strip_physical_region.xml", function(2, 4, dict(enumerate(TAGS))))
    save("strip_facet_region.xml", function(1, 9, dict(facets)))
    vertices = "".join(
        f'<vertex index="{k}" x="{x}" y="{y}"/>' for k, (x, y, _) in enumerate(POINTS)
    )
    cells = "".join(
        f'<triangle index="{k}" v0="{a}" v1="{b}" v2="{c}"/>'
        for k, (a, b, c) in enumerate(TRIANGLES)
    )
    body = f'<vertices size="6">{vertices}</vertices><cells size="4">{cells}</cells>'
    return save("strip.xml", f'<mesh celltype="triangle" dim="2">{body}</mesh>')


def tetgen():
    write(
        "strip.ele", "4 3 1\n" + lines(np.column_stack([range(4), TRIANGLES, TAGS]), after=" # a")
    )
    write("strip.edge", "2 1\n0 0 3 21\n1 0 1 0\n")
    return write("strip.node", "# by hand\n6 2 0 0\n" + lines(np.c_[range(6), POINTS[:, :2]]))


def by_meshio(name, fields=None, **options):
    fields = fields or {"tags": TAGS}
    cell_data = {key: [values, np.array([21], values.dtype)] for key, values in fields.items()}
    mesh = meshio.Mesh(POINTS, [("triangle", TRIANGLES), ("line", [[0, 3]])], cell_data=cell_data)
    meshio.write(name, mesh, **options)
    return name


def grid(**fields):
    made = pyvista.UnstructuredGrid({pyvista.CellType.TRIANGLE: TRIANGLES}, POINTS)
    made.cell_data.update(fields)
    return made


def vtu():
    grid(material=np.array(["clay", "clay", "sand", "sand"])).save("strip.vtu", binary=False)
    return "strip.vtu"


def abaqus():
    text = Path(by_gmsh("strip.inp")).read_text()
    return write("strip.inp", re.sub(r"(\*ELEMENT.*), ELSET=.*", r"\1", text))


# By the first suffix of each row of the manual's table: the file, its regions and its boundaries.
FORMATS = {
    ".msh": (lambda: by_gmsh("strip.msh"), *NAMED),
    ".inp": (abaqus, *NAMED),
    ".exo": (exodus, *NAMED),
    ".vtu": (vtu, NAMED[0], {}),
    ".xdmf": (lambda: by_meshio("strip.xdmf"), *NUMBERED),
    ".med": (lambda: by_gmsh("strip.med"), *NAMED),
    ".unv": (lambda: by_gmsh("strip.unv", 3, ElementOrder=2), *NAMED),
    ".bdf": (lambda: by_gmsh("strip.bdf", 3, ElementOrder=2, SaveElementTagType=2), *NUMBERED),
    ".vol": (netgen, *NAMED),
    ".su2": (lambda: by_gmsh("strip.su2"), {}, NAMED[1]),
    ".xml": (dolfin, *NUMBERED),
    ".mesh": (lambda: by_gmsh("strip.mesh", 3, ElementOrder=2, SaveElementTagType=2), *NUMBERED),
    ".node": (tetgen, *NUMBERED),
    ".stl": (lambda: by_gmsh("strip.stl"), {}, {}),
}
