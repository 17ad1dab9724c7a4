"""The grid for a given number of steps, repaired where it would underflow or degenerate."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from app.base.arrays import Array
from app.stepping import grids
from app.stepping.grids import Grid, Stretch

STIFF = 100.0  # beyond this κ λ T^α, the plain graded grid steps over the initial layer
DEGENERATE = 10  # from this grading on, the paper's N₀ is under 1 % of the steps

type Warn = Callable[[str], None]


def fixed_grid(
    kind: str,
    steps: int,
    grading: float,
    edges: list[float],
    stiffness: Callable[[float, float], float],
    warn: Warn,
) -> Grid:
    """A grid from edges[0] = 0 to edges[-1]. The other edges are jumps in the data.

    `stiffness(start, end)` is κ λ (end − start)^α for the modes that are excited at `start`.
    """
    if len(edges) > 2 and (kind != "auto" or steps < 2 * (len(edges) - 1)):
        warn(
            f"The data jump at t = {edges[1]:g}, and this grid steps over that, so the order in "
            'time is lost. Use time.tolerance, or time.grid = "auto" with more steps.'
        )
        edges = [edges[0], edges[-1]]
    counts = np.diff(np.linspace(0, steps, len(edges)).round()).astype(int).tolist()
    stretches = []
    for (start, end), count in zip(pairwise(edges), counts, strict=True):
        measure = stiffness(start, end) if kind in ("auto", "resolved") else 0.0
        offsets = _offsets(kind, end - start, count, grading, measure, warn)
        stretches.append(Stretch(start, end, offsets))
    return Grid(tuple(stretches))


def _offsets(
    kind: str, length: float, steps: int, grading: float, stiffness: float, warn: Warn
) -> Array:
    if kind == "uniform" or steps == 1:
        return grids.graded(length, steps, 1)
    if kind == "resolved" or (kind == "auto" and stiffness > STIFF):
        xi = grids.resolved(steps, stiffness)
        return length * xi ** _safe(grading, length, xi[1], warn)
    if kind == "two-part" and grading > 1:
        share, count = _split(steps, grading, warn)
        grading = _safe(grading, share * length, 1 / count, warn)
        return grids.two_part(length, steps, share * length, count, grading)
    return grids.graded(length, steps, _safe(grading, length, 1 / steps, warn))


def _split(steps: int, grading: float, warn: Warn) -> tuple[float, int]:
    if grading < DEGENERATE:
        return grids.paper_split(steps, grading)
    count = steps // 2
    warn(
        f"With grading {grading:g} the paper's two-part grid degenerates: its graded part gets "
        "under 1 % of the steps. It has half of them instead, and joins the uniform part smoothly."
    )
    return count / (count + grading * (steps - count)), count


def _safe(grading: float, length: float, first: float, warn: Warn) -> float:
    safe = grids.safe_grading(grading, length, first)
    if safe < grading:
        warn(f"The grading is {safe:.4g}, not {grading:g}: the first step would underflow.")
    return safe
