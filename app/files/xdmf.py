"""solution.xdmf and solution.h5, which stay readable whenever the run is killed.

The HDF5 file is laid out once, with room for every frame, and its structure is never touched again.
Ranks put their values straight into that room. Only then is a frame named in the XML.
"""

import html
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.base.instant import Instant
from app.fem.unknowns import Unknowns
from app.files.frames import VTK_ORDER, Frames, group_of, place_of_field, topology_of
from app.files.writing import partial_name, replace_text, write_at, writing
from app.run.system_run import Picture
from meshes import reference
from meshes.domain import Domain
from meshes.ordering import Ordering
from meshes.reference import Indices

CELLS_AT_ONCE = 20_000  # are oriented, which bounds the memory for it
LONGEST_NAME = 200
_HEAD = """<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="3.0">
<Domain>
{}<Grid Name="solution" GridType="Collection" CollectionType="Temporal">
"""
_FOOT = "</Grid>\n</Domain>\n</Xdmf>\n"
_ATTRIBUTES = {(): "Scalar", (3,): "Vector"}
_REAL = np.dtype("<f8")

type _Layouts = dict[str, tuple[tuple[int, ...], Any]]  # each whole array's shape and dtype


class _Share(NamedTuple):
    """A share has this rank's rows of an array, where they start, and all ranks' count."""

    rows: Indices
    start: int
    total: int


class XdmfWriter:
    """A writer keeps the frames that the files hold at `times`, and makes room for `more`."""

    def __init__(self, directory: Path, picture: Picture, times: list[float], more: int) -> None:
        nodes, order, shapes, self._values = picture
        self.xml, self.h5 = directory / "solution.xdmf", directory / "solution.h5"
        self.comm, self.order, self.times = nodes.comm, order, list(times)
        mesh = _picture_mesh(nodes, order)
        layouts = {
            name: ((share.total, *share.rows.shape[1:]), share.rows.dtype)
            for name, share in mesh.items()
        }
        self._fields = {group_of(place): field for place, field in enumerate(shapes.items())}
        self._mesh = _mesh_lines(nodes.domain.kind, layouts)
        offsets = None
        with writing(self.comm, self.h5):
            if self.comm.rank == 0:
                offsets = self._lay_out(layouts, len(times) + more)
        self.offsets: dict[str, int] = self.comm.bcast(offsets)
        for name, block in mesh.items():
            self._put(f"mesh/{name}", block.rows, block.start)
        names = "".join(_region_note(*each) for each in _region_codes(nodes.domain).items())
        self._text = _HEAD.format(names) + "".join(map(self._entry, range(len(times))))
        self._end = len(self._text.encode())
        with writing(self.comm, self.xml):
            if self.comm.rank == 0 and times:
                replace_text(self.xml, self._text + _FOOT)

    def _lay_out(self, mesh: _Layouts, frames: int) -> dict[str, int]:
        """Make room in the HDF5 file for so many frames, and return each array's offset."""
        shapes = {f"mesh/{name}": layout for name, layout in mesh.items()}
        for group, (_, shape) in self._fields.items():
            shapes |= {f"{group}/{n}": ((self.order.total, *shape), _REAL) for n in range(frames)}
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
                names = [f"{group}/{name}" for group in file for name in file[group]]
                return {name: file[name].id.get_offset() for name in names}
        except (OSError, KeyError):
            raise InputError(f"{self.h5} is missing or damaged: its frames are lost.") from None

    def _put(self, name: str, rows: Any, start: int) -> None:
        """Write this rank's rows into an array of the HDF5 file, from the row `start` on."""
        width = rows.itemsize * int(np.prod(rows.shape[1:]))
        with writing(self.comm, self.h5):
            write_at(self.h5, self.offsets[name] + start * width, np.ascontiguousarray(rows))

    def _entry(self, number: int) -> str:
        """Return the XML of one frame."""
        lines = ['<Grid Name="u" GridType="Uniform">', f'<Time Value="{self.times[number]!r}"/>']
        lines += self._mesh[:2]
        for group, (name, shape) in self._fields.items():
            item = _item(f"{group}/{number}", (self.order.total, *shape), _REAL)
            kind = f'AttributeType="{_ATTRIBUTES[shape]}" Center="Node"'
            lines.append(f"<Attribute Name={_quoted(name)} {kind}>{item}</Attribute>")
        return "\n  ".join(lines + self._mesh[2:]) + "\n</Grid>\n"

    def write(self, time: float, u: Array, instant: Instant) -> None:
        """Add a frame under this time, from this rank's unknowns at an instant."""
        number = len(self.times)
        for group, values in zip(self._fields, self._values(u, instant), strict=True):
            self._put(f"{group}/{number}", self.order.to_file(values), self.order.block.start)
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
        """Wait until the frames are on the disk, so that a checkpoint may count on them."""
        with writing(self.comm, self.h5):
            write_at(self.h5, 0, b"", sync=True)


def frame_in_memory(picture: Picture, field: str | None, u: Array, instant: Instant) -> Frames:
    """Return on every rank the frame that would be written for this unknown."""
    nodes, order, shapes, values = picture
    place = place_of_field(field, shapes)
    own = {name: share.rows for name, share in _picture_mesh(nodes, order).items()}
    own["values"] = order.to_file(values(u, instant)[place])
    whole = {name: np.concatenate(nodes.comm.allgather(rows)) for name, rows in own.items()}
    return Frames(
        [instant.time],
        topology_of(nodes.domain.kind),
        whole["points"],
        whole["cells"],
        whole.get("regions", np.zeros(len(whole["cells"]), dtype=int)),
        {code: name for name, code in _region_codes(nodes.domain).items()},
        list(shapes)[place],
        lambda _: whole["values"],
    )


def _quoted(name: str) -> str:
    return f'"{html.escape(shorten(name, LONGEST_NAME))}"'


def _region_note(name: str, code: int) -> str:
    return f'<Information Name="region {code}" Value={_quoted(name)}/>\n'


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


def _mesh_lines(kind: str, mesh: _Layouts) -> list[str]:
    """Return the XML of the topology, of the geometry, and of any regions."""
    items = {name: _item(f"mesh/{name}", *layout) for name, layout in mesh.items()}
    cells, corners = mesh["cells"][0]
    lines = [
        f'<Topology TopologyType="{topology_of(kind)}" '
        f'NumberOfElements="{cells}" NodesPerElement="{corners}">{items["cells"]}</Topology>',
        f'<Geometry GeometryType="XYZ">{items["points"]}</Geometry>',
    ]
    if "regions" in items:
        start = '<Attribute Name="region" AttributeType="Scalar" Center="Cell">'
        lines.append(f"{start}{items['regions']}</Attribute>")
    return lines


def _picture_mesh(nodes: Unknowns, unknowns: Ordering) -> dict[str, _Share]:
    """Return this rank's points, cells and regions, in the file's order.

    Cells of degree p are cut into p^d linear ones, so the values are right at every node.
    """
    domain, degree = nodes.domain, nodes.degree
    pattern = reference.node_numbers(reference.children(domain.kind, degree), domain.kind, degree)
    dofs = nodes.space.dofmap.list[: len(domain.serial)][:, pattern]
    own = unknowns.from_file(np.arange(unknowns.block.start, unknowns.block.stop))
    numbers = nodes.function(own).x.array.astype("<i4" if unknowns.total < 2**31 else "<i8")
    _orient(dofs, nodes.space.tabulate_dof_coordinates(), domain)
    cells = Ordering(nodes.comm, domain.serial)
    corners = cells.to_file(numbers[dofs[..., VTK_ORDER.get(domain.kind, slice(None))]])
    place = len(pattern) * cells.block.start, len(pattern) * cells.total
    points = unknowns.to_file(nodes.points.T)
    blocks = {
        "points": _Share(points, unknowns.block.start, unknowns.total),
        "cells": _Share(corners.reshape(-1, pattern.shape[1]), *place),
    }
    if domain.names.regions:
        regions = cells.to_file(_region_numbers(domain))
        blocks["regions"] = _Share(np.repeat(regions, len(pattern)), *place)
    return blocks


def _orient(dofs: Indices, x: reference.Points, domain: Domain) -> None:
    """Mirror the cells that are left-handed, in place, since VTK's volumes have a sign."""
    dimension, simplex = domain.mesh.topology.dim, domain.kind in reference.SIMPLICES
    if dimension == 1 or dimension < domain.mesh.geometry.dim:
        return
    count = dofs.shape[-1]
    neighbours = 1, 2, 3 if simplex else 4  # of corner 0. In 2D the third is not used
    mirror = [1, 0, *range(2, count)] if simplex else np.arange(count) ^ 1
    for start in range(0, len(dofs), CELLS_AT_ONCE):
        part = dofs[start : start + CELLS_AT_ONCE]
        a, b, c = (x[part[..., i % count]] - x[part[..., 0]] for i in neighbours)
        normal = np.cross(a, b)
        left = (normal[..., 2] if dimension == 2 else (normal * c).sum(axis=-1)) < 0
        part[left] = part[left][:, mirror]


def _region_codes(domain: Domain) -> dict[str, int]:
    """Return the number that stands for each region: its own, or else its place in the list."""
    regions = domain.names.regions
    own = all(region.number is not None for region in regions)
    return {r.name: (r.number or 0) if own else place for place, r in enumerate(regions, 1)}


def _region_numbers(domain: Domain) -> Indices:
    """Return each cell's region. Where regions overlap, the one with the fewest parts shows."""
    codes, numbers = _region_codes(domain), np.zeros(len(domain.serial), dtype="<i4")
    for region in sorted(domain.names.regions, key=lambda region: -len(region.marks)):
        numbers[domain.cells(region.marks)] = codes[region.name]
    return numbers
