"""What a harder kind of input costs, over an easier one. Name some rows, or run all."""

import statistics
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import meshio
import numpy as np

from benchmarks.timing import CASES, GIVEN_STEPS, Measured, print_header, print_row, solve
from benchmarks.unstructured import mesh_file

type Run = Callable[[], Measured]

ROUNDS = 3  # of both runs in turn, after one that compiles their forms
X, Y = "(x - 0.5 - cos(2*pi*t)/4)", "(y - 0.5 - sin(2*pi*t)/4)"  # from a point that circles
SOURCES = {
    "standing": "20 * sin(2*pi*t) * exp(-100 * ((x - 0.75)^2 + (y - 0.5)^2))",
    "circling": f"20 * exp(-100 * ({X}^2 + {Y}^2))",
    "slanted": f"20 * exp(-100 * ({X}^2 + {X}*{Y} + {Y}^2))",
    "heavy-tailed": f"20 / (1 + 100 * ({X}^2 + {Y}^2))^2",
    "sweeping": "exp(-1000 * ((x - 0.5 - sin(20*pi*t)/2.5)^2 + (y - t)^2))",
}
SIDE = 96  # squares, of the mesh that is shared out among the regions


def relax(*settings: str, ranks: int = 1) -> Run:
    return partial(solve, CASES / "relax.toml", *GIVEN_STEPS, *settings, ranks=ranks)


def from_file(dimension: int, nodes: int, ranks: int = 1) -> Run:
    return relax(f"mesh.file={mesh_file(dimension, nodes)}", ranks=ranks)


def source(name: str, *settings: str, cells: int = 192) -> Run:
    own = f"equation.source={SOURCES[name]}", f"mesh.divisions={cells}"
    return partial(solve, CASES / "orbit.toml", *GIVEN_STEPS, *own, *settings)


def sweeping(method: str) -> Run:
    return source("sweeping", "time.grid=uniform", f"solver.method={method}", cells=128)


def with_regions(count: int) -> Measured:
    """Solve on one mesh that has so many regions, each with a diffusivity of its own."""
    points = np.indices((SIDE + 1, SIDE + 1, 1)).reshape(3, -1).T / SIDE
    corners = np.arange(len(points)).reshape(SIDE + 1, -1)[:-1, :-1].reshape(-1, 1)
    cells = (corners + np.array([0, 1, SIDE + 2, 0, SIDE + 2, SIDE + 1])).reshape(-1, 3)
    regions = {"region": [1 + np.arange(len(cells)) * count // len(cells)]}
    lines = ['mesh = { file = "mesh.vtu", regions = "region" }', "[equation]"]
    lines += ['initial = "sin(pi*x) * sin(pi*y)"', "[equation.diffusivity]"]
    lines += [f"{number} = {1 + number / count}" for number in range(1, count + 1)]
    with tempfile.TemporaryDirectory() as folder:
        meshio.Mesh(points, [("triangle", cells)], cell_data=regions).write(f"{folder}/mesh.vtu")
        (case := Path(folder, "case.toml")).write_text("\n".join(lines))
        return solve(case, "accuracy.estimate=false")


def plume(estimate: str) -> Run:
    return partial(solve, CASES / "plume.toml", f"accuracy.estimate={estimate}")


ROWS: dict[str, Callable[[], tuple[Run, Run]]] = {
    "file-2d": lambda: (from_file(2, 258_000), relax("mesh.divisions=512")),
    "file-3d": lambda: (from_file(3, 115_000), relax("mesh.shape=cube", "mesh.divisions=48")),
    "ranks": lambda: (from_file(2, 1_000_000), from_file(2, 1_000_000, ranks=2)),
    "circling": lambda: (source("circling"), source("standing")),
    "slanted": lambda: (source("slanted"), source("standing")),
    "heavy-tailed": lambda: (source("heavy-tailed"), source("standing")),
    "sweeping": lambda: (sweeping("auto"), sweeping("full")),
    "regions": lambda: (partial(with_regions, 9000), partial(with_regions, 1000)),
    "estimate": lambda: (plume("auto"), plume("false")),
}

if __name__ == "__main__":
    print_header("row", "unknowns", "first s", "second s", "ratio", "KSP solves")
    for name in sys.argv[1:] or ROWS:
        pair = ROWS[name]()
        _, *rounds = ([run() for run in pair] for _ in range(1 + ROUNDS))
        first, second = (statistics.median(both[i]["seconds"] for both in rounds) for i in (0, 1))
        times = f"{first:.1f}", f"{second:.1f}", f"{first / second:.2f}×"
        solves = ", ".join(str(found["ksp_solves"]) for found in rounds[0])
        print_row(name, f"{rounds[0][0]['unknowns']:,}", *times, solves)
