"""I-DEAS universal files, as Salome writes them, through Gmsh. apart.py runs it."""

import re
from collections.abc import Iterator
from pathlib import Path

from meshes.errors import damaged
from meshes.files.blocks import Contents, Label
from meshes.readers import by_gmsh
from meshes.readers.guard import read_text

_GROUP_DATASETS = ("2435", "2452", "2467", "2477")
_NODE = 7  # the code of a group's member that is a node
_WORDS_PER_MEMBER = 4  # code, number, and two that are not used


def read(path: Path) -> Contents:
    """Read the cells and their groups by Gmsh, and add the groups of nodes."""
    text = "\n".join([*read_text(path).splitlines(), ""])
    *datasets, rest = re.split(r"(?m)^ {0,4}-1 *$", text)
    if rest.strip() or len(datasets) % 2:
        raise damaged("its last dataset does not end")
    with by_gmsh.opened(text.encode(), ".unv"):
        contents, nodes = by_gmsh.contents()
    for dataset in datasets:
        number, _, body = dataset.strip().partition("\n")
        if number.strip() in _GROUP_DATASETS:
            contents.node_sets |= {k: nodes.rows(v) for k, v in _node_groups(body) if v}
    return contents


def _node_groups(dataset: str) -> Iterator[tuple[Label, list[int]]]:
    """Gmsh reads only the groups of cells."""
    lines = iter(dataset.splitlines())
    for header in lines:
        count, name = int(header.split()[-1]), next(lines, "").strip()
        words: list[int] = []
        while len(words) < _WORDS_PER_MEMBER * count and (line := next(lines, None)):
            words += map(int, line.split())
        members = zip(words[::_WORDS_PER_MEMBER], words[1::_WORDS_PER_MEMBER], strict=True)
        yield Label(name), [number for code, number in members if code == _NODE]
