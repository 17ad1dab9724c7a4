"""Observed orders of the whole solver, in one, two and three dimensions."""

import math
from itertools import chain

import numpy as np
import pytest
from mpi4py import MPI

import app
from app.stepping.grids import Intervals
from app.stepping.laws import Caputo
from tests.one_mode import observed_order
from tests.support import AXES, box, case, long_after, mode, solve, start_run

PAPER = {"kirchhoff": "1 + s", "memory": 1}


def orders(refine, levels=2, **sections):
    """In L² and of the gradient, for the greatest errors."""
    found = app.run_convergence(case(**sections), refine, levels).studies[0]
    return [observed_order(found.errors(name)) for name in ("l2_greatest", "h1_greatest")]


def time_order(dimension, equation, **time):
    return orders("time", mesh=box(dimension, 4), equation=equation, time=time)[0]


@pytest.mark.parametrize("dimension", long_after(1, [1, 2, 3]))
@pytest.mark.parametrize("alpha", [0.1, 0.4, 0.8, 1])
@pytest.mark.parametrize("grid", ["graded", "resolved", "two-part"])
def test_order_two_in_time(grid, alpha, dimension):
    equation = PAPER | {"alpha": alpha, "exact": f"(t^alpha + t^3/4) * {mode(dimension)}"}
    steps = 256 if alpha == 0.1 else 64
    assert time_order(dimension, equation, grid=grid, steps=steps) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("alpha", [0.1, 0.4, 0.8, 1])
def test_a_uniform_grid_has_order_alpha_when_diffusion_is_weak(alpha, dimension):
    equation = {"alpha": alpha, "diffusivity": 1e-3, "source": f"cos(t) * {mode(dimension)}"}
    expected = 2 if alpha == 1 else alpha
    assert time_order(dimension, equation, grid="uniform", steps=32) == pytest.approx(
        expected, abs=0.05
    )


@pytest.mark.parametrize(("dimension", "alpha"), [(1, 0.4), (2, 0.6), (3, 0.8)])
def test_l1_has_order_two_minus_alpha(dimension, alpha):
    equation = {"alpha": alpha, "exact": f"(t^alpha + t^2) * {mode(dimension)}"}
    order = time_order(dimension, equation, derivative="l1", grid="graded", steps=128)
    assert order == pytest.approx(2 - alpha, abs=0.1)


@pytest.mark.parametrize(("scheme", "scale"), [("implicit", 20), ("linearized", 1)])
def test_the_papers_example_has_order_two(scheme, scale):
    equation = PAPER | {"exact": f"{scale} * t^alpha * x*(1-x) * y*(1-y)"}
    order = time_order(2, equation, scheme=scheme, grid="graded", steps=64)
    assert order == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("dimension", long_after(2, [1, 2, 3]))
def test_orders_in_space(dimension, degree):
    """u is linear in t, which the scheme follows exactly under a positive kernel."""
    shape = "exp(" + " + ".join(f"{x}/2" for x in AXES[dimension]) + ")"
    equation = {"exact": f"(1 + t) * {shape}", "diffusivity": "1 + x", "reaction": 2, "memory": 1}
    mesh = box(dimension, 3 if dimension == 3 else 6, degree=degree)
    found = orders("space", mesh=mesh, equation=equation, time={"steps": 4})
    assert found == pytest.approx([degree + 1, degree], abs=0.15)


def test_successive_levels_show_the_orders_without_an_exact_solution():
    equation = PAPER | {"initial": mode(2)}
    assert orders("both", 3, equation=equation) == pytest.approx([2, 1], abs=0.15)


@pytest.mark.parametrize("coefficient", ["1 + integral^2", "2 + l2_norm + sin(t)", "1 + s"])
def test_derived_sources_hold_for_any_coefficient_and_course(coefficient):
    exact = "mittag_leffler(0.8, -t^0.8) * sin(pi*x) + log(2 + t) * x^2"
    equation = {"kirchhoff": coefficient, "memory": "exp(-t)", "exact": exact, "capacity": "1 + x"}
    found = solve(equation=equation, mesh=box(1, 32, degree=3), time={"tolerance": 1e-6})
    assert found.summary["errors"]["l2"] < 2e-6


@pytest.mark.parametrize(
    ("course", "memory"),
    [("1 - exp(-t)", 1), ("t * log(1 + t)", 0), ("t^2 * log(t)", 0), ("exp(t)", "-step(0.3 - t)")],
)
def test_derived_sources_survive_round_off_at_the_start_and_a_kernel_that_jumps(course, memory):
    equation = {"exact": f"({course}) * x^2", "memory": memory}
    found = solve(equation=equation, mesh=box(1, 2, degree=2), time={"steps": 400})
    assert found.summary["errors"]["l2"] < 1e-4


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_papers_weighted_norm_stays_bounded(dimension):
    def greatest(level):
        equation = PAPER | {"initial": mode(dimension), "source": 1}
        sections = {
            "mesh": box(dimension, 4 << level),
            "time": {"steps": 16 << level, "grid": "graded"},
        }
        run = start_run(case(equation=equation, **sections), MPI.COMM_SELF)
        weights, norms = Caputo(0.5).begin(run.method, np.zeros(1)), []
        for step in chain.from_iterable(run.blocks()):
            ((c,),), _ = weights.split(Intervals([step.interval]), None)
            weights.accept(Intervals([step.interval]), None, np.zeros((1, 1)))
            l2, gradient = run.series.rows[step.number, 2:4]
            norms.append(l2 + gradient / math.sqrt(c))
        return max(norms)

    start = 2 ** (-dimension / 2) * (1 + math.pi * math.sqrt(dimension) / 4)
    assert max(greatest(level) for level in range(3)) < start
