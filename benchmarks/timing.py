"""Whole processes, timed from outside."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from app.runtime import environment

HERE = Path(__file__).parent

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


def ours(
    name: str, dimension: int, cells: int, *settings: str, ranks: int = 1, repeats: int = 3
) -> Measured:
    """The summary of the median run, with its time from outside. The forms are compiled first."""
    case = [] if name == "paper" else [HERE / "cases" / f"{name}.toml"]
    shape = "square" if dimension == 2 else "cube"
    common = [
        f"mesh.shape={shape}",
        "time.steps=1000",
        "output.frames=0",
        "accuracy.estimate=false",
    ]
    if any(setting.startswith("time.tolerance") for setting in settings):
        common.remove("time.steps=1000")

    def run(*more: str) -> Measured:
        with tempfile.TemporaryDirectory() as folder:
            options = [word for setting in (*common, *more) for word in ("--set", setting)]
            seconds, _ = launch(
                ranks, "-m", "app.solve", *case, *options, "--quiet", "--output", folder
            )
            summary: Measured = json.loads((Path(folder) / "summary.json").read_text())
        return summary | {"seconds": seconds}

    degree = [setting for setting in settings if setting.startswith("mesh.degree")]
    run(f"mesh.divisions={min(cells, 72 if dimension == 2 else 12)}", *degree)
    runs = [run(f"mesh.divisions={cells}", *settings) for _ in range(repeats)]
    return sorted(runs, key=lambda found: found["seconds"])[repeats // 2]


def plain(name: str, dimension: int, cells: int, steps: int, ranks: int) -> Measured:
    """A case may have a program of its own. With 0 steps, any case gives the floor."""
    own = steps and (HERE / f"plain_{name}.py").exists()
    program = ["-m", f"benchmarks.plain_{name}"] if own else [HERE / "plain.py", name, dimension]
    launch(ranks, *program, 4, min(steps, 100))  # compiles the forms
    seconds, printed = launch(ranks, *program, cells, steps)
    found: Measured = json.loads(printed)
    return found | {"seconds": seconds}


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*titles: str) -> None:
    print_row(*titles)
    print_row(*["---"] * len(titles))
