"""On the user's own mesh, errors are told truly and poor values are warned of."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import app
from app.driver.outcome import with_error
from benchmarks.known.problems import PROBLEMS
from benchmarks.tolerances import case_for, errors_of


def warnings_of(case, **changes):
    return " ".join(app.simulate(app.make_case(case, changes)).summary["warnings"])


@pytest.mark.parametrize(
    ("name", "poor"), [("memory", False), ("front", True), ("barrier", True), ("corner", True)]
)
def test_the_estimate_is_near_the_true_error(name, poor):
    problem = PROBLEMS[name]()
    result = app.simulate(case_for(problem, 0))
    errors = errors_of(problem, result)
    assert errors.least_ratio > 0.5
    assert errors.estimated.max() < 5 * errors.true.max()
    assert ("Some values are poor" in " ".join(result.summary["warnings"])) == poor


def test_the_estimate_in_space_is_that_of_the_field():
    case = {"equation": {"exact": "t * sin(pi*x)"}, "mesh": {"shape": "interval", "divisions": 8}}
    result = app.simulate(app.make_case(case, {"accuracy.estimate": True}))
    true = result.series["l2_error"][-1] / result.series["l2_norm"][-1]
    assert true < result.summary["space_error_estimate"] < 2 * true


def test_a_field_that_has_decayed_does_not_blur_what_it_released():
    case = {
        "equation": {"alpha": 1, "initial": 1},
        "mesh": {"shape": "interval", "symmetry": "spherical"},
        "boundary": {"xmax": {"value": 0}},
        "time": {"end": 3},
        "output": {"quantities": {"released": "1 - mass / initial_mass"}},
    }
    result = app.simulate(app.make_case(case, {"accuracy.estimate": True}))
    assert abs(result.series["released"][-1] - 1) < result.estimates["released"][-1] < 1e-6


def test_python_makes_no_estimate_unless_asked_and_an_estimate_changes_nothing():
    case = PROBLEMS["slab"]().case
    plain, asked = (
        app.simulate(app.make_case(case, {"accuracy.estimate": e})) for e in ("auto", True)
    )
    assert plain.estimates == {}
    assert plain.summary["space_error_estimate"] is None
    assert list(asked.estimates["time"]) == case["output"]["samples"]
    assert plain.summary["final"] == asked.summary["final"]
    assert plain.summary["ksp_solves"] == asked.summary["ksp_solves"]


def test_a_thin_front_and_its_undershoot_are_warned_of_without_an_estimate():
    warnings = warnings_of(PROBLEMS["front"]().case)
    assert "front is thinner than its cell" in warnings
    assert "u reaches -0.26" in warnings


def test_slow_diffusion_of_a_smooth_start_is_no_front():
    equation = {"alpha": 1, "diffusivity": 1e-10, "initial": "sin(pi*x)"}
    assert not warnings_of({"equation": equation, "mesh": {"shape": "interval"}})


def test_a_jump_is_warned_of_only_inside_cells():
    case = PROBLEMS["wall"]().case
    assert "equation.diffusivity: a step() jumps inside cells" in warnings_of(case)
    assert not warnings_of(case, **{"mesh.divisions": 100})


def test_drawing_from_an_empty_bath_is_warned_of():
    case = {
        "equation": {"alpha": 1, "initial": "step(1 - x)", "diffusivity": 0.01},
        "mesh": {"shape": "interval", "divisions": 2, "size": 2},
        "boundary": {"xmin": {"inflow": 0}, "xmax": {"transfer": 1}},
    }
    assert "has entered from where u is least, through xmax" in warnings_of(case)


def test_values_are_shown_as_far_as_their_errors():
    assert with_error(-6.91875, 0.024) == "-6.92 ± 0.03"
    assert with_error(300.00921, 3e-5) == "300.00921 ± 4e-05"
    assert with_error(9.4031e-8, 2.4e-10) == "9.40e-08 ± 3e-10"
    assert with_error(1.23456789, None) == "1.23457"


@given(st.floats(-1e30, 1e30), st.floats(1e-30, 1e30))
def test_the_shown_error_covers_the_rounding(value, error):
    shown, bound = map(float, with_error(value, error).split(" ± "))
    assert abs(shown - value) + error <= bound * (1 + 1e-6)
