"""Runs that choose their steps, beside the default example."""

from typing import Any

from benchmarks.timing import HERE, print_header, print_row, solve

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


def show(name: str, case: Any = None, *settings: Any) -> None:
    """Print the faster of two runs, as the first may compile forms."""
    runs = (solve(case, *settings) for _ in range(2))
    summary = min(runs, key=lambda found: found["seconds"])
    seconds = summary["seconds"]
    steps = (summary["radau"] or summary)["steps"]
    print_row(
        name, f"{steps:,}", f"{summary['ksp_solves']:,}", f"{seconds:.1f}", summary["peak_mb"]
    )


if __name__ == "__main__":
    print_header("run", "steps", "KSP solves", "seconds", "MB")
    for name, given in RUNS.items():
        show(name, *given)
