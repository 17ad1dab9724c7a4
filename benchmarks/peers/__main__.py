"""Run the solver beside Yonderdrake and SciPy, and print each side's true error and seconds."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.timing import launch, print_header, print_row, solve
from benchmarks.unstructured import mesh_file

HERE = Path(__file__).parent

type Run = tuple[float, list[float]]  # the seconds, and the answers


class Level(NamedTuple):
    aim: float
    ours: str
    theirs: tuple[int, ...]  # the arguments of yonderdrake_decay.py


# Each side has the cheapest setting found whose error is under the aim on all meshes, and stays so
# with more steps: a coarser one can pass by luck, where errors of both signs cancel. Our tolerance
# is a share of the greatest change in u, which is far more than the norm that is left at t = 1.
LEVELS = {
    "1e-4": Level(1e-4, "time.tolerance=3e-5", (66, 4, 17, 18, 20)),
    "1e-6": Level(1e-6, "time.tolerance=3e-7", (310, 3, 155, 24, 50)),
    "1000-steps": Level(1e-4, "time.steps=1000", (500, 3, 250, 24, 50)),
}
MESHES = "256", "512", "unstructured"
DECAY = {f"{mesh}-{aim}": (mesh, LEVELS[aim]) for mesh in MESHES for aim in ("1e-4", "1e-6")}
DECAY["256-1000-steps"] = "256", LEVELS["1000-steps"]
SWELLING = {"swelling": (), "swelling-no-estimate": ("accuracy.estimate=false",)}
UPTAKE, UPTAKE_AIM = 0.43565, 1e-3  # as in tests/data/time/expected.csv


def ours(case: str, column: str, *settings: str) -> Run:
    found = solve(HERE / case, *settings)
    return found["seconds"], found["samples"][column].tolist()


def yonderdrake(prefix: Path, *arguments: object) -> Run:
    """It inherits the settings for threads, MPI and malloc that `launch` has made for our run."""
    own = {"PATH": f"{prefix}/bin:{os.environ['PATH']}", "PETSC_DIR": str(prefix)}
    own |= {"OMPI_CC": "gcc", "OMPI_CXX": "g++"}
    line = [
        str(word) for word in (prefix / "bin/python", HERE / "yonderdrake_decay.py", *arguments)
    ]
    began = time.perf_counter()
    printed = subprocess.check_output(line, text=True, env=os.environ | own)
    return time.perf_counter() - began, json.loads(printed.splitlines()[-1])


def scipy() -> Run:
    seconds, printed = launch(1, HERE / "finite_volumes.py")
    return seconds, [float(printed)]


@cache
def exact_norms(cells: str) -> dict[str, list[float]]:
    _, printed = launch(1, HERE / "reference.py", cells)
    found: dict[str, list[float]] = json.loads(printed.splitlines()[-1])
    return found


def measure(run: Callable[[], Run], exact: list[float]) -> tuple[float, float]:
    """The seconds and error of the faster of two runs, as the first may compile forms."""
    seconds, found = min(run(), run())
    return seconds, max(abs(value / true - 1) for value, true in zip(found, exact, strict=True))


def compare(name: str, prefix: Path) -> bool:
    if name in DECAY:
        mesh, level = DECAY[name]
        cells = mesh if mesh.isdigit() else str(mesh_file(2, 258_000).resolve())
        setting = f"mesh.{'divisions' if mesh.isdigit() else 'file'}={cells}"
        peer, aim, exact = "Yonderdrake", level.aim, exact_norms(cells)
        mine = measure(partial(ours, "decay.toml", "l2_norm", setting, level.ours), exact["ours"])
        theirs = measure(partial(yonderdrake, prefix, cells, *level.theirs), exact["theirs"])
    else:
        peer, aim = "SciPy", UPTAKE_AIM
        mine = measure(partial(ours, "swelling.toml", "amount_xmin", *SWELLING[name]), [UPTAKE])
        theirs = measure(scipy, [UPTAKE])
    errors = (f"{error:.1e}" for _, error in (theirs, mine))
    times = (f"{seconds:.2f}" for seconds, _ in (theirs, mine))
    print_row(name, peer, *errors, *times, f"{theirs[0] / mine[0]:.2f}×")
    return theirs[1] < aim and mine[1] < aim


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("rows", nargs="*", choices=[*DECAY, *SWELLING], help="by default, all")
    parser.add_argument(
        "--yonderdrake",
        type=lambda text: Path(text).resolve(),
        metavar="PREFIX",
        help="from install_yonderdrake.sh; without it, only SciPy's rows are run",
    )
    options = parser.parse_args()
    if not options.yonderdrake and DECAY.keys() & options.rows:
        parser.error("Yonderdrake's rows need --yonderdrake PREFIX")
    names = options.rows or [*(DECAY if options.yonderdrake else ()), *SWELLING]
    print_header("row", "peer", "its error", "our error", "its s", "our s", "its s / ours")
    missed = [name for name in names if not compare(name, options.yonderdrake)]
    sys.exit(f"An error is above its aim in: {', '.join(missed)}" if missed else 0)
