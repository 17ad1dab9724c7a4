"""The multigrid cycle, with and without its compiled loops."""

from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

from app.accel import multigrid
from app.accel.levels import Lattice, algebraic_levels, geometric_levels, planes_of
from app.accel.multigrid import Cycle
from app.runtime.parallel import greatest
from app.solvers import recipes
from tests.accel.test_solves import PROBLEMS, check_a_sequence
from tests.solvers.test_krylov import combination_of, reduction_reached, run_of
from tests.support import box


@pytest.mark.parametrize("name", ["cubic", "flow"])
def test_the_cycle_works_without_the_compiled_loops(name, monkeypatch):
    monkeypatch.setattr("app.accel.assembly.loops_beside", lambda *_: None)
    check_a_sequence(name, MPI.COMM_SELF)


def test_a_sturdier_solver_takes_over_from_the_cycle(monkeypatch):
    monkeypatch.setitem(recipes._CYCLE, "ksp_max_it", 1)
    run = run_of(MPI.COMM_SELF, **PROBLEMS["square"])
    for inertia in (1e9, 1, 1e9, 1e4):
        assert reduction_reached(run, combination_of(run.system, inertia), 1e-8) < 1e-6


def test_an_interrupt_within_the_cycle_reaches_the_caller(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    run = run_of(MPI.COMM_SELF, **PROBLEMS["square"])
    combination = combination_of(run.system, 1)
    with monkeypatch.context() as patch:
        patch.setattr(Cycle, "_descend", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run.solver.krylov.solve(combination, np.ones(run.system.size), 1e-3)
    assert reduction_reached(run, combination, 1e-3) < 1e-3


@pytest.mark.parametrize("mesh", [box(2, 41), box(2, 20, degree=3), box(3, 11)])
def test_the_prolongation_keeps_linear_functions(mesh):
    unknowns = run_of(MPI.COMM_SELF, mesh=mesh).discretisation.unknowns
    dimension, length = unknowns.mesh.topology.dim, unknowns.degree * mesh["divisions"]
    places = np.rint(length * unknowns.points[:dimension]).astype(int)
    nodes = Lattice(places, np.full(dimension, length), unknowns.degree)
    up = next(geometric_levels(unknowns.comm, nodes, fixed=np.zeros(0, int))).prolongation
    coarse, fine = up.createVecs()
    planes = planes_of(length, max(unknowns.degree, 2)) / length
    lattice = planes[np.indices(dimension * [len(planes)]).reshape(dimension, -1)]
    slopes = np.array([2, -3, 5])[:dimension]
    coarse.array[:] = 1 + slopes @ lattice
    up.mult(coarse, fine)
    assert (
        greatest(unknowns.comm, abs(fine.array - 1 - slopes @ unknowns.points[:dimension])) < 1e-12
    )


def test_algebraic_levels_are_found_again_only_when_the_materials_have_drifted_apart():
    run = run_of(
        MPI.COMM_SELF,
        mesh=box(2, 150, layers={"a": 1, "b": 1}),
        equation={"diffusivity": {"a": 1, "b": "1 + t"}},
    )
    (mass, first, second), before = run.system.operators, run.ksp_solves
    with mock.patch.object(multigrid, "algebraic_levels", wraps=algebraic_levels) as found:
        for inertia, share, count in ((1, 1, 1), (1e2, 3, 1), (1, 1e6, 2), (10, 2e6, 2)):
            combination = [(inertia, mass), (1, first), (share, second)]
            assert reduction_reached(run, combination, 1e-6) < 2e-6
            assert found.call_count == count
    assert run.ksp_solves == before + 4  # no sturdier solver had to take over
