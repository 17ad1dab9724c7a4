"""Steps in blocks against the same steps taken one at a time, and against the mesh."""

import numpy as np
import pytest
from mpi4py import MPI

import app
from app.solvers.galerkin import Dense, Diagonal, shares_in_two
from app.solvers.subspace import DIAGONALISE_FROM
from tests.solvers.test_methods import NONLINEAR, ORACLE, greatest_differences
from tests.support import box, case, start_run

ROBIN = {"xmin": {"value": "1 + sin(3*t)"}, "default": {"transfer": 2, "ambient": "t"}}
PROBLEMS = {
    "coefficient of u": {"equation": NONLINEAR | {"source": "50*x"}},
    "linearized": {"equation": NONLINEAR | {"source": 1}, "time": {"scheme": "linearized"}},
    "coefficient of t": {"equation": {"kirchhoff": "2 + cos(5*t)", "initial": 1}},
    "lifts and a transfer": {"equation": {"reaction": "3*x"}, "boundary": ROBIN},
    "three operators": {"equation": NONLINEAR, "boundary": ROBIN},
    "kernel that turns": {"equation": {"source": 1, "memory": "-3*exp(-t) + 0.1*t^(-0.3)"}},
    "memory of a(t)": {"equation": {"source": 1, "memory": 1, "diffusivity": "1 + t*x"}},
    "two orders in a flow": {"equation": {"alpha": [1, 0.4], "velocity": [3, 0], "source": 1}},
}


def series_of(sections, most):
    time = {"steps": 200} | sections.get("time", {})
    sections = sections | {"mesh": box(2, 8), "time": time, "solver": {"tolerance": 1e-11}}
    run = start_run(case(**sections), MPI.COMM_SELF)
    longest = max(map(len, run.blocks(most)))
    return run.series.rows, longest


@pytest.mark.parametrize("name", PROBLEMS)
def test_blocks_give_the_series_of_single_steps(name):
    (blocks, longest), (singles, one) = (series_of(PROBLEMS[name], most) for most in (0, 1))
    assert longest > DIAGONALISE_FROM > one
    assert (np.abs(blocks - singles) <= 1e-8 * np.abs(singles).max(axis=0)).all()


def test_a_pulse_in_one_step_of_a_block_is_solved_to_tolerance():
    """Its shape is new to the basis, and the steps around it pass as they are."""
    pulse = "100 * exp(-200 * ((x - 0.2)^2 + (y - 0.7)^2)) * exp(-((t - 0.55375) / 1e-4)^2)"
    sections = {
        "equation": {"source": f"1 + {pulse}"},
        "mesh": box(2, 16),
        "time": {"steps": 200, "grid": "uniform"},
    }
    differences, run = greatest_differences(sections, {}, ORACLE)
    assert differences.max() < 1e-7
    assert run.series.column("l2_norm").argmax() == 111


def test_iterate_reads_a_callers_function_no_earlier_than_its_step():
    valve = [0.0]
    sections = {"equation": {"source": lambda x, t: valve[0] + 0 * x[0]}, "mesh": box(1, 8)}
    norms = []
    for snapshot in app.iterate(case(**sections, time={"steps": 300, "grid": "uniform"})):
        norms.append(snapshot.values["l2_norm"])
        valve[0] = float(snapshot.step >= 100)
    assert np.flatnonzero(norms)[0] == 101


def test_eigenvectors_solve_what_a_factorisation_does():
    random = np.random.default_rng(3)
    roots, rhs = random.normal(size=(3, 12, 12)), random.normal(size=12)
    projected, slopes = roots @ roots.transpose(0, 2, 1), np.array([5, 2, 0.5])
    shares = shares_in_two(slopes[None, :, None] * [[[1]], [[3]]], inertial=1)
    dense, diagonal = Dense(projected, symmetric=True), Diagonal(projected, 1, shares)
    y = diagonal.solve(slopes[:2] @ diagonal.matrices, diagonal.axes @ rhs) @ diagonal.axes
    assert y == pytest.approx(dense.solve(slopes @ dense.matrices, rhs), rel=1e-8)
    assert shares_in_two(np.array([slopes, [5, 2, 0.6]])[..., None], inertial=1) is None
