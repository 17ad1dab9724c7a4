"""The grid for a given number of steps, repaired where it would underflow or degenerate."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from app.base.arrays import Array
from app.base.errors import StepError
from app.base.instant import Instant
from app.runtime import parallel
from app.solvers.step_solver import StepSolver
from app.stepping import grids
from app.stepping.grids import SMALLEST, Grid, TimeSegment
from app.system.matrix import times

STIFF = 100.0  # beyond this κ λ T^α, the plain graded grid steps over the initial layer
DEGENERATE = 10  # from this grading on, the paper's N₀ is under 1 % of the steps
AT_ONCE = 1e-8  # of (end − start)^α: the data just after the start
JUMP = 1e-6  # of the boundary values: a change this large at once excites every mode
LATER = (0.01, 0.3, 0.7)  # shares of the segment, at which the load shows its usual size
NEGLIGIBLE = 1e-3  # of that size
ROUGHLY = 1e-4  # the KSP reduction that a Rayleigh quotient needs

type Warn = Callable[[str], None]


def fixed_grid(
    kind: str,
    steps: int,
    grading: float,
    edges: list[float],
    stiffness: Callable[[float, float], float],
    warn: Warn,
) -> Grid:
    """Return a grid from edges[0] = 0 to edges[-1]. The other edges are jumps in the data.

    `stiffness(start, end)` is κ λ (end − start)^α for the modes that are excited at `start`.
    """
    if len(edges) > 2 and (kind != "auto" or steps < 2 * (len(edges) - 1)):
        warn(
            f"The data jump at t = {edges[1]:g}, and this grid steps over that, so the order in "
            'time is lost. Use time.tolerance, or time.grid = "auto" with more steps.'
        )
        edges = [edges[0], edges[-1]]
    counts = np.diff(np.linspace(0, steps, len(edges)).round()).astype(int).tolist()
    segments = []
    for (start, end), count in zip(pairwise(edges), counts, strict=True):
        measure = stiffness(start, end) if kind in ("auto", "resolved") else 0.0
        offsets = _offsets(kind, end - start, count, grading, measure, warn)
        segments.append(TimeSegment(start, end, offsets))
    return Grid(tuple(segments))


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


def excited_stiffness(solver: StepSolver, start: float, end: float) -> float:
    """Return κ λ (end − start)^α, where λ is the Rayleigh quotient of the first change in u."""
    alpha, length = solver.system.leading_order, end - start
    after = Instant.within(start, max(length * AT_ONCE ** (1 / alpha), SMALLEST), end)
    try:
        with np.errstate(all="ignore"):
            rate = _rate(solver, after, end)
    except StepError:
        rate = 0.0  # the step that meets the bad data reports them
    return float(rate * length**alpha)


def _rate(solver: StepSolver, after: Instant, end: float) -> float:
    system, start = solver.system, after.origin
    dot, size = partial(parallel.dot, system.comm), solver.criterion.norm

    def load(instant: Instant) -> Array:
        return system.load.at(instant)[: system.size]

    if start == 0:
        rough = solver.start.rough
        push = load(after) - times(solver.steady_operators, solver.start.values)
    else:
        before, values = Instant.within(0.0, start, start), system.constraints.values
        jump, push = values.at(after) - values.at(before), load(after) - load(before)
        rough = dot(jump, jump) > JUMP**2 * dot(values.at(after), values.at(after))
        rough |= not np.array_equal(system.equation.weights(before), system.equation.weights(after))
    if rough:
        return solver.kappa * solver.eigenvalue
    later = (Instant.within(start, share * (end - start), end) for share in LATER)
    strength = size(push)
    if not (math.isfinite(strength) and strength > NEGLIGIBLE * max(size(load(t)) for t in later)):
        return 0.0
    change = solver.krylov.solve(system.mass, push, ROUGHLY)
    energy = sum(abs(dot(change, times([part], change))) for part in solver.steady_operators)
    return float(energy / dot(change, times(system.mass, change)))
