"""From a case to what the stepper needs: the scheme, the kernels and the grid."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import sympy

from app.base.errors import InputError, SolveError
from app.case.schema import Case, driving_formulas
from app.formulas import events
from app.formulas.calculus import power_of_time
from app.formulas.evaluate import at_times
from app.formulas.separate import separate
from app.formulas.symbols import MEASURES, Expr, Opaque, T, step, switches_on_u
from app.planning.control import Controller, Plan
from app.planning.fixed import Warn, fixed_grid
from app.planning.seed_basis import scout, scouting_grid
from app.planning.stiffness import excited_stiffness
from app.planning.timeline import missed_pulse, read_terrain
from app.solvers.space import FiniteElementSpace
from app.stepping.caputo import Derivative
from app.stepping.grids import Grid
from app.stepping.kernels import Exponentials, General, Kernel, Power
from app.stepping.schemes import Implicit, Linearized
from app.stepping.stepper import Method


def method_for(case: Case) -> Method:
    equation, time = case.equation, case.time
    nonlinear = equation.kirchhoff.expr.has(*MEASURES)
    return Method(
        Implicit(nonlinear) if time.scheme == "implicit" else Linearized(),
        Derivative(
            equation.greatest_order, time.derivative == "l1", case.solver.history != "exact"
        ),
        tuple(kernels_of(equation.memory.expr, time.end)),
    )


def kernels_of(b: Expr, end: float) -> Iterator[Kernel]:
    """Exponentials and powers have histories whose cost does not grow. The rest is general."""
    small = math.prod(len(part.args) for part in b.atoms(sympy.Add)) < 1000
    exponentials, rest = [], []
    for term in filter(None, sympy.Add.make_args(sympy.expand_mul(b) if small else b)):
        rate = -term.diff(T) / term if not term.has(Opaque, step) else T
        if rate.is_number:
            exponentials.append((at_times(term, np.zeros(1))[0], float(rate)))
        elif (power := power_of_time(term)) and power[1] > -1:
            yield Power(power[0], -power[1])
        else:
            rest.append(term)
    if exponentials:
        yield Exponentials(*np.array(exponentials).T)
    if rest:
        function = partial(at_times, sympy.Add(*rest))
        times = end * np.array([1e-100, 1e-50])
        near, far = np.abs(times * function(times))
        if not near <= 1e-3 * far + 1e-60:
            raise InputError(
                "equation.memory: the kernel must be integrable at t = 0. A term c*t^(-β) needs "
                "β < 1, and any other term may grow at most like t^(-0.94)."
            )
        yield General(function)


def make_plan(
    space: FiniteElementSpace, method: Method, tick: Callable[[], None], warn: Warn
) -> Plan:
    """Where the data become infinite, the plan goes nearly up to there, and fails."""
    case = space.system.case
    _check_ranges(case, warn)
    _check_jumps(case, warn)
    forcing = [expr for expr in driving_formulas(case) if expr != case.equation.kirchhoff.expr]
    courses = [g for expr in forcing for g, _ in separate(expr)[0]]
    pole = events.first_pole(courses, case.time.end, case.equation.greatest_order)
    plan = _plan_until(0.999 * pole if pole else case.time.end, space, method, tick, warn)
    if pole and not plan.failure:
        place = f"In step {len(plan.grid) + 1}, after t = {0.999 * pole:.6g}"
        cause = f"the solution blows up, as the data are infinite at t = {pole:.6g}."
        return replace(plan, failure=SolveError(f"{place}: {cause}"))
    return plan


def _plan_until(
    end: float, space: FiniteElementSpace, method: Method, tick: Callable[[], None], warn: Warn
) -> Plan:
    time = space.system.case.time
    if time.steps:
        grid = grid_of(space, time.steps, end, warn)
        if pulse := missed_pulse(space.system, grid):
            warn(
                f"The data have a pulse near t = {pulse:.4g} that is shorter than the step there, "
                "so its effect is wrong. Use time.tolerance, or more steps."
            )
        _prepare_basis(space, method, [0.0, *(s.end for s in grid.stretches)], grid, tick)
        return Plan(grid)
    assert time.tolerance
    terrain = read_terrain(space, end, time.tolerance)
    _prepare_basis(space, method, terrain.edges, None, tick)
    return Controller(method, space, tick).plan(terrain, time.tolerance, time.max_steps)


def grid_of(space: FiniteElementSpace, steps: int, end: float, warn: Warn) -> Grid:
    """The case's kind of grid, with this many steps."""
    case = space.system.case
    time, stiffness = case.time, partial(excited_stiffness, space)
    edges = [0.0, *events.breakpoints(driving_formulas(case), end, jumps_only=True), end]
    grading = time.grading or 2 / case.equation.greatest_order
    return fixed_grid(time.grid, steps, grading, edges, stiffness, warn)


def _prepare_basis(
    space: FiniteElementSpace,
    method: Method,
    edges: list[float],
    grid: Grid | None,
    tick: Callable[[], None],
) -> None:
    """Scout once for each independent datum, while that still finds much.

    A manufactured solution stays within the discretisation error of a few vectors. A scout's long
    steps would stray from those, and add more vectors than they save.
    """
    system, equation = space.system, space.system.case.equation
    if equation.exact and equation.source is None:
        return
    rate = space.kappa * space.eigenvalue
    if grid:
        rate = min(rate, 10 * min(s.offsets[1] for s in grid.stretches) ** -equation.greatest_order)
    data = 1 + len(system.load.vectors) + len(system.dirichlet.values.vectors)
    for phase in (0, 0.5, 0.25, 0.75)[: data if system.load.splits else 1]:
        route, before = (
            scouting_grid(edges[:4], equation.greatest_order, rate, phase),
            space.krylov.solves,
        )
        if space.method.name == "full" or (grid and len(grid) < 2 * len(route)):
            return
        scout(method, space, route, tick)
        if space.krylov.solves - before < len(route) / 4:
            return


def _check_ranges(case: Case, warn: Warn) -> None:
    ends = np.array([0, case.time.end])
    for table in events.tables([*driving_formulas(case), case.equation.memory.expr]):
        (first, last), used = table.knots[[0, -1]], at_times(table.args[0], ends)
        slack = 1e-9 * (last - first)
        if used.min() < first - slack or used.max() > last + slack:
            warn(
                f"A table covers the times {first:g} to {last:g}, and the run needs "
                f"{used.min():g} to {used.max():g}. Its end values are held there."
            )


def _check_jumps(case: Case, warn: Warn) -> None:
    if case.equation.memory.expr.has(step):
        warn("The memory kernel jumps, so the order in time may fall to 1.")
    if switches_on_u(case.equation.kirchhoff.expr):
        warn(
            "M has a switch that depends on u. If M jumps there, a step may have no solution, and "
            "the error estimate is not to be trusted. Use a ramp, made with min and max."
        )
