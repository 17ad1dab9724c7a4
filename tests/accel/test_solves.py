"""KSP solves in which packed sums and the multigrid cycle follow changing factors."""

import pytest
from mpi4py import MPI

from tests.solvers.test_krylov import combination_of, reduction_reached, run_of
from tests.support import box, command

PROBLEMS = {
    "square": {"mesh": box(2, 151)},
    "cube": {"mesh": box(3, 15), "equation": {"reaction": "1 + x"}},
    "cubic": {"mesh": box(2, 50, degree=3)},
    "flow": {"mesh": box(2, 150), "equation": {"velocity": [10, "5 * x"]}},
    "graded": {"mesh": box(2, 150), "equation": {"diffusivity": "1 + x * y"}},
    "closed": {"mesh": box(2, 150), "boundary": {"default": {"inflow": 0}}},
    # These have no lattice of square cells, and so get algebraic levels.
    "notched": {"mesh": {"shape": "l-shape", "divisions": 170}},
    "ball": {"mesh": {"shape": "ball", "divisions": 8, "degree": 2}},
    "coated": {
        "mesh": box(2, 150, layers={"a": 1, "b": 0.3}),
        "equation": {"diffusivity": {"a": 1, "b": 1e-3}},
        "interface": {"a": {"b": {"transfer": 2}}},
        "boundary": {"default": {"inflow": 0}},
    },
    "absorbing": {"mesh": {"shape": "ball", "divisions": 14}, "equation": {"reaction": 1e6}},
    "strip": {"mesh": {"shape": "square", "divisions": [7000, 2], "size": [1, 1e-6]}},
}
# Of the mass term: equal, nearly equal, falling by many digits, and rising again.
INERTIA = [1e7, 1e7, 1.00001e7, 1e12, 1e5, 9e4, 3e3, 3e3, 1, 1.01, 1e2, 1e9, 1e4]


def check_a_sequence(name, comm):
    run = run_of(comm, **PROBLEMS[name])
    for reduction in (1e-2, 1e-8):
        for number, inertia in enumerate(INERTIA):
            combination = combination_of(run.system, inertia, rest=1 + number // 4)
            before = run.ksp_solves
            # Jacobi stops by a weighted norm.
            assert reduction_reached(run, combination, reduction) < 2 * reduction
            assert run.ksp_solves == before + 1  # no sturdier solver had to take over


def check_a_contact_that_comes_late(comm):
    run = run_of(comm, **PROBLEMS["coated"])
    whole = combination_of(run.system, inertia=1)
    apart = [(f, part) for f, part in whole if part.inertial or part.matrix.traits.derivatives]
    assert len(apart) < len(whole)
    for combination in (apart, whole):
        before = run.ksp_solves
        assert reduction_reached(run, combination, 1e-8) < 2e-8
        assert run.ksp_solves == before + 1


def test_the_coarse_levels_take_in_a_contact_that_comes_late():
    check_a_contact_that_comes_late(MPI.COMM_SELF)


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_solve_is_for_its_own_combination(name):
    check_a_sequence(name, MPI.COMM_SELF)


def test_so_it_is_on_three_ranks():
    command(__file__, ranks=3)


if __name__ == "__main__":
    for problem in PROBLEMS:
        check_a_sequence(problem, MPI.COMM_WORLD)
    check_a_contact_that_comes_late(MPI.COMM_WORLD)
