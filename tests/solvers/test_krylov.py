"""KSP solves, judged by residuals that are formed from the separate matrices."""

import numpy as np
import pytest
from mpi4py import MPI

from app.base.errors import GrowthError
from app.base.instant import START
from app.runtime.parallel import dot
from app.solvers.stages.corrections import Coupled
from app.system.matrix import times
from tests.support import box, case, command, start_run


def run_of(comm, **sections):
    return start_run(case(time={"steps": 2}, **sections), comm)


def combination_of(system, inertia, rest=1):
    return [(inertia if part.inertial else rest, part) for part in system.all_operators]


def reduction_reached(run, combination, reduction):
    x, y, _ = run.discretisation.unknowns.points
    rhs = 1 + np.sin(5 * x) * y
    solution = run.solver.krylov.solve(combination, rhs, reduction)
    residual, fixed = rhs - times(combination, solution), run.system.constraints.nodes
    assert not solution[fixed].any()
    residual[fixed] = 0
    return (dot(run.comm, residual, residual) / dot(run.comm, rhs, rhs)) ** 0.5


def test_a_solve_follows_a_jacobian_that_has_changed():
    run = run_of(MPI.COMM_SELF, mesh=box(2, 150), equation={"source": "-u^3"})
    for inertia in (1e7, 1e2):
        for level in (1, 1e3, 5):
            run.system.nonlinear[0].linearise(np.full(run.system.size, level), START)
            assert reduction_reached(run, combination_of(run.system, inertia), 1e-8) < 2e-8


def test_factors_of_another_step_are_renewed_once_they_have_cost_enough_iterations():
    run = run_of(MPI.COMM_SELF, mesh=box(2, 60))
    ksp, iterations = run.solver.krylov._solver("direct"), []
    for inertia in [1] + 20 * [15]:
        assert reduction_reached(run, combination_of(run.system, inertia), 1e-10) < 2e-10
        iterations.append(ksp.getIterationNumber())
    assert iterations[1] > 4
    assert iterations[-1] == 1


def check_a_singular_attempt(comm):
    run = run_of(comm, mesh=box(1, 9))
    system, residual = run.system, np.ones((2, run.system.size))
    correct, slopes = Coupled(system, run.solver.krylov), np.tile(np.eye(2), (2, 1, 1))
    correct.prepare(0 * slopes)
    with pytest.raises(GrowthError):
        correct(residual)
    correct.prepare(slopes)
    found = times(combination_of(system, inertia=1), correct(residual)[0])
    assert np.delete(found, system.constraints.nodes) == pytest.approx(1)


def test_stages_are_solved_again_after_a_singular_attempt_on_one_rank_and_on_two():
    check_a_singular_attempt(MPI.COMM_SELF)
    command(__file__, ranks=2)


if __name__ == "__main__":
    check_a_singular_attempt(MPI.COMM_WORLD)
