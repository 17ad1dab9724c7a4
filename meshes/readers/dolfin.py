"""The XML of legacy DOLFIN, with the region files that dolfin-convert writes beside it."""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from meshes.errors import MeshError, damaged, printable, unsupported
from meshes.files.blocks import Block, Contents, Label, Numbering, rows_by_value, set_numbers
from meshes.files.cell_types import CORNERS
from meshes.readers.guard import blaming, read_bytes
from meshes.reference import SIMPLICES, Indices

_COMPANIONS = ("_physical_region", "_facet_region")
_TRUTHS = {"true": 1, "false": 0}
_UNMARKED = 2**32 - 1


def read(path: Path) -> Contents:
    """Read a mesh, with the tags under <domains> and those in the files beside it."""
    mesh = _root(path).find("mesh")
    if mesh is None:
        raise MeshError("it holds no DOLFIN mesh. A file of boundary tags goes under mesh.facets.")
    with blaming(_wrong_attribute):
        contents = _mesh(mesh)
        tags = [_tags(found, contents) for found in mesh.iterfind("domains/mesh_value_collection")]
    stem = path.name[: path.name.lower().rindex(".xml")]
    for ending in _COMPANIONS:
        beside = (path.with_name(stem + ending + suffix) for suffix in (".xml", ".xml.gz"))
        if other := next(filter(Path.is_file, beside), None):
            try:
                tags.append(read_tags(other, contents))
            except MeshError as error:
                raise MeshError(f"{other.name}, beside it: {error}") from None
    contents.blocks += tags
    return contents


def read_tags(path: Path, mesh: Contents) -> Block:
    """Return the cells or facets of `mesh` that the file's mesh function tags, in groups."""
    root = _root(path)
    found = [*root.iter("mesh_value_collection"), *root.iter("mesh_function")]
    if not found:
        raise MeshError("it holds no DOLFIN mesh function.")
    with blaming(_wrong_attribute):
        return _tags(found[0], mesh)


def _root(path: Path) -> Element:
    try:
        root = ElementTree.fromstring(read_bytes(path))
    except ElementTree.ParseError as error:
        raise damaged(error) from None
    if root.tag != "dolfin":
        raise MeshError(f"it is XML, but not DOLFIN's: it begins with <{printable(root.tag)}>.")
    return root


def _wrong_attribute(error: Exception) -> MeshError:
    return damaged(f"an attribute is missing or wrong ({error})")


def _column(entries: list[Element], name: str) -> Indices:
    return np.array([int(entry.attrib[name]) for entry in entries], dtype=np.int64)


def _mesh(mesh: Element) -> Contents:
    kind = mesh.attrib["celltype"]
    if kind not in SIMPLICES[1:]:
        raise unsupported(f"DOLFIN {kind}")
    vertices, cells = mesh.findall("vertices/vertex"), mesh.findall(f"cells/{kind}")
    vertices.sort(key=lambda vertex: int(vertex.attrib["index"]))
    cells.sort(key=lambda cell: int(cell.attrib["index"]))
    axes = "xyz"[: int(mesh.attrib["dim"])]
    points = np.array([[float(vertex.attrib[axis]) for axis in axes] for vertex in vertices])
    nodes = np.column_stack([_column(cells, f"v{k}") for k in range(CORNERS[kind])])
    return Contents(points, [Block(kind, Numbering(_column(vertices, "index")).rows(nodes))])


def _tags(function: Element, mesh: Contents) -> Block:
    """Return the tagged cells or facets. Tags of edges and points are skipped."""
    blocks = mesh.of_dimension(mesh.dimension)
    if not blocks or blocks[0].kind not in SIMPLICES:
        raise MeshError("DOLFIN's tags need a mesh of lines, triangles or tetrahedra.")
    cells, dimension = blocks[0].corners, int(function.attrib["dim"])
    if dimension not in (mesh.dimension, mesh.dimension - 1):
        return Block("point", np.empty((0, 1)))
    # DOLFIN sorts each cell's vertices, and its facet k lies opposite its vertex k.
    facets = np.stack([np.delete(np.sort(cells), k, axis=1) for k in range(cells.shape[1])], axis=1)
    facets = facets[:, ::-1] if mesh.dimension == 1 else facets  # but there it is its vertex k
    entries = list(function)
    values = np.array([_value(entry.attrib["value"]) for entry in entries], dtype=np.int64)
    if function.tag == "mesh_value_collection":
        entities = cells[:, None] if dimension == mesh.dimension else facets
        nodes = entities[_column(entries, "cell_index"), _column(entries, "local_entity")]
    else:
        index = _column(entries, "index")
        tagged = index[values > 0]
        entities = cells if dimension == mesh.dimension else _numbered_facets(facets, tagged)
        if len(entities) != int(function.attrib["size"]):
            raise MeshError(
                f"it belongs to another mesh: it has {int(function.attrib['size']):,} values, "
                f"for {len(entities):,} cells or facets."
            )
        nodes = entities[index]
    groups = {Label(str(tag), tag): rows for tag, rows in rows_by_value(values).items()}
    if dimension < mesh.dimension:
        groups.pop(Label("0", 0), None)  # the facets that were not marked
    return Block(SIMPLICES[dimension], nodes, groups)


def _value(text: str) -> int:
    """Return a tag, or 0 for the largest unsigned number, which DOLFIN leaves on the unmarked."""
    if text in _TRUTHS:
        return _TRUTHS[text]
    if text.isalpha():
        raise ValueError(text)
    return tag if (tag := int(float(text))) < _UNMARKED else 0


def _numbered_facets(facets: Indices, tagged: Indices) -> Indices:
    """Return the facets in DOLFIN's order, which the file does not state.

    They are sorted by their vertices, or in early versions as the cells meet them. That order holds
    which puts more tags on the boundary.
    """
    listed = facets.reshape(-1, facets.shape[2])
    _, first, sharers = np.unique(set_numbers(listed), return_index=True, return_counts=True)
    tagged = tagged[tagged < len(first)]
    by_vertices, as_met = np.arange(len(first)), np.argsort(first)
    orders = [by_vertices, as_met] if listed.shape[1] > 1 else [by_vertices]
    order = max(orders, key=lambda order: int((sharers[order[tagged]] == 1).sum()))
    return np.asarray(listed[first[order]])
