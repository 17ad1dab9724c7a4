"""solution.xdmf and solution.h5, which stay readable whenever the run is killed.

The HDF5 file is laid out once, with room for every frame, and its structure is never touched again.
Ranks put their values straight into that room. Only then is a frame named in the XML.
"""

import shutil
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.fem.unknowns import Unknowns
from app.files.writing import partial_name, replace_text, write_at, writing
from meshes import reference
from meshes.domain import Domain
from meshes.ordering import Ordering
from meshes.reference import Indices

_TOPOLOGY = {"interval": "Polyline"}
_HEAD = """<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="3.0">
<Domain>
{}<Grid Name="solution" GridType="Collection" CollectionType="Temporal">
"""
_FOOT = "</Grid>\n</Domain>\n</Xdmf>\n"
_VTK_ORDER = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


class Share(NamedTuple):
    """This rank's rows of an array, where they start, and how many all ranks have."""

    rows: Indices
    start: int
    total: int


class XdmfWriter:
    """`times` are the frames that the files hold already, and `more` are to come."""

    def __init__(
        self, directory: Path, nodes: Unknowns, order: Ordering, times: list[float], more: int
    ) -> None:
        self.xml, self.h5 = directory / "solution.xdmf", directory / "solution.h5"
        self.comm, self.order, self.times = nodes.comm, order, list(times)
        mesh = picture_mesh(nodes, order)
        self._grid = _grid_template(nodes.domain.kind, mesh)
        offsets = None
        with writing(self.comm, self.h5):
            if self.comm.rank == 0:
                offsets = self._lay_out(mesh, len(times) + more)
        self.offsets: dict[str, int] = self.comm.bcast(offsets)
        for name, block in mesh.items():
            self._put(f"mesh/{name}", block.rows, block.start)
        names = "".join(
            f'<Information Name="region {code}" Value={_quoted(shorten(name, 200))}/>\n'
            for name, code in region_codes(nodes.domain).items()
        )
        self._text = _HEAD.format(names) + "".join(map(self._entry, range(len(times))))
        self._end = len(self._text.encode())
        with writing(self.comm, self.xml):
            if self.comm.rank == 0 and times:
                replace_text(self.xml, self._text + _FOOT)

    def _lay_out(self, mesh: dict[str, Share], frames: int) -> dict[str, int]:
        shapes = {
            f"mesh/{name}": ((block.total, *block.rows.shape[1:]), block.rows.dtype)
            for name, block in mesh.items()
        } | {f"u/{number}": ((self.order.total,), np.dtype("<f8")) for number in range(frames)}
        partial = partial_name(self.h5)
        partial.unlink(missing_ok=True)
        if self.times:
            offsets = self._offsets()
            if shapes.keys() <= offsets.keys():
                return offsets
            shutil.copyfile(self.h5, partial)
        with h5py.File(partial, "a", locking=False) as file:
            for name, (shape, dtype) in shapes.items():
                if name not in file:
                    file.create_dataset(name, shape, dtype, dcpl=_allocated(), fill_time="never")
        partial.replace(self.h5)
        return self._offsets()

    def _offsets(self) -> dict[str, int]:
        try:
            with h5py.File(self.h5, "r", locking=False) as file:
                names = [f"{group}/{name}" for group in ("mesh", "u") for name in file[group]]
                return {name: file[name].id.get_offset() for name in names}
        except (OSError, KeyError):
            raise InputError(f"{self.h5} is missing or damaged: its frames are lost.") from None

    def _put(self, name: str, rows: Any, start: int) -> None:
        width = rows.itemsize * int(np.prod(rows.shape[1:]))
        with writing(self.comm, self.h5):
            write_at(self.h5, self.offsets[name] + start * width, np.ascontiguousarray(rows))

    def _entry(self, number: int) -> str:
        return self._grid.format(number=number, time=repr(self.times[number]))

    def write(self, time: float, values: Array) -> None:
        number = len(self.times)
        self._put(f"u/{number}", self.order.to_file(values), self.order.block.start)
        self.times.append(time)
        entry, foot = self._entry(number).encode(), _FOOT.encode()
        with writing(self.comm, self.xml):
            if self.comm.rank == 0 and number == 0:
                replace_text(self.xml, self._text + self._entry(0) + _FOOT)
            elif self.comm.rank == 0:
                write_at(self.xml, self._end + len(foot), b" " * len(entry))  # may find no room
                write_at(self.xml, self._end, entry + foot)
        self._end += len(entry)

    def sync(self) -> None:
        with writing(self.comm, self.h5):
            write_at(self.h5, 0, b"", sync=True)


def _quoted(text: str) -> str:
    from xml.sax.saxutils import quoteattr  # it imports all of urllib

    return quoteattr(text)


def _allocated() -> Any:
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return properties


def _item(name: str, shape: tuple[int, ...], dtype: Any) -> str:
    kind, sizes = "Float" if dtype.kind == "f" else "Int", " ".join(map(str, shape))
    return (
        f'<DataItem Dimensions="{sizes}" NumberType="{kind}" Precision="{dtype.itemsize}" '
        f'Format="HDF">solution.h5:/{name}</DataItem>'
    )


def _grid_template(kind: str, mesh: dict[str, Share]) -> str:
    items = {
        name: _item(f"mesh/{name}", (block.total, *block.rows.shape[1:]), block.rows.dtype)
        for name, block in mesh.items()
    }
    cells, field = mesh["cells"], _item("u/{number}", (mesh["points"].total,), np.dtype("f8"))
    lines = [
        '<Grid Name="u" GridType="Uniform">',
        '<Time Value="{time}"/>',
        f'<Topology TopologyType="{_TOPOLOGY.get(kind, kind.capitalize())}" '
        f'NumberOfElements="{cells.total}" NodesPerElement="{cells.rows.shape[1]}">'
        f"{items['cells']}</Topology>",
        f'<Geometry GeometryType="XYZ">{items["points"]}</Geometry>',
        f'<Attribute Name="u" AttributeType="Scalar" Center="Node">{field}</Attribute>',
    ]
    if "regions" in items:
        start = '<Attribute Name="region" AttributeType="Scalar" Center="Cell">'
        lines.append(f"{start}{items['regions']}</Attribute>")
    return "\n  ".join(lines) + "\n</Grid>\n"


def picture_mesh(nodes: Unknowns, unknowns: Ordering) -> dict[str, Share]:
    """Cells of degree p are cut into p^d linear ones, so the values are right at every node."""
    domain, degree = nodes.domain, nodes.degree
    pattern = reference.node_numbers(reference.children(domain.kind, degree), domain.kind, degree)
    dofs = nodes.space.dofmap.list[: len(domain.serial)][:, pattern]
    own = unknowns.from_file(np.arange(unknowns.block.start, unknowns.block.stop))
    numbers = nodes.function(own).x.array.astype("<i4" if unknowns.total < 2**31 else "<i8")
    _orient(dofs, nodes.space.tabulate_dof_coordinates(), domain)
    cells = Ordering(nodes.comm, domain.serial)
    corners = cells.to_file(numbers[dofs[..., _VTK_ORDER.get(domain.kind, slice(None))]])
    place = len(pattern) * cells.block.start, len(pattern) * cells.total
    points = unknowns.to_file(nodes.points.T)
    blocks = {
        "points": Share(points, unknowns.block.start, unknowns.total),
        "cells": Share(corners.reshape(-1, pattern.shape[1]), *place),
    }
    if domain.names.regions:
        regions = cells.to_file(_region_numbers(domain))
        blocks["regions"] = Share(np.repeat(regions, len(pattern)), *place)
    return blocks


def _orient(dofs: Indices, x: reference.Points, domain: Domain) -> None:
    """VTK's volumes have a sign, so mirror the cells that are left-handed."""
    dimension, simplex = domain.mesh.topology.dim, domain.kind in reference.SIMPLICES
    if dimension == 1 or dimension < domain.mesh.geometry.dim:
        return
    count = dofs.shape[-1]
    mirror = [1, 0, *range(2, count)] if simplex else np.arange(count) ^ 1
    for start in range(0, len(dofs), 20_000):
        part = dofs[start : start + 20_000]
        a, b, c = (x[part[..., i % count]] - x[part[..., 0]] for i in (1, 2, 3 if simplex else 4))
        normal = np.cross(a, b)
        left = (normal[..., 2] if dimension == 2 else (normal * c).sum(axis=-1)) < 0
        part[left] = part[left][:, mirror]


def region_codes(domain: Domain) -> dict[str, int]:
    """The number that stands for each region: its own, or else its place in the list."""
    regions = domain.names.regions
    own = all(region.number is not None for region in regions)
    return {r.name: (r.number or 0) if own else place for place, r in enumerate(regions, 1)}


def _region_numbers(domain: Domain) -> Indices:
    """Where regions overlap, the one with the fewest parts shows."""
    codes, numbers = region_codes(domain), np.zeros(len(domain.serial), dtype="<i4")
    for region in sorted(domain.names.regions, key=lambda region: -len(region.marks)):
        numbers[domain.cells(region.marks)] = codes[region.name]
    return numbers
