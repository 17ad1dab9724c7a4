"""How the cost grows with steps, unknowns, ranks and frames. Name some studies, or run all."""

import sys
from typing import NamedTuple

from benchmarks.timing import ours, print_header, print_row


class Run(NamedTuple):
    dimension: int
    cells: int
    settings: tuple[str, ...] = ()
    ranks: int = 1


LARGE = 1_000_000  # unknowns, from which a run is timed only once
STUDIES = {
    "steps": [Run(2, 512, (f"time.steps={n}",)) for n in (1000, 10_000)],
    "step": [Run(2, 16, (f"time.steps={n}",)) for n in (1000, 41_000)],
    "extras": [Run(2, 512, (setting,)) for setting in ("output.frames=50", "time.tolerance=1e-6")],
    "degrees": [Run(2, 510 // p, (f"mesh.degree={p}",)) for p in (1, 3)],
    "unknowns": [Run(2, 316), Run(2, 1000), Run(3, 45), Run(3, 99)],
    "ranks": [Run(*size, ranks=ranks) for size in ((2, 1000), (3, 99)) for ranks in (1, 2)],
    "largest": [Run(2, 2000, ranks=2), Run(3, 125, ranks=2)],
    "longest": [Run(2, 512, ("time.steps=100000",))],
}

if __name__ == "__main__":
    print_header("study", "unknowns", "steps", "ranks", "setting", "seconds", "MB", "KSP solves")
    for study in sys.argv[1:] or STUDIES:
        for dimension, cells, settings, ranks in STUDIES[study]:
            repeats = 3 if (cells + 1) ** dimension < LARGE else 1
            found = ours("paper", dimension, cells, *settings, ranks=ranks, repeats=repeats)
            sizes = f"{found['unknowns']:,} in {dimension}D", f"{found['steps']:,}", ranks
            costs = f"{found['seconds']:.1f}", found["peak_mb"], found["ksp_solves"]
            print_row(study, *sizes, settings[-1] if settings else "", *costs)
