"""The paper's example as a UFL form, beside its case file. Both are whole processes."""

import statistics
from collections.abc import Callable

from benchmarks.timing import HERE, launch, print_header, print_row, solve

EXAMPLES, CELLS, REPEATS = HERE.parent / "examples", 512, 5


def as_a_case(*settings: str) -> tuple[float, float]:
    found = solve(EXAMPLES / "paper.toml", f"mesh.divisions={CELLS}", *settings)
    return found["seconds"], found["final"]["integral"]


def as_a_form() -> tuple[float, float]:
    seconds, printed = launch(1, EXAMPLES / "paper_as_a_form.py", CELLS)
    return seconds, float(printed.split()[0])


if __name__ == "__main__":
    runs: dict[str, Callable[[], tuple[float, float]]] = {
        "the form": as_a_form,
        "the case file": as_a_case,
        "the case file, without frames": lambda: as_a_case("output.frames=0"),
    }
    rounds = [[run() for run in runs.values()] for _ in range(1 + REPEATS)][1:]  # one compiles
    print_header(f"on {CELLS}² cells", "seconds", "∫u at the end")
    for name, own in zip(runs, zip(*rounds, strict=True), strict=True):
        print_row(name, f"{statistics.median(s for s, _ in own):.1f}", f"{own[0][1]:.9f}")
