"""KSP solves, judged by residuals that are formed from the separate matrices."""

import numpy as np
import pytest
from mpi4py import MPI

from app.accel.multigrid import Cycle, Hierarchy, planes_of
from app.base.instant import START
from app.fem import assembly
from app.run.run import start_run
from app.runtime.parallel import dot, greatest
from app.solvers import recipes
from app.solvers.krylov import IN_PROPORTION, Extremes, stiffness
from app.system.matrix import times
from tests.support import box, case, command

PROBLEMS = {
    "square": {"mesh": box(2, 151)},
    "cube": {"mesh": box(3, 15), "equation": {"reaction": "1 + x"}},
    "cubic": {"mesh": box(2, 50, degree=3)},
    "flow": {"mesh": box(2, 150), "equation": {"velocity": [10, "5 * x"]}},
    "graded": {"mesh": box(2, 150), "equation": {"diffusivity": "1 + x * y"}},
    "closed": {"mesh": box(2, 150), "boundary": {"default": {"inflow": 0}}},
}
# Of the mass term: equal, nearly equal, falling by many digits, and rising again.
INERTIA = [1e7, 1e7, 1.00001e7, 1e12, 1e5, 9e4, 3e3, 3e3, 1, 1.01, 1e2, 1e9, 1e4]


def space_of(comm, **sections):
    return start_run(case(time={"steps": 2}, **sections), comm).solver


def combination_of(model, inertia, rest=1):
    return [(inertia if part.inertial else rest, part) for part in model.all_operators]


def reduction_reached(space, combination, reduction):
    model = space.model
    x, y, _ = model.assembler.unknowns.points
    rhs = 1 + np.sin(5 * x) * y
    solution = space.krylov.solve(combination, rhs, reduction)
    residual, fixed = rhs - times(combination, solution), model.constraints.nodes
    assert not solution[fixed].any()
    residual[fixed] = 0
    return (dot(model.comm, residual, residual) / dot(model.comm, rhs, rhs)) ** 0.5


def check_a_sequence(name, comm):
    space = space_of(comm, **PROBLEMS[name])
    for reduction in (1e-2, 1e-8):
        for number, inertia in enumerate(INERTIA):
            combination = combination_of(space.model, inertia, rest=1 + number // 4)
            before = space.krylov.solves
            # Jacobi stops by a weighted norm.
            assert reduction_reached(space, combination, reduction) < 2 * reduction
            assert space.krylov.solves == before + 1  # no sturdier solver had to take over


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_solve_is_for_its_own_combination(name):
    check_a_sequence(name, MPI.COMM_SELF)


@pytest.mark.parametrize("name", ["cubic", "flow"])
def test_so_it_is_without_the_compiled_loops(name, monkeypatch):
    monkeypatch.setattr(assembly, "compiled_loops", lambda _: None)
    check_a_sequence(name, MPI.COMM_SELF)


def test_a_sturdier_solver_takes_over_from_the_cycle(monkeypatch):
    monkeypatch.setitem(recipes._GEOMETRIC, "ksp_max_it", 1)
    space = space_of(MPI.COMM_SELF, **PROBLEMS["square"])
    for inertia in (1e9, 1, 1e9, 1e4):
        assert reduction_reached(space, combination_of(space.model, inertia), 1e-8) < 1e-6


def test_so_it_is_on_three_ranks():
    command(__file__, ranks=3)


def test_a_solve_follows_a_jacobian_that_has_changed():
    space = space_of(MPI.COMM_SELF, mesh=box(2, 150), equation={"source": "-u^3"})
    model = space.model
    for inertia in (1e7, 1e2):
        for level in (1, 1e3, 5):
            model.nonlinear[0].linearise(np.full(model.size, level), START)
            assert reduction_reached(space, combination_of(model, inertia), 1e-8) < 2e-8


def test_an_interrupt_within_the_cycle_reaches_the_caller(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    space = space_of(MPI.COMM_SELF, **PROBLEMS["square"])
    combination = combination_of(space.model, 1)
    with monkeypatch.context() as patch:
        patch.setattr(Cycle, "_descend", interrupt)
        with pytest.raises(KeyboardInterrupt):
            space.krylov.solve(combination, np.ones(space.model.size), 1e-3)
    assert reduction_reached(space, combination, 1e-3) < 1e-3


def test_the_extreme_rates_follow_the_factors():
    equation = {"alpha": [0.9, 0.4], "capacity": ["1 + 9*x", "1 + 9*y"]}
    model = space_of(MPI.COMM_SELF, equation=equation).model
    extremes = Extremes(model.comm)
    for factors in ([1, 1, 1], [5, 5, 2], [5, 5.1, 70], [1, 100, 3], [100, 1, 3]):
        combination = list(zip(factors, model.operators, strict=True))
        measured = stiffness(combination, model.comm, derivatives=2)
        assert extremes.of(combination)[0] == pytest.approx(measured, rel=IN_PROPORTION - 1)


@pytest.mark.parametrize("mesh", [box(2, 41), box(2, 20, degree=3), box(3, 11)])
def test_the_prolongation_keeps_linear_functions(mesh):
    model = space_of(MPI.COMM_SELF, mesh=mesh, boundary={"default": {"inflow": 0}}).model
    unknowns, up = model.assembler.unknowns, Hierarchy(model).prolongations[0]
    dimension, (coarse, fine) = unknowns.mesh.topology.dim, up.createVecs()
    length = unknowns.degree * mesh["divisions"]
    planes = planes_of(length, max(unknowns.degree, 2)) / length
    lattice = planes[np.indices(dimension * [len(planes)]).reshape(dimension, -1)]
    slopes = np.array([2, -3, 5])[:dimension]
    coarse.array[:] = 1 + slopes @ lattice
    up.mult(coarse, fine)
    assert greatest(model.comm, abs(fine.array - 1 - slopes @ unknowns.points[:dimension])) < 1e-12


if __name__ == "__main__":
    for problem in PROBLEMS:
        check_a_sequence(problem, MPI.COMM_WORLD)
