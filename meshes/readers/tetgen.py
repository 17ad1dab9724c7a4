"""The lists that TetGen and Triangle write: NAME.node and NAME.ele, and NAME.face or NAME.edge."""

from pathlib import Path

import numpy as np

from meshes.errors import damaged, unsupported
from meshes.files.blocks import Block, Contents, Fields, Label, Numbering, Points, rows_by_value
from meshes.readers.guard import Lines, blaming, companion

# By the number of nodes: the kind, and where VTK's nodes stand in the cell.
_TYPES = {
    3: ("triangle", [0, 1, 2]),
    6: ("triangle", [0, 1, 2, 5, 3, 4]),
    4: ("tetrahedron", [0, 1, 2, 3]),
    10: ("tetrahedron", [0, 1, 2, 3, 6, 7, 9, 5, 8, 4]),
}
_FACETS = {2: (".edge", "interval"), 3: (".face", "triangle")}


def read(path: Path) -> Contents:
    """Read the mesh. The cells' attributes are fields, and the facets' markers boundaries."""
    with blaming(lambda _: damaged("its lines are shorter than their first line says")):
        return _contents(path)


def _contents(path: Path) -> Contents:
    (axes, attributes, _), rows = _table(companion(path, f"{path.stem}.node"), 3)
    nodes, extra = Numbering(rows[:, 0]), rows[:, 1 + axes :]
    fields = {f"tetgen:attr{k}": own for k, own in enumerate(extra[:, :attributes].T, 1)}
    contents = Contents(rows[:, 1 : 1 + axes], [], {}, fields | _references(extra[:, attributes:]))
    (count,), rows = _table(companion(path, f"{path.stem}.ele"), 1)
    if count not in _TYPES:
        raise unsupported(f"cell of {count} nodes")
    kind, order = _TYPES[count]
    cells = Block(kind, nodes.rows(rows[:, 1:][:, order]), {}, _references(rows[:, 1 + count :]))
    contents.blocks.append(cells)
    if facets := _marked_facets(path, cells, nodes):
        contents.blocks.append(facets)
    return contents


def _marked_facets(path: Path, cells: Block, nodes: Numbering) -> Block | None:
    """Return the facets of the .face or .edge file, if there is one and it has markers."""
    suffix, kind = _FACETS[cells.dimension]
    if not (beside := path.with_suffix(suffix)).is_file():
        return None
    (has_markers,), rows = _table(beside, 1)
    if not (has_markers and len(rows)):
        return None
    # A row has its number, the corners, perhaps three midside nodes, the marker, and neighbours.
    corners, rest = np.hsplit(rows[:, 1:], [cells.dimension])
    has_midsides = kind == "triangle" and cells.degree == 2 and rest.shape[1] > 3
    markers = rest[:, 3 if has_midsides else 0].astype(np.int64)
    groups = {Label(str(tag), tag): own for tag, own in rows_by_value(markers).items() if tag}
    return Block(kind, nodes.rows(corners), groups)


def _table(path: Path, settings: int) -> tuple[list[int], Points]:
    """Return the numbers that follow the count in the first line, and that many rows."""
    lines = Lines(path, comment="#")
    with blaming(lines.fault):
        count, *given = map(int, lines.next().partition("#")[0].split())
        rows = [list(map(float, line.partition("#")[0].split())) for line in lines.take(count)]
    if len(set(map(len, rows))) > 1:
        raise damaged(f"the lines of {path.name} differ in length")
    return [*given, 0, 0, 0][:settings], np.array(rows, ndmin=2)[:count]


def _references(columns: Points) -> Fields:
    """Return the columns of markers as fields, under the names that meshio gives them."""
    whole = (own.astype(np.int64) if (own % 1 == 0).all() else own for own in columns.T)
    return {f"tetgen:ref{k if k > 1 else ''}": own for k, own in enumerate(whole, 1)}
