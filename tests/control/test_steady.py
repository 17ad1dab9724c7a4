"""Steady states against closed forms, and what is said where there is none, or several."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import app
from tests.support import box, case, command, series, solve, summary, vtk_frames

STEADY = {"end": "steady"}
CLOSED = {"default": {"inflow": 0}}
MIDDLE = {"probes": {"m": 0.5}}


def steady(equation, **sections):
    defaults = {"mesh": box(1, 32, degree=3), "time": STEADY, "output": MIDDLE}
    return solve(equation=equation, **defaults | sections)


@pytest.mark.parametrize("end", ["steady", math.inf, "inf"])
def test_it_is_one_row_whose_time_is_infinite(end):
    problem = case(equation={"source": 8}, mesh=box(1, 4), time={"end": end}, output=MIDDLE)
    result, (snapshot,) = app.simulate(problem, output="results"), app.iterate(problem)
    for table in (result.series, series()):
        assert (table["time"].tolist(), table["step"].tolist()) == ([math.inf], [0])
        assert (table["probe_m"][0], table["inflow_xmin"][0]) == pytest.approx((1, -4))
        assert np.isnan(table["amount_xmin"][0])
    assert (snapshot.time, snapshot.values["probe_m"]) == (math.inf, pytest.approx(1))
    ((_, frame),) = vtk_frames()
    assert frame["u"].max() == pytest.approx(1)
    assert (result.summary["warnings"], result.summary["steps"]) == ([], 0)
    assert app.load_case("results/case.toml").time.is_steady


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_kirchhoffs_coefficient(method):
    """u = c x (1 − x) has s = c²/3, so 2c (1 + c²/3) = f."""
    found = steady({"kirchhoff": "1 + s", "source": 2 * 30 * 301}, solver={"method": method})
    assert found.series["probe_m"][0] == pytest.approx(30 / 4, rel=1e-7)
    assert found.summary["warnings"] == []


def test_a_diffusivity_that_grows_steeply_with_u():
    boundary = {"xmin": {"value": 1}, "xmax": {"value": 0}}
    found = steady({"diffusivity": "exp(5*u)"}, boundary=boundary, accuracy={"tolerance": 1e-5})
    assert found.series["inflow_xmin"][0] == pytest.approx(math.expm1(5) / 5, rel=1e-5)
    assert found.series["probe_m"][0] == pytest.approx(
        math.log((math.exp(5) + 1) / 2) / 5, rel=1e-5
    )
    assert found.summary["accuracy"]["met"]
    assert found.estimates["time"].tolist() == [math.inf]


def test_bratus_problem_has_a_steady_state_only_below_its_fold():
    theta = brentq(lambda x: x - math.sqrt(2 * 3.4) * math.cosh(x / 4), 0, 4.7)
    found = steady({"source": "3.4 * exp(u)"})
    assert found.series["probe_m"][0] == pytest.approx(2 * math.log(math.cosh(theta / 4)), rel=1e-6)
    with pytest.raises(app.SolveError, match="No steady state"):
        steady({"source": "3.6 * exp(u)"})


def test_data_and_a_memory_count_with_their_limits():
    found = steady({"source": "8 * (1 - exp(-t))", "memory": "-2 * exp(-2*t)", "alpha": 0.1})
    assert found.series["probe_m"][0] == pytest.approx(0.5)


def test_a_source_that_starts_from_almost_nothing_does_not_pass_for_growth():
    result = steady({"source": "8/(1 + exp(100 - t))"})
    assert result.series["probe_m"][0] == pytest.approx(1)


def test_a_thin_wall_that_radiation_holds_but_weakly():
    sides = {"xmin": {"inflow": 10}, "xmax": {"inflow": "5.67e-8*(300^4 - u^4)"}}
    wall = {"mesh": box(1, 256, size=1e-4), "boundary": sides, "output": {"probes": {"m": 1e-4}}}
    result = steady({"initial": 300, "diffusivity": 400, "capacity": 4e6}, **wall)
    assert result.series["probe_m"][0] == pytest.approx((300**4 + 10 / 5.67e-8) ** 0.25, rel=1e-5)


@pytest.mark.parametrize(("dimension", "initial"), [(1, 0), (1, 1), (2, 0), (2, 1)])
def test_a_sink_that_vanishes_with_its_slope(dimension, initial):
    equation = {"source": "-u^3", "initial": initial}
    result = steady(equation, mesh=box(dimension, 8), boundary=CLOSED, output={})
    assert abs(result.series["mass"][0]) < 1e-4


def test_radiation_holds_a_body_without_any_given_value():
    boundary = {"xmin": {"inflow": 500}, "xmax": {"inflow": "5.67e-8 * (300^4 - u^4)"}}
    found = steady({"diffusivity": 50, "initial": 300, "capacity": 4e6}, boundary=boundary)
    assert found.series["probe_m"][0] == pytest.approx((300**4 + 500 / 5.67e-8) ** 0.25 + 5)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"equation": {"source": 1}, "boundary": CLOSED}, "no steady state.*add up to 1"),
        ({"equation": {"source": "x - 0.5"}, "boundary": CLOSED}, "no single steady state"),
        ({"equation": {"source": "1 + u^2"}, "boundary": CLOSED}, "No steady state"),
        ({"equation": {"source": "0.01/(1 + u^2)"}, "boundary": CLOSED}, "No steady state"),
        ({"equation": {"source": "-u*step(1 - t)"}, "boundary": CLOSED}, "one for each mass"),
        ({"equation": {}, "boundary": {"default": {"transfer": "exp(-t)"}}}, "one for each mass"),
        ({"equation": {"source": 1, "reaction": -20}}, "No steady state"),
        ({"equation": {"source": "sin(t)"}}, "No steady state"),
        ({"equation": {"source": 1, "memory": "2*exp(-t)"}}, "No steady state"),
        ({"equation": {"source": "t"}}, "No steady state"),
        ({"equation": {"source": 1, "memory": "cos(t)"}}, "equation.memory"),
    ],
)
def test_where_there_is_none_it_says_so(sections, message):
    with pytest.raises(app.Error, match=message):
        steady(**sections)


@pytest.mark.parametrize(
    ("source", "initial", "value"), [("u - u^3", -0.1, -1), ("u * (1 - u)", 0, 0)]
)
def test_where_there_are_several_it_gives_that_of_the_initial_value(source, initial, value):
    found = steady({"source": source, "initial": initial}, boundary=CLOSED)
    assert found.series["probe_m"][0] == pytest.approx(value)
    assert "no single steady state" in found.summary["warnings"][0]


def test_keys_for_times_are_named_as_unused():
    found = steady({"source": 1}, time=STEADY | {"steps": 9}, output={"samples": [0.5]})
    assert found.summary["warnings"] == [
        "The steady state has no times, so it does not use time.steps, output.samples."
    ]


def test_a_sweep_and_a_convergence_study():
    sections = {
        "equation": {"source": "8 * f * sin(pi*x)"},
        "parameters": {"f": 1},
        "output": MIDDLE,
    }
    problem = case(mesh=box(1, 8), time=STEADY, **sections)
    swept = app.run_sweep(app.make_case(problem, {"sweep": {"f": [1, 2]}}), output="sweep")
    assert Path("sweep/sweep.png").exists()
    assert swept.table["probe_m"] == pytest.approx([8 / math.pi**2, 16 / math.pi**2], rel=1e-4)
    (study,) = app.run_convergence(problem, "space", 3).studies
    assert study.orders("l2_final")[-1] == pytest.approx(2, abs=0.1)
    with pytest.raises(app.InputError, match="no steps to refine"):
        app.run_convergence(problem, "time")


def test_three_ranks_find_it_and_it_is_drawn():
    problem = case(
        equation={"source": "10 - u^3"}, time=STEADY, output={"probes": {"m": [0.5, 0.5]}}
    )
    wanted = app.simulate(problem, output="one").series["probe_m"]
    done = command("solve", "one/case.toml", "--output", "results", ranks=3)
    assert "the steady state, in" in done.stdout
    assert series()["probe_m"] == pytest.approx(wanted)
    assert summary()["final_errors"]["probe_m"] > 0
    drawn = command("plot", "results").stdout.splitlines()
    assert drawn == ["results/field.png (the frame at steady state)"]
