"""XDMF with any number of grids, such as a mesh followed by its tags. meshio takes only one."""

from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from meshes.blocks import Block, Contents, numbered
from meshes.reference import Indices

_TYPES = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge_3": "line3",
    "triangle": "triangle",
    "triangle_6": "triangle6",
    "quadrilateral": "quad",
    "quadrilateral_8": "quad8",
    "quadrilateral_9": "quad9",
    "tetrahedron": "tetra",
    "tetrahedron_10": "tetra10",
    "hexahedron": "hexahedron",
    "hexahedron_20": "hexahedron20",
    "hexahedron_27": "hexahedron27",
}


def read_xdmf(path: Path) -> Contents | None:
    """None for a layout that is not known here, such as mixed cells."""
    root = ElementTree.parse(path).getroot()
    geometry, grids = root.find(".//Geometry"), root.findall(".//Grid[Topology]")
    if geometry is None or len(geometry) != 1:
        return None
    blocks = []
    for grid in grids[:1] + [grid for grid in grids[1:] if grid.find("Time") is None]:
        topology = grid.findall("Topology")[0]
        kind = _TYPES.get(topology.get("TopologyType", topology.get("Type", "")).lower())
        if kind is None:
            return None
        blocks.append(Block(kind, _data(topology, path.parent).astype(np.int64)))
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            tags = _data(attribute, path.parent).ravel()
            if len(tags) == len(blocks[-1].nodes) and (tags == np.round(tags)).all():
                blocks[-1].groups = numbered(tags)
                break
    return Contents(_data(geometry, path.parent), blocks)


def _data(parent: ElementTree.Element, folder: Path) -> Indices:
    item = parent.findall("DataItem")[0]
    shape, text = [int(n) for n in item.attrib["Dimensions"].split()], (item.text or "").strip()
    if item.get("Format", "XML") == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
    if item.get("Format") == "Binary":
        kind = item.get("DataType", item.get("NumberType", "Float"))[0].lower()
        return np.fromfile(folder / text, kind + item.get("Precision", "4")).reshape(shape)
    name, _, dataset = text.rpartition(":")
    with h5py.File(folder / name, "r") as file:
        return np.asarray(file[dataset]).reshape(shape)
