"""I-DEAS universal files, as Salome writes them. Gmsh reads their cells. apart.py runs it."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from meshes.errors import damaged, quoted
from meshes.files.blocks import Contents, Indices, Label, gather
from meshes.readers import by_gmsh
from meshes.readers.guard import blaming, read_text

_FOR_GMSH = ("2411", "2412", "2477")  # nodes, cells, and the groups by which it sorts the cells
# How many words a member takes in each dataset of groups. The first two are its code and number.
_GROUPS = dict.fromkeys(("2435", "2452", "2467", "2477"), 4)
_GROUPS |= dict.fromkeys(("752", "2417", "2429", "2430", "2432"), 2)
_HARMLESS = ("151", "164", "2400", "2414", "2420")  # the header, units, results and axes
_NODE, _CELL = 7, 8  # the codes of members


def read(path: Path) -> Contents:
    """Read the cells by Gmsh, which knows only one of the datasets of groups, and add those."""
    *parts, rest = re.split(r"(?m)^ {0,4}-1 *$\n?", read_text(path))
    if rest.strip() or len(parts) % 2:
        raise damaged("its last dataset does not end")
    datasets = [(part.partition("\n")[0].strip(), part) for part in parts[1::2]]
    kept = "".join(f"    -1\n{part}    -1\n" for k, part in datasets if k in _FOR_GMSH)
    with by_gmsh.opened(kept.encode() or b"\n", ".unv"):
        contents, nodes, cells = by_gmsh.contents()
    with blaming(lambda error: damaged(f"a group makes no sense ({error})")):
        groups = gather(
            g for k, part in datasets if k in _GROUPS for g in _groups(part, _GROUPS[k])
        )
    of_cells = {}
    for label, members in groups.items():
        codes, numbers = members.T
        if _CELL in codes:
            of_cells[label] = numbers[codes == _CELL]
        else:  # Gmsh has dropped the nodes that are in no cell
            kept_nodes = numbers[(codes == _NODE) & np.isin(numbers, nodes.numbers)]
            contents.node_sets[Label(label.name)] = nodes.rows(kept_nodes)
    _group_cells(contents, cells, of_cells)
    if unknown := [k for k, _ in datasets if k not in (*_FOR_GMSH, *_GROUPS, *_HARMLESS)]:
        contents.notices.append(f"The file's datasets {quoted(unknown)} were left out.")
    return contents


def _group_cells(contents: Contents, cells: list[Indices], groups: dict[Label, Indices]) -> None:
    """Give the blocks, whose cells have these numbers, their groups.

    If no group holds any cell, or none a cell of the domain, the numbers of properties stand in.
    """
    pairs = []
    for block, numbers in zip(contents.blocks, cells, strict=True):
        rows = {label: np.flatnonzero(np.isin(numbers, own)) for label, own in groups.items()}
        pairs.append((block, {label: own for label, own in rows.items() if len(own)}))
    if not (grouped := {block.dimension for block, own in pairs if own}):
        return
    for block, own in pairs:
        if contents.dimension in grouped or block.dimension < contents.dimension:
            block.groups = own


def _groups(dataset: str, words_per_member: int) -> Iterator[tuple[Label, Indices]]:
    """Yield each group, with a row of code and number for each member."""
    lines = iter(dataset.splitlines()[1:])
    for header in filter(str.strip, lines):
        number, *_, count = map(int, header.split())
        name, words = next(lines, "").strip(), list[int]()
        while len(words) < words_per_member * count and (line := next(lines, None)) is not None:
            words += map(int, line.split())
        members = np.array(words, dtype=np.int64).reshape(count, words_per_member)
        yield Label(name or str(number), number), members[:, :2]
