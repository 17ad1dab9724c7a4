"""Files that Gmsh reads for us. apart.py runs it.

Gmsh runs as a script any file whose format it does not recognise, and also NAME.opt beside a file
that it opens. So it is given only a copy, alone in a folder, whose suffix and first line we chose.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import gmsh
import numpy as np

from meshes.errors import MeshError, damaged, printable
from meshes.files.blocks import MOST_ENTITIES_AS_GROUPS, Block, Contents, Indices, Label, Numbering

_KINDS = {"line": "interval"}


def read(path: Path) -> Contents:
    """Read a .msh file of any version, from its first section on."""
    data = path.read_bytes()
    start = re.search(rb"\$(MeshFormat|NOD)\r?\n", data)
    if start is None:
        raise damaged("it has no $MeshFormat section")
    with opened(data[start.start() :], ".msh"):
        _require_all_partitions()
        return contents()[0]


@contextmanager
def opened(data: bytes, suffix: Literal[".msh", ".unv", ".mesh", ".med"]) -> Iterator[None]:
    """Make the data Gmsh's present model, or refuse them if Gmsh skips a part."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.logger.start()
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / f"mesh{suffix}"
            copy.write_bytes(data)
            try:
                gmsh.merge(str(copy))
            except Exception as error:  # Gmsh raises no narrower kind
                said = str(error).replace(str(copy), "the file")
                raise damaged(f'Gmsh says "{said}"') from None
        for line in gmsh.logger.get():
            if line.startswith("Warning") and re.search("(?i)skipping|unknown|wrong", line):
                raise MeshError(f'Gmsh reads only a part of it, and says "{printable(line)}".')
        yield
    finally:
        gmsh.finalize()


def contents(
    most_entities: int = MOST_ENTITIES_AS_GROUPS,
) -> tuple[Contents, Numbering, list[Indices]]:
    """Return Gmsh's present model, with the numbers of its nodes and of each block's cells.

    Without physical groups, a few entities stand in as groups.
    """
    numbers, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    nodes = Numbering(numbers)
    found = Contents(coordinates.reshape(-1, 3), [])
    entities = list(_entities())
    stand_in = (
        not gmsh.model.getPhysicalGroups() and len({e[1:] for e in entities}) <= most_entities
    )
    cell_numbers = []
    for tag, dimension, parent in entities:
        labels = [Label(str(parent), parent)] if stand_in else _physical(dimension, tag, parent)
        for cell_type, cells, listed in zip(
            *gmsh.model.mesh.getElements(dimension, tag), strict=True
        ):
            name = gmsh.model.mesh.getElementProperties(cell_type)[0].split()[0].lower()
            groups = {label: np.arange(len(cells)) for label in labels}
            rows = nodes.rows(listed).reshape(len(cells), -1)
            found.blocks.append(Block(_KINDS.get(name, name), rows, groups, order="gmsh"))
            cell_numbers.append(cells)
    for view in gmsh.view.getTags():
        _add_view(view, found, numbers, cell_numbers)
    return found, nodes, cell_numbers


def _entities() -> Iterator[tuple[int, int, int]]:
    """Yield each tag, dimension and tag before partitioning, but not of ghosts and seams."""
    for dimension, tag in gmsh.model.getEntities():
        parent_dimension, parent = gmsh.model.getParent(dimension, tag)
        ghost = gmsh.model.getType(dimension, tag).startswith("Ghost")
        if not ghost and parent_dimension in (-1, dimension):
            yield tag, dimension, tag if parent_dimension == -1 else parent


def _physical(dimension: int, tag: int, parent: int) -> list[Label]:
    numbers = {
        abs(int(number))
        for entity in (tag, parent)
        for number in gmsh.model.getPhysicalGroupsForEntity(dimension, entity)
    }
    return [
        Label(gmsh.model.getPhysicalName(dimension, number).strip() or str(number), number)
        for number in sorted(numbers)
    ]


def _require_all_partitions() -> None:
    present = {
        partition
        for tag, dimension, _ in _entities()
        if len(gmsh.model.mesh.getElementTypes(dimension, tag))
        for partition in gmsh.model.getPartitions(dimension, tag)
    }
    if len(present) == 1 < (count := gmsh.model.getNumberOfPartitions()):
        raise MeshError(
            f"it holds only one of a mesh's {count} partitions. Save the mesh as one file, "
            "with Mesh.PartitionSplitMeshFiles = 0."
        )


def _add_view(view: int, found: Contents, nodes: Indices, cells: list[Indices]) -> None:
    """Add a view's values at its last time as a field, with NaN wherever it has none."""
    name = gmsh.view.option.getString(view, "Name")
    steps = int(gmsh.view.option.getNumber(view, "NbTimeStep"))
    where, numbers, data, _, components = gmsh.view.getHomogeneousModelData(view, steps - 1)
    if where not in ("NodeData", "ElementData") or not len(numbers):
        return
    numbering, values = Numbering(numbers), data.reshape(len(numbers), components)

    def on(wanted: Indices) -> Any:
        known, result = np.isin(wanted, numbers), np.full((len(wanted), components), np.nan)
        result[known] = values[numbering.rows(wanted[known])]
        return result

    if steps > 1:
        found.unsteady.add(name)
    if where == "NodeData":
        found.point_fields[name] = on(nodes)
    else:
        for block, own in zip(found.blocks, cells, strict=True):
            block.fields[name] = on(own)
