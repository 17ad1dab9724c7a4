"""What round-off and the solver's tolerance have left in a run."""

import math

import numpy as np

from app.base.arrays import Array
from app.runtime.parallel import greatest
from app.solvers.step_solver import StepSolver
from app.stepping.radau.stages import Stages
from app.stepping.schemes import Integrator
from app.stepping.steps import Steps

NOTICEABLE = 1e-3  # of the change in u: without a tolerance, so much is warned of
FINEST_CHANGE = 1e-6  # of u: a smaller change counts as this large


def left_over(solver: StepSolver, last: Steps | Stages, scheme: Integrator | None) -> float:
    """Return the error that the last step's true residual would leave, over the change in u.

    A residual passes once it is as small as its own round-off, and a slow mode can hide in that.
    """
    if not solver.round_off.may_show:
        return 0.0
    residual = _residual(solver, last, scheme)
    if (error := solver.round_off.error_from(residual)) is None:
        return math.inf
    u = last.u if isinstance(last, Stages) else last.solutions.u[-1]
    values, start = solver.on_mesh(u, last.coordinates), solver.start.values
    off, change, size = (
        greatest(solver.system.comm, np.abs(each)) for each in (error, values - start, values)
    )
    return off / (max(change, FINEST_CHANGE * size) or 1.0) + solver.round_off.in_entries


def _residual(solver: StepSolver, last: Steps | Stages, scheme: Integrator | None) -> Array:
    system = solver.system
    if isinstance(last, Stages):
        operands, on_mesh = last.solution.operands[-1], last.solution.mesh_load
        load = last.solution.load[-1] @ system.load_vectors
        on_mesh = None if on_mesh is None else on_mesh[-1]
    else:
        assert scheme
        operands, on_mesh = last.solutions.operands[-1], last.solutions.nonlinear_load
        load = system.load.at(last.intervals.each[-1].at(scheme.theta))[: system.size]
    if on_mesh is not None:
        load = load + on_mesh[: system.size]
    residual, _ = solver.criterion.residual(load, solver.on_mesh(operands, last.coordinates))
    return residual.copy()


def warning_of(solver: StepSolver, share: float) -> str:
    """Return the warning that round-off has left this share of the change in u."""
    much = f"about {share:.0e} of its change" if share < 1 else "more than its change"
    return f"By round-off u may be off by {much}: {solver.round_off.cause}"
