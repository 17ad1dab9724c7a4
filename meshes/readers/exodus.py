"""Exodus II: blocks are regions; side sets and node sets are boundaries. apart.py runs it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from meshes.errors import MeshError, damaged, quoted, unsupported
from meshes.files.blocks import (
    Block,
    Contents,
    Fields,
    Indices,
    Label,
    differ,
    facet_block,
    rows_by_value,
)
from meshes.files.cell_types import UPRIGHT_EDGES_FIRST

# By the first three letters of the element type, as the format prescribes.
_KINDS = {
    **dict.fromkeys(("SPH", "CIR"), "point"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "interval"),
    **dict.fromkeys(("QUA", "SHE"), "quadrilateral"),
    "TRI": "triangle",
    "TET": "tetrahedron",
    "HEX": "hexahedron",
    "WED": "prism",
    "PYR": "pyramid",
}
# The corners of sides 1, 2, …
_SIDES = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [
        [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]
    ],
    "prism": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [0, 4, 3], [0, 3, 2, 1]],
}  # fmt: skip
# Exodus has the upright edges before the upper ones, and the centre before the faces.
_TO_VTK = UPRIGHT_EDGES_FIRST | {
    ("hexahedron", 27): [*UPRIGHT_EDGES_FIRST["hexahedron", 20], 23, 24, 25, 26, 21, 22, 20],
    ("prism", 18): [*UPRIGHT_EDGES_FIRST["prism", 15], 15, 16, 17],
}


def read(path: Path) -> Contents:
    """Read a whole Exodus mesh, with the last time of each variable."""
    if re.search(r"\.\d+\.\d+$", path.name):
        raise MeshError("it is one piece of a decomposed Exodus mesh. Join the pieces with epu.")
    try:
        file = netCDF4.Dataset(path)
    except OSError as error:
        raise damaged(f'netCDF says "{error.strerror}"') from None
    with file:
        _require_whole(file, path)
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        return _contents(file.variables)


def _require_whole(file: Any, path: Path) -> None:
    """Refuse a truncated file. netCDF reads zeros beyond its end, but SciPy's reader notices."""
    if file.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
        from scipy.io import netcdf_file

        try:
            netcdf_file(path, mmap=True).close()
        except ValueError:
            raise damaged("it is shorter than its header says") from None


def _contents(data: Any) -> Contents:
    axes = [data[name][:] for name in ("coordx", "coordy", "coordz") if name in data]
    if not axes and "coord" not in data:
        raise MeshError("it is a netCDF file, but holds no Exodus mesh.")
    points = np.array(axes or data["coord"][:], dtype=float).T
    contents, shells = Contents(points, []), []
    for index, label in _labels(data, "eb", "connect"):
        element_type = data[f"connect{index}"].elem_type.upper().strip()
        block = _block(element_type, data[f"connect{index}"][:].astype(np.int64) - 1)
        block.groups[label] = np.arange(len(block.nodes))
        block.fields = _cell_fields(data, index, contents.unsteady)
        contents.blocks.append(block)
        is_shell = "SHE" in element_type or (block.kind == "triangle" and points.shape[1] == 3)
        shells.append(is_shell and block.dimension == 2)
    cells, side_sets = list(contents.blocks), list(_labels(data, "ss", "elem_ss"))
    taken = {label.number for _, label in side_sets}
    for block in contents.of_dimension(contents.dimension - 1):
        block.groups = {_apart(k, "block", taken): rows for k, rows in block.groups.items()}
    for index, label in side_sets:
        elements, sides = data[f"elem_ss{index}"][:] - 1, data[f"side_ss{index}"][:] - 1
        contents.blocks += _side_set(label, elements, sides, cells, shells)
    for index, label in _labels(data, "ns", "node_ns"):
        members = data[f"node_ns{index}"][:].astype(np.int64) - 1
        contents.node_sets[_apart(label, "nodeset", taken)] = members
    contents.point_fields = _point_fields(data, contents.unsteady)
    return contents


def _block(element_type: str, nodes: Indices) -> Block:
    if element_type[:3] not in _KINDS:
        raise unsupported(element_type)
    kind, count = _KINDS[element_type[:3]], nodes.shape[-1]
    if kind == "quadrilateral" and count < 4:  # a shell in a plane is a line
        kind = "interval" if count == 2 else "triangle"
    block = Block(kind, nodes[:, _TO_VTK.get((kind, count), slice(None))])
    if block.degree > 2:  # the format fixes no order for their nodes
        raise unsupported(element_type)
    return block


def _names(data: Any, variable: str) -> list[str]:
    rows = data[variable][:] if variable in data else []
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]


def _labels(data: Any, prefix: str, members: str) -> Iterator[tuple[int, Label]]:
    """Yield the position, counted from 1, and the label of each block or set that is not empty."""
    names = dict(enumerate(_names(data, f"{prefix}_names"), 1))
    count = sum(bool(re.fullmatch(rf"{members}\d+", name)) for name in data)
    stated = data.get(f"{prefix}_prop1")
    numbers = range(1, count + 1) if stated is None else stated[:].tolist()
    for index, number in enumerate(numbers, 1):
        number = number if number >= 0 else index  # meshio leaves the numbers unset
        if f"{members}{index}" in data:
            yield index, Label(names.get(index) or str(number), number)


def _side_set(
    label: Label, elements: Indices, sides: Indices, blocks: list[Block], shells: list[bool]
) -> Iterator[Block]:
    """Yield a side set's facets, in blocks.

    Elements are counted through all blocks. A shell's first two sides are its faces.
    """
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    if not ((elements >= 0) & (elements < starts[-1])).all():
        raise damaged(f"side set {quoted([label.name])} refers to a cell that is not there")
    for index, rows in rows_by_value(np.searchsorted(starts, elements, "right") - 1).items():
        block = blocks[index]
        patterns = _SIDES.get(block.kind, [])
        if shells[index]:
            patterns = [list(range(len(patterns)))] * 2 + patterns
        for side, among in rows_by_value(sides[rows]).items():
            if not 0 <= side < len(patterns):
                raise damaged(f"a {block.kind} has no side {side + 1}")
            cells = block.nodes[elements[rows[among]] - starts[index]]
            if shells[index] and side < 2:
                yield Block(block.kind, cells, {label: np.arange(len(cells))})
            else:
                yield facet_block(cells[:, patterns[side]], label)


def _apart(label: Label, prefix: str, side_sets: set[int | None]) -> Label:
    """Return a block's or a node set's label, without its number if a side set has that too."""
    if label.number not in side_sets:
        return label
    return Label(f"{prefix}_{label.name}" if label.name == str(label.number) else label.name)


def _cell_fields(data: Any, block: int, unsteady: set[str]) -> Fields:
    names = enumerate(_names(data, "name_elem_var"), 1)
    fields = _last({name: data.get(f"vals_elem_var{k}eb{block}") for k, name in names}, unsteady)
    for column, name in enumerate(_names(data, f"attrib_name{block}")):
        if name:
            fields[name] = data[f"attrib{block}"][:, column]
    return fields


def _point_fields(data: Any, unsteady: set[str]) -> Fields:
    together = data.get("vals_nod_var")  # older files have one array for all
    series = {
        name: data.get(f"vals_nod_var{k + 1}") if together is None else together[:, k]
        for k, name in enumerate(_names(data, "name_nod_var"))
    }
    return _last(series, unsteady)


def _last(series: dict[str, Any], unsteady: set[str]) -> Fields:
    """Return the last time of each variable. Those named v_x, v_y, v_z also make a vector v.

    The names of those that change in time are added to `unsteady`.
    """
    series = {name: times for name, times in series.items() if times is not None and len(times)}
    unsteady |= {name for name, times in series.items() if differ(times[1:], times[:-1])}
    fields = {name: np.asarray(times[-1]) for name, times in series.items()}
    for name in list(fields):
        if match := re.fullmatch(r"(.+?)(_?)([xX])", name):
            stem, link, first = match.groups()
            parts = [stem + link + axis for axis in ("xyz" if first == "x" else "XYZ")]
            parts = [part for part in parts if part in series]
            if len(parts) > 1 and stem not in fields:
                fields[stem] = np.column_stack([fields[part] for part in parts])
                if unsteady.intersection(parts):
                    unsteady.add(stem)
    return fields
