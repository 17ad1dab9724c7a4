"""What round-off and the solver's tolerance have left in a run."""

import math

import numpy as np

from app.base.arrays import Array
from app.runtime.parallel import greatest
from app.solvers.step_solver import StepSolver
from app.stepping.radau.stages import Stages
from app.stepping.radau.tableau import Radau
from app.stepping.schemes import Integrator
from app.stepping.steps import Steps

FINEST_CHANGE = 1e-6  # of u: a smaller change counts as this large


def left_over(solver: StepSolver, last: Steps | Stages, method: Integrator | Radau) -> float:
    """Return the error that the last step's true residual would leave, over the change in u.

    A residual passes once it is as small as its own round-off, and a slow mode can hide in that.
    """
    if not solver.round_off.may_show:
        return 0.0
    residual = _residual(solver, last, method)
    if (error := solver.round_off.error_from(residual)) is None:
        return math.inf
    u = last.u if isinstance(last, Stages) else last.solutions.u[-1]
    values, start = solver.on_mesh(u, last.coordinates), solver.start.values
    off, change, size = (
        greatest(solver.system.comm, np.abs(each)) for each in (error, values - start, values)
    )
    return off / (max(change, FINEST_CHANGE * size) or 1.0) + solver.round_off.in_entries


def _residual(solver: StepSolver, last: Steps | Stages, method: Integrator | Radau) -> Array:
    system = solver.system
    if isinstance(last, Stages):
        operands, on_mesh = last.solution.operands[-1], last.solution.mesh_load
        load = last.solution.load[-1] @ system.load_vectors
        on_mesh = None if on_mesh is None else on_mesh[-1]
    else:
        assert isinstance(method, Integrator)
        operands, on_mesh = last.solutions.operands[-1], last.solutions.nonlinear_load
        load = system.load.at(last.intervals.each[-1].at(method.theta))[: system.size]
    if on_mesh is not None:
        load = load + on_mesh[: system.size]
    residual, _ = solver.criterion.residual(load, solver.on_mesh(operands, last.coordinates))
    return residual.copy()
