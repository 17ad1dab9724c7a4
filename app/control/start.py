"""Before the first step of several fields: is there a solution, and what is it just after t = 0?"""

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, SolveError, StepError
from app.base.instant import Instant
from app.runtime.parallel import greatest
from app.solvers.fields import balanced
from app.solvers.step_solver import StepSolver
from app.stepping.grids import SMALLEST, Interval
from app.stepping.laws import Convolution
from app.stepping.radau.stepper import RadauStepper
from app.stepping.radau.tableau import radau
from app.system.matrix import Combination, times

# Steps as shares of the fastest mode's time, to the power α. In the first nothing moves. A
# multiplier is a difference over τ^α, so it needs the second, where round-off leaves it digits.
AT_ONCE, BRIEFLY = 1e-10, 1e-6
ORDINARY = 0.618  # a share of that time, and of the run, at which nothing is likely to cancel
FINEST = 1e-13  # the KSP reduction that is asked for
UNDETERMINED = 1e-3  # of a vector: so much of it is lost only where the matrix is singular


def _length(solver: StepSolver, share: float) -> float:
    system = solver.system
    rate = max(solver.transport_rate, system.end**-system.leading_order)
    return float(max((share / rate) ** (1 / system.leading_order), SMALLEST))


def _step_matrix(solver: StepSolver, u: Array) -> Combination:
    """Return the matrix of a short step, in the middle of the run and at this u."""
    system, length = solver.system, _length(solver, ORDINARY)
    instant, factors = Instant.plain(ORDINARY * system.end), np.zeros(len(system.all_operators))
    equation = system.equation
    for first, terms in ((0, equation.terms), (len(system.operators), equation.nonlinear)):
        for operator, law, weight, by_kirchhoff in terms:
            rate = 0 if isinstance(law, Convolution) else law.typical_rate(length)
            own = weight(instant) if callable(weight) else weight
            factors[first + operator] += own * rate * (solver.kappa if by_kirchhoff else 1)
    for each in system.nonlinear:
        each.linearise(u, instant)
    return list(zip(np.nan_to_num(factors), system.all_operators, strict=True))


def refuse_if_singular(solver: StepSolver, u: Array) -> None:
    """Refuse a system whose step, near this u, does not give back a vector from its own image."""
    system, matrix = solver.system, _step_matrix(solver, u)
    assert system.fields
    fields, names, sizes = system.fields, np.array(system.fields.names), balanced(system, matrix)
    vector = np.random.default_rng(system.comm.rank).uniform(1, 2, system.size) * sizes
    vector[system.constraints.nodes] = 0
    try:
        lost = (solver.krylov.solve(matrix, times(matrix, vector), FINEST) - vector) / sizes
    except SolveError as error:
        if solver.settings.petsc:
            raise error from None
        suspects = names[fields.underived].tolist() or fields.names
    else:
        shares = np.array([greatest(system.comm, np.abs(own * lost)) for own in fields.members])
        if shares.max() < UNDETERMINED:
            return
        suspects = names[shares > UNDETERMINED * shares.max()].tolist()
    named = " and ".join(f'"{name}"' for name in suspects)
    raise InputError(
        f"F is singular: it does not determine {named}. A pressure in a closed body needs a value "
        "at one point, a solid must be held, and the elements of a saddle point must be a stable "
        "pair."
    )


def after_an_instant(solver: StepSolver, briefly: bool = False) -> Array:
    """Return u after a step in which no derivative lets it move: only what jumps has changed."""
    system = solver.system
    interval = Interval(0.0, 0.0, _length(solver, BRIEFLY if briefly else AT_ONCE), system.end)
    try:
        step = RadauStepper(system.equation, radau(1), solver).attempt(interval)
    except StepError as error:
        raise SolveError(
            "No initial values were found for the fields without a derivative. Put a guess for "
            f"them into u. {error}"
        ) from None
    return solver.on_mesh(step.u, step.coordinates)
