"""The steady state, by ever longer steps of backward Euler in a time that has no meaning.

Each damps Newton's method, and together they lead from u₀ to a stable state.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, SolveError, StepError
from app.case.values import FOREVER
from app.control.fixed import Warn
from app.control.plan import Plan
from app.solvers.step_solver import StepSolver
from app.stepping.grids import Grid, Interval, TimeSegment
from app.stepping.radau.stepper import RadauStepper
from app.stepping.radau.tableau import radau

GROWTH, GROWTH_IF_NONLINEAR, AFTER_A_FAILURE = 100.0, 4.0, 0.25  # of the steps
# Steps this many times the fastest mode's time leave nothing of any mode, on the most graded mesh.
ALL_HAS_DECAYED = 1e30
SETTLED = 1e-7  # of the greatest ‖u‖: a step that changes u by less does not change it
WAVERING = 1e-4  # of that: round-off may move a body that is held but weakly by so much
LEAP = 0.8  # of that: a step that changes it by more may have leapt to another steady state
LAST_TIMES = FOREVER * np.sqrt(np.arange(1, 9) / 8)  # u must be settled at each, as data must be
MOST_TRIES, TRIES_FROM_ELSEWHERE = 2000, 100
RUNAWAY = 1e30  # the factor on the first ‖u‖, or on 1 if that is less, from which u grows for ever
ELSEWHERE = 3.0  # other starts lie so many times the size of u above and below it
ANOTHER = 1e-3  # of that size: two steady states differ by more
BALANCED = 1e-10  # of the sources' sizes
TRIED_LEVELS = 0.37 * np.outer(10.0 ** np.arange(-8, 9, 2), [1, -1]).ravel()  # no usual roots
AT_LAST = Interval(0.0, 0.0, FOREVER, FOREVER).at(1)


def steady_plan(solver: StepSolver, warn: Warn) -> Plan:
    """Return steps that end in the steady state, and warn if there is another."""
    _refuse_a_closed_body(solver)
    stepper = RadauStepper(solver.system.equation, radau(1), solver)
    times, changes = np.array([(0, 0), *_settle(stepper, solver, MOST_TRIES)]).T
    plan = Plan(Grid((TimeSegment(0.0, FOREVER, times),)), radau(1), change=stepper.state.peak)
    if (wavering := changes[-len(LAST_TIMES) :].max()) > SETTLED:
        warn(
            f"The steady state wavers by {wavering:.1g} of its size, which no estimate counts. "
            "That is round-off, unless the data have no limit."
        )
    if distance := _distance_to_another(stepper, solver):
        warn(
            f"There is no single steady state: another lies {distance:.3g} from this one, in L². "
            "Which of them u tends to depends on its whole past. To see that, give a late end."
        )
    return plan


def _refuse_a_closed_body(solver: StepSolver) -> None:
    system = solver.system
    if system.conserved is None or _exchanges_at_last(solver):
        return
    load = system.load.at(AT_LAST)[: system.size]
    net, size = system.comm.allreduce(np.array([load.sum(), np.abs(load).sum()]))
    if abs(net) > BALANCED * size:
        raise InputError(
            "time.end: there is no steady state. No boundary value, transfer or reaction holds "
            f"u in the end, and the sources and inflows add up to {net:.4g}, not to 0."
        )
    raise InputError(
        "time.end: there is no single steady state. No boundary value, transfer or reaction holds "
        "u in the end, so there is one for each mass. For the one that u tends to, give a late end."
    )


def _exchanges_at_last(solver: StepSolver) -> bool:
    """Return whether any term that can change the mass lasts for ever."""
    system = solver.system
    weights = np.abs(system.equation.weights(AT_LAST)).sum(axis=(0, 2))
    for weight, (matrix, inertial) in zip(weights, system.operators, strict=True):
        if weight and not (inertial or matrix.traits.conservative):
            return True
    values = (
        operator(np.full(system.size, level), AT_LAST)
        for operator in system.nonlinear
        if not operator.jacobian.matrix.traits.conservative
        for level in TRIED_LEVELS
    )
    return any(system.comm.allreduce(np.count_nonzero(each)) for each in values)


def _settle(stepper: RadauStepper, solver: StepSolver, tries: int) -> Iterator[tuple[float, float]]:
    """Yield each step's time and change. Raise a SolveError unless u has settled by the last."""
    is_linear, rate = solver.system.is_linear, solver.kappa * solver.eigenvalue
    longest = min(ALL_HAS_DECAYED / (rate or 1 / FOREVER), LAST_TIMES[0] / GROWTH**2)
    time, step, first_size, cause = 0.0, min(1 / (rate or 1.0), longest), 0.0, ""
    for _ in range(tries):
        try:
            change = _step(stepper, time, time + step, math.inf if is_linear else LEAP)
        except StepError as error:
            step *= AFTER_A_FAILURE
            why = str(error).partition(": ")[2].removesuffix(" Take more steps.")
            cause = f" At the last try, {why or error}"
            if time + step == time:
                break
            continue
        yield (time := time + step), change
        first_size = first_size or stepper.state.peak
        if time > longest or stepper.state.peak > RUNAWAY * max(first_size, 1):
            break
        step *= GROWTH if is_linear or change <= SETTLED else GROWTH_IF_NONLINEAR
    if time <= longest or change > WAVERING:
        raise _unsettled(stepper, cause if time <= longest else "")
    for stop in LAST_TIMES.tolist():
        if (change := _step(stepper, time, stop)) > WAVERING:
            raise _unsettled(stepper, " Do the data tend to a limit?")
        yield (time := stop), change


def _step(stepper: RadauStepper, start: float, stop: float, most: float = math.inf) -> float:
    """Take a step, and return its change in u over the greatest ‖u‖."""
    stages = stepper.attempt(Interval(0.0, start, stop, FOREVER))
    change = float(stepper.solver.norm(stages.solution.increments[-1]) / (stages.peak or 1.0))
    if change > most and stepper.state.number and stepper.state.peak:
        raise StepError("u changes too quickly to be followed.")
    stepper.accept(stages)
    return change


def _unsettled(stepper: RadauStepper, cause: str) -> SolveError:
    return SolveError(
        "No steady state was found: from the initial value u does not settle, and ‖u‖ reaches "
        f"{stepper.state.peak:.3g}.{cause} A run to a finite time.end shows what it does."
    )


def _distance_to_another(found: RadauStepper, solver: StepSolver) -> float | None:
    """Start far above and far below the steady state, and see where u settles.

    A state that neither start leads to, or that is unstable, is not found.
    """
    system = solver.system
    if system.is_linear:
        return None

    def steady() -> Array:
        return solver.up_to_date(found.state.u, found.coordinates)

    size = found.state.peak or system.measure**0.5
    for sign in (1, -1):
        direction = np.ones(system.size) if solver.method.name == "full" else steady()
        stepper = RadauStepper(system.equation, radau(1), solver)
        u = steady() + sign * ELSEWHERE * size * direction / (solver.norm(direction) or 1.0)
        stepper.state = stepper.state._replace(u=u, peaks=np.array([size]))
        with suppress(SolveError):
            for _ in _settle(stepper, solver, TRIES_FROM_ELSEWHERE):
                pass
            if (distance := solver.norm(stepper.state.u - steady())) > ANOTHER * size:
                return float(distance)
    return None
