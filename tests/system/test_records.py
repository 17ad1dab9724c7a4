"""Data that do not split as written, and long records."""

import math

import numpy as np
import pytest

import app
from tests.support import (
    assert_same_series,
    box,
    case,
    closed_box,
    closed_box_with_a_table,
    long,
    solve,
)

ORBIT = "exp(-9 * ((x - 0.5 - cos(2*pi*t)/4)^2 + (y - 0.5 - sin(2*pi*t)/4)^2))"
STEPS = {"steps": 400, "grid": "uniform"}


def spot(x, t):
    """On one node of a mesh of 72² squares, and in one step of 400."""
    near = np.maximum(0, 1 - 72 * np.hypot(x[0] - 0.25, x[1] - 0.75))
    return 1e3 * near * (abs(t - 0.6119) < 1e-3)


def test_a_brief_spot_on_one_node_is_not_lost_in_a_source_that_is_split_numerically():
    def run(source):
        sections = {"mesh": box(2, 72), "boundary": {"default": {"inflow": 0}}, "time": STEPS}
        return solve(equation={"alpha": 1, "source": source}, **sections)

    result = run(lambda x, t: np.sin(math.pi * (x[0] - 0.5) * t) + spot(x, t))  # odd about x = ½
    dose = 1e3 * math.pi / 3 / 72**2 / 400
    assert result.summary["method"] == "subspace"
    assert result.series["integral"][-1] == pytest.approx(dose, rel=0.1)


@pytest.mark.parametrize(("x", "y"), [(18, 72), (0, 0), (35, 41)])
@pytest.mark.long
def test_a_brief_spot_in_a_formula_on_a_fine_box_is_not_lost(x, y):
    """It is on one node of a 2 by 1 box, and in one step, far from every candidate time."""
    spot = f"exp(-2e4 * ((x - {x}/36)^2 + (y - {y}/72)^2) - 1e7 * (t - 0.61375)^2)"
    mesh = box(2, 72) | {"size": [2, 1]}
    sections = {"mesh": mesh, "boundary": {"default": {"inflow": 0}}, "time": STEPS}
    both, alone = (
        solve(equation={"alpha": 1, "source": source}, **sections)
        for source in (f"sin(pi * (x - 1) * t) + 1e3 * exp(1e-9 * x * t) * {spot}", f"1e3 * {spot}")
    )
    assert both.summary["method"] == "subspace"
    assert both.series["integral"][-1] == pytest.approx(alone.series["integral"][-1], rel=0.01)


@pytest.mark.parametrize(
    "source",
    [
        long("exp(-((x - 0.5)^2 + (y - 0.5)^2) / (0.01 * t))"),
        long("exp(-((x - 0.4 - t/5)^2 + (y - 0.5)^2) / 0.005^2)"),
        long("exp(-x / t)"),
        "sin(x*t) + exp(9 + x*t - 4e6 * ((x - 0.2044)^2 + (y - 0.2022)^2 + 9 * (t - 0.6115)^2))",
    ],
    ids=["spreading", "moving", "at a wall", "brief and between nodes"],
)
def test_a_source_narrower_than_a_cell_gives_the_same_split_or_not(source):
    sections = {"mesh": box(2, 75), "time": {"steps": 240, "grid": "uniform"}}
    split, whole = (
        solve(equation={"source": source}, solver={"method": method}, **sections).series
        for method in ("auto", "full")
    )
    assert_same_series(split, whole)


@pytest.mark.parametrize(
    ("value", "method"),
    [
        ("sin(y*t + t)", "subspace"),
        (lambda x, t: np.sin(x[1] * t + t), "subspace"),
        ("sin(y*t + t) + exp(-1e7 * (t - 0.6125)^2 - 1e4 * (y - 0.3 - t/3)^2)", "full"),
    ],
)
def test_boundary_values_of_low_rank_take_the_fast_path_until_a_pulse_comes(value, method):
    boundary = {"xmin": {"value": value}, "default": {"inflow": 0}}
    sections = {"equation": {"source": ORBIT}, "boundary": boundary, "time": STEPS}
    fast, full = (solve(solver={"method": each}, **sections) for each in ("auto", "full"))
    assert fast.summary["method"] == method
    assert_same_series(fast.series, full.series)


@pytest.mark.parametrize("alpha", [0.3, 0.8])
def test_a_noisy_record_meets_the_tolerance_with_a_few_steps_for_each_row(alpha):
    knots = np.linspace(0, 1, 301)
    values = np.sin(5 * knots) * (1 + np.random.default_rng(2).normal(0, 0.02, len(knots)))
    times, content, exact = closed_box_with_a_table(alpha, knots, values)
    np.testing.assert_allclose(content, exact, rtol=0, atol=1e-4 * exact.max())
    assert len(times) < 12 * len(knots)


def test_many_doses_meet_the_tolerance_at_a_cost_in_proportion():
    counts = []
    for doses in (6, 18):
        times, content = closed_box(0.7, "step(sin(2*pi*t))", end=doses, tolerance=1e-3)
        switches = np.arange(2 * doses)
        exact = np.maximum(times[:, None] - switches / 2, 0) ** 0.7 @ (-1.0) ** switches
        exact /= math.gamma(1.7)
        np.testing.assert_allclose(content, exact, rtol=0, atol=1e-3 * exact.max())
        counts.append(len(times))
    assert counts[1] < 3.5 * counts[0]


def test_a_run_whose_boundary_values_were_split_numerically_can_be_extended():
    def run(end, **options):
        time = {"end": end, "steps": 250 * end, "grid": "uniform"}
        boundary = {"xmin": {"value": "exp(-30 * (y - t/4)^2)"}, "default": {"inflow": 0}}
        return app.simulate(case(boundary=boundary, mesh=box(2, [2, 30]), time=time), **options)

    assert run(1, output="results").summary["method"] == "subspace"
    assert_same_series(run(4, output="results", resume=True).series, run(4).series)
