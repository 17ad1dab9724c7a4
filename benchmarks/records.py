"""Long records on 32² cells at the default tolerance, beside the default example."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import Measured, ours, print_header, print_row

HOURS, NOISE = 8760, 0.02
DEFAULTS = "time.tolerance=1e-4", "accuracy.estimate=auto"


def doses(count: int) -> Measured:
    return ours("doses", 2, 32, *DEFAULTS, f"time.end={count}", repeats=1)


def hourly(years: int) -> Measured:
    """A yearly and a daily cycle with noise, as the value on one side."""
    hours = np.arange(years * HOURS + 1)
    cycles = 1 + 0.5 * np.sin(2 * np.pi * hours / HOURS) + 0.2 * np.sin(2 * np.pi * hours / 24)
    values = cycles * np.random.default_rng(0).normal(1, NOISE, len(hours))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(table := Path(folder, "hourly.csv"), np.column_stack([hours / HOURS, values]))
        settings = [f"parameters.f.file={table}", "equation.source=0", f"time.end={years}"]
        settings += ["boundary.xmin.value=f(t)", "boundary.default.inflow=0"]
        return ours("doses", 2, 32, *DEFAULTS, *settings, repeats=1)


def show(name: str, found: Measured) -> None:
    print_row(name, f"{found['steps']:,}", f"{found['seconds']:.1f}", found["peak_mb"])


if __name__ == "__main__":
    print_header("record", "rows", "seconds", "MB")
    show("the default example", ours("paper", 2, 64, *DEFAULTS, "output.frames=50"))
    for count in (10, 100):
        show(f"{count} doses", doses(count))
    for years in (1, 10):
        show(f"{years} × 8,760 hourly values", hourly(years))
