"""Whole processes, timed from outside."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

from app.files.stored import table_if_any
from app.runtime import environment

HERE = Path(__file__).parent
CASES = HERE / "cases"
BARE = "output.frames=0", "accuracy.estimate=false"
GIVEN_STEPS = "time.steps=1000", *BARE

type Measured = dict[str, Any]


def launch(ranks: int, *arguments: object) -> tuple[float, str]:
    """Both programs get the settings for threads, MPI and malloc that the solver gives itself."""
    environment.use_one_thread()
    os.environ.update(OMPI_MCA_pml="ob1", OMPI_MCA_btl="self,vader" if ranks > 1 else "self")
    os.environ["MALLOC_TRIM_THRESHOLD_"] = str(environment.KEPT_BYTES)
    os.environ["MALLOC_MMAP_THRESHOLD_"] = str(environment.KEPT_BLOCK)
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed program has its bytecode
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    line, began = [*launcher, sys.executable, *map(str, arguments)], time.perf_counter()
    done = subprocess.run(line, check=True, stdout=subprocess.PIPE, text=True, env=dict(os.environ))
    return time.perf_counter() - began, done.stdout


def solve(case: Path | None, *settings: str, ranks: int = 1) -> Measured:
    """Return the summary of one run of a case, or of the paper's example, with its seconds."""
    options = [word for setting in settings for word in ("--set", setting)]
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "app.solve", *([case] if case else []), "--quiet", "--output", folder
        seconds, _ = launch(ranks, *command, *options)
        summary: Measured = json.loads(Path(folder, "summary.json").read_text())
        samples = table_if_any(Path(folder, "samples.csv"))
    return summary | {"seconds": seconds, "samples": samples}


def ours(
    name: str, dimension: int, cells: int | Path, *settings: str, ranks: int = 1, repeats: int = 3
) -> Measured:
    """Return the median run, on a box or a mesh file. The forms are compiled first."""
    case = None if name == "paper" else CASES / f"{name}.toml"
    has_tolerance = any(setting.startswith("time.tolerance") for setting in settings)
    run = partial(solve, case, *(BARE if has_tolerance else GIVEN_STEPS), ranks=ranks)
    if isinstance(cells, Path):
        mesh = small = [f"mesh.file={cells}"]
    else:
        shape, fewer = ("mesh.shape=square", 72) if dimension == 2 else ("mesh.shape=cube", 12)
        mesh, small = ([shape, f"mesh.divisions={n}"] for n in (cells, min(cells, fewer)))
    run(*small, *(setting for setting in settings if setting.startswith("mesh.degree")))
    runs = [run(*mesh, *settings) for _ in range(repeats)]
    return sorted(runs, key=lambda found: found["seconds"])[repeats // 2]


def plain(name: str, dimension: int, cells: int | Path, steps: int, ranks: int) -> Measured:
    """Run the plain program, or the case's own if it has one. With 0 steps, time the floor."""
    own = steps and (HERE / f"plain_{name}.py").exists()
    program = ["-m", f"benchmarks.plain_{name}"] if own else [HERE / "plain.py", name, dimension]
    launch(ranks, *program, 4, min(steps, 100))  # compiles the forms
    seconds, printed = launch(ranks, *program, cells, steps)
    found: Measured = json.loads(printed.splitlines()[-1])
    return found | {"seconds": seconds}


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*titles: str) -> None:
    print_row(*titles)
    print_row(*["---"] * len(titles))
