"""Runs that choose their steps, beside the default example."""

import json
import tempfile
from pathlib import Path

from benchmarks.timing import HERE, launch, print_header, print_row

KNOWN = HERE.parent / "tests/data/time"
ALLEN_CAHN = HERE / "cases/allen_cahn.toml", "mesh.divisions=256", "output.frames=0"
RELAX = HERE / "cases/relax.toml", "mesh.divisions=512", "output.frames=0"
RUNS: dict[str, tuple[object, ...]] = {
    "the default example": (),
    "one mode, to 1e-4": (KNOWN / "time-digits.toml", "time.tolerance=1e-4"),
    "one mode, to 1e-10": (KNOWN / "time-digits.toml",),
    "a well's recovery": (KNOWN / "time-recovery.toml",),
    "a front at Péclet 1000": (KNOWN / "time-front.toml",),
    "a swelling front": (KNOWN / "time-swelling.toml",),
    "relax on 512², to 1e-4": (*RELAX, "time.tolerance=1e-4"),
    "relax on 512², to 1e-10": (*RELAX, "time.tolerance=1e-10"),
    "Allen-Cahn on 256², to 1e-4": (*ALLEN_CAHN, "time.tolerance=1e-4"),
    "Allen-Cahn on 256², to 1e-6": (*ALLEN_CAHN, "time.tolerance=1e-6"),
}


def show(name: str, *given: object) -> None:
    """The faster of two runs, as the first may compile forms."""
    options = [*given[:1], *(word for setting in given[1:] for word in ("--set", setting))]
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "app.solve", *options, "--quiet", "--output", folder
        seconds = min(launch(1, *command)[0] for _ in range(2))
        summary = json.loads(Path(folder, "summary.json").read_text())
    steps = (summary["radau"] or summary)["steps"]
    print_row(
        name, f"{steps:,}", f"{summary['ksp_solves']:,}", f"{seconds:.1f}", summary["peak_mb"]
    )


if __name__ == "__main__":
    print_header("run", "steps", "KSP solves", "seconds", "MB")
    for name, given in RUNS.items():
        show(name, *given)
