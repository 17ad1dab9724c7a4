"""A few long steps before the run, for the sake of the basis that they leave behind.

Step by step, a basis grows only just in time: each new vector mends the present step, and a
decaying bump needs over a hundred. Steps whose c_{n,n} are spread evenly in the logarithm over the
spectrum, each solved in one go, give thirty vectors that serve the whole run.
"""

import math
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from app.base.errors import StepError
from app.formulas.signals import Drivers
from app.solvers.step_solver import StepSolver
from app.stepping.grids import SMALLEST, Grid, TimeSegment, graded
from app.stepping.radau.stepper import RadauStepper
from app.stepping.radau.tableau import radau
from app.stepping.schemes import Implicit, Integrator
from app.stepping.stepper import Stepper, march

RATIO = 1.7  # of successive values of t^α
RATIO_OF_A_WAVE = 1.4  # above order 1 the modes oscillate, and each shape serves fewer of them
RATIO_IF_MANUFACTURED = 3  # only its small error has any shapes to find
PHASES = (0, 0.5, 0.25, 0.75)  # of a step: each pass falls between the earlier ones
SEGMENTS = 3  # later jumps in the data excite nothing new
BELOW_THE_FIRST_STEP = 10  # a fixed grid cannot see modes that are faster than this times its rate
FRUITFUL = 0.25  # KSP solves for each step, below which another pass is not worth taking
SATURATED = 0.9  # the same, from which a pass had too few steps to find every shape
# A flow carries u through new shapes at a rate that falls like 1 / √t, as its fronts widen.
STEPS_IN_A_FLOW, GRADING_IN_A_FLOW = (50, 71, 100), 2
# A source that moves needs a vector for each of its own, and one or two more for how u lags behind
# it. Each length of step gives another lag. These are the passes' steps, as shares of its rank.
STEPS_OF_A_MOVING_SOURCE = (0.9, 0.7, 1.3)
LONG_RUN, THINNED_STEPS = 800, 100  # such a run is first taken in so many of its steps
FINE_IN_TIME = 5  # steps for each node along a side, from which the error in space is the greater


def seed_basis(
    drivers: Drivers,
    solver: StepSolver,
    integrator: Integrator | None,
    edges: list[float],
    grid: Grid | None,
) -> None:
    """Take one geometric pass for each independent datum, while that still finds much.

    A solution that travels gets one, and then passes that follow it.

    A manufactured solution stays within the discretisation error of a few vectors. Long steps
    stray from those, and pay only where the error in space is the greater one.
    """
    system, monitor = solver.system, solver.krylov.monitor
    alpha, manufactured = system.leading_order, drivers.is_manufactured
    fine_in_time = grid and len(grid) >= max(LONG_RUN, FINE_IN_TIME * system.nodes_across)
    if manufactured and not fine_in_time:
        return
    rate = solver.kappa * solver.eigenvalue
    if grid:
        first_step = min(segment.offsets[1] for segment in grid.segments)
        rate = min(rate, BELOW_THE_FIRST_STEP * first_step**-alpha)

    def take(route: Grid) -> float:
        """Take a pass if it is worth it, and return the KSP solves for each of its steps."""
        if solver.method.name == "full" or (grid and len(grid) < 2 * len(route)):
            return 0
        before = monitor.ksp_solves
        with suppress(StepError):  # steps too long for this problem leave the basis to the run
            _pass(solver, integrator, route)
        return (monitor.ksp_solves - before) / len(route)

    def take_while(routes: Iterable[Grid], least: float) -> None:
        for route in routes:
            if take(route) < least:
                return

    first_edges, rank = edges[: SEGMENTS + 1], system.load.fitted_rank
    travels = rank or (drivers.has_flow and not manufactured and not system.load.rest)
    load, values = system.load, system.constraints.values
    data = len(solver.start.rows) + len(load.vectors) + len(values.vectors)
    phases = PHASES[: 1 if travels or load.rest or manufactured else data]
    ratio = RATIO_IF_MANUFACTURED if manufactured else RATIO if alpha <= 1 else RATIO_OF_A_WAVE
    take_while((_geometric(first_edges, alpha, rate, ratio, phase) for phase in phases), FRUITFUL)
    if rank:
        counts = (math.ceil(share * rank) for share in STEPS_OF_A_MOVING_SOURCE)
        take_while((_graded([0.0, edges[-1]], count, 1) for count in counts), SATURATED)
    elif travels:
        take_while((_graded(first_edges, n, GRADING_IN_A_FLOW) for n in STEPS_IN_A_FLOW), SATURATED)
    elif grid and len(grid) >= LONG_RUN and not system.load.rest:
        take(_thinned(grid))


def _pass(solver: StepSolver, integrator: Integrator | None, route: Grid) -> None:
    """Take these steps by the scheme, or else by backward Euler, which suits every law."""
    equation = solver.system.equation
    if integrator:
        stepper = Stepper(equation, replace(integrator, scheme=Implicit()), solver)
        deque(march(stepper, route), maxlen=0)
    else:
        deque(RadauStepper(equation, radau(1), solver).march(route), maxlen=0)


def _graded(edges: list[float], steps: int, grading: float) -> Grid:
    """Return so many steps after each edge."""
    return Grid(tuple(TimeSegment(a, b, graded(b - a, steps, grading)) for a, b in pairwise(edges)))


def _thinned(grid: Grid) -> Grid:
    """Return a few of the run's own times, in its first segments."""
    stride, segments = math.ceil(len(grid) / THINNED_STEPS), []
    for origin, end, offsets, _ in grid.segments[:SEGMENTS]:
        segments.append(TimeSegment(origin, end, np.append(offsets[:-1:stride], offsets[-1])))
    return Grid(tuple(segments))


def _geometric(edges: list[float], alpha: float, rate: float, ratio: float, phase: float) -> Grid:
    """Return times that are geometric in t^α after each edge, from 1 / rate on."""

    def segment(origin: float, end: float) -> TimeSegment:
        count = math.ceil(math.log(max(rate * (end - origin) ** alpha, 1)) / math.log(ratio))
        offsets = (end - origin) * ratio ** (-(np.arange(count, 0, -1) - phase) / alpha)
        return TimeSegment(origin, end, np.r_[0, offsets[offsets > SMALLEST], end - origin])

    return Grid(tuple(segment(*pair) for pair in pairwise(edges)))
