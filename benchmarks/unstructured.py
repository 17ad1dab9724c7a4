"""Unstructured meshes of the unit square and cube. Gmsh makes each once, in up to two minutes."""

import math
from pathlib import Path

import gmsh

FOLDER = Path(__file__).with_name(".meshes")
# With edges of length h, Gmsh leaves about one node in so many times h^d of the body.
ROOM_OF_A_NODE = {2: math.sqrt(3) / 2, 3: 1.27}


def mesh_file(dimension: int, nodes: int) -> Path:
    """Return a text file of version 4.1 with about so many nodes, and groups "body" and "wall"."""
    path = FOLDER / f"{dimension}d-{nodes}.msh"
    if not path.exists():
        FOLDER.mkdir(exist_ok=True)
        draft = path.with_stem("draft")
        _write(draft, dimension, (ROOM_OF_A_NODE[dimension] * nodes) ** (-1 / dimension))
        draft.replace(path)
    return path


def _write(path: Path, dimension: int, edge: float) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", edge)
    shapes = gmsh.model.occ
    body = shapes.addRectangle(0, 0, 0, 1, 1) if dimension == 2 else shapes.addBox(0, 0, 0, 1, 1, 1)
    shapes.synchronize()
    walls = [tag for _, tag in gmsh.model.getEntities(dimension - 1)]
    gmsh.model.addPhysicalGroup(dimension, [body], 1, "body")
    gmsh.model.addPhysicalGroup(dimension - 1, walls, 2, "wall")
    gmsh.model.mesh.generate(dimension)
    gmsh.write(str(path))
    gmsh.finalize()
