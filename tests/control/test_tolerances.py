"""Chosen steps meet their tolerance, and know their error."""

import math

import numpy as np
import pytest
from scipy.special import hyp1f1

import app
from app.base.instant import Instant
from app.formulas.calculus import caputo
from app.formulas.parser import parse
from tests.one_mode import SQUARE
from tests.support import box, long, series, solve

SWITCH = "step(t - 0.5) * (t - 0.5)^alpha"
PULSE = "exp(-((t - 0.37) / 0.005)^2)"
PROBLEMS = {
    "singular start": ("t^alpha", 0.5, {}),
    "small alpha": ("t^alpha", 0.1, {}),
    "strongly nonlinear": ("10 * t^alpha", 0.3, {"nonlinear": True}),
    "relaxation": ("mittag_leffler(alpha, -20 * t^alpha)", 0.2, {"eigenvalue": 20}),
    "stiff": ("mittag_leffler(alpha, -1e4 * t^alpha)", 0.7, {"eigenvalue": 1e4}),
    "stiff heat": ("exp(-2000 * t)", 1, {"eigenvalue": 2000}),
    "late switch": (SWITCH, 0.1, {}),
    "nonlinear switch": (f"t^alpha + {SWITCH}", 0.6, {"nonlinear": True}),
    "switch off": (f"t^alpha - {SWITCH}", 0.9, {}),
    "pulse": (PULSE, 1, {}),
    "fractional pulse": (PULSE, 0.7, {}),
    "fast growth": ("mittag_leffler(alpha, 4 * t^alpha)", 0.8, {"eigenvalue": -4}),
    "long horizon": ("mittag_leffler(alpha, -20 * t^alpha)", 0.9, {"eigenvalue": 20, "end": 1e6}),
}


def derivative_of_the_pulse(alpha):
    """From the Fourier transform of a Gaussian. At t = 0 this one is 0 to round-off."""
    even, odd = (1 + alpha) / 2, 1 + alpha / 2
    scale = (2 / 0.005) ** alpha / math.sqrt(math.pi)
    a = scale * math.gamma(even) * math.cos(math.pi * alpha / 2)
    b = scale * 2 * math.gamma(odd) * math.sin(math.pi * alpha / 2)

    def rate(t):
        x = (t.time - 0.37) / 0.005
        return a * hyp1f1(even, 0.5, -x * x) - b * x * hyp1f1(odd, 1.5, -x * x)

    return rate


def test_the_quadrature_finds_the_derivative_of_a_pulse():
    instants = list(map(Instant.plain, np.append(np.linspace(0.35, 0.39, 41), [0.1, 0.5, 1])))
    found, known = caputo(parse(PULSE, {}), 0.7, 1.0), derivative_of_the_pulse(0.7)
    assert list(map(found, instants)) == pytest.approx(list(map(known, instants)), abs=1e-9)


def one_mode(name, **time):
    """u = y(t) x (1 − x) lies in the space, so all of the error is from the steps. The reaction
    brings the lowest eigenvalue to that of the single mode."""
    course, alpha, options = PROBLEMS[name]
    equation = {
        "alpha": alpha,
        "exact": f"({course}) * x * (1 - x)",
        "reaction": options.get("eigenvalue", SQUARE) - np.pi**2,
        "kirchhoff": "1 + 15 * s" if options.get("nonlinear") else 1,
    }
    return solve(
        equation=equation, mesh=box(1, 6, degree=2), time={"end": options.get("end", 1)} | time
    )


def true_error(result):
    y = 6 * result.series["integral"]
    return result.summary["errors"]["l2"] / (np.abs(y - y[0]).max() / 30**0.5)


@pytest.mark.parametrize(
    ("rule", "tolerance"),
    [("l2-1sigma", 1e-3), long("l2-1sigma", 1e-5), ("radau", 1e-3), ("radau", 1e-8)],
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_tolerance_is_met_and_the_estimate_is_honest(name, rule, tolerance):
    result = one_mode(name, derivative=rule, tolerance=tolerance)
    error = true_error(result)
    assert error < tolerance
    if name != "fast growth" or rule != "radau":  # whose steps then leave only round-off
        assert error / 3 < result.summary["time_error_estimate"] < 3 * error
    else:
        assert max(error, result.summary["time_error_estimate"]) < 1e-9


@pytest.mark.parametrize("name", ["singular start", "stiff", "fractional pulse"])
def test_the_papers_scheme_gets_steps_that_shrink_slowly_enough_for_it(name):
    steps = np.diff(one_mode(name, derivative="l2-1sigma", tolerance=1e-4).series["time"])
    assert (steps[1:] / steps[:-1]).min() > 4 / 7


@pytest.mark.parametrize("name", ["nonlinear switch", "pulse"])
def test_chosen_steps_need_under_a_fifth_of_a_graded_grid(name):
    chosen = one_mode(name, derivative="l2-1sigma", tolerance=1e-5)
    graded = one_mode(name, grid="graded", steps=5 * chosen.summary["steps"])
    assert true_error(graded) > true_error(chosen)


def test_six_more_digits_take_radau_under_five_times_the_steps():
    few, many = (one_mode("stiff", tolerance=t).summary["radau"]["steps"] for t in (1e-4, 1e-10))
    assert many < 5 * few


@pytest.mark.parametrize(("rule", "most"), [("l2-1sigma", 500), ("radau", 30)])
def test_a_tolerance_out_of_reach_says_why_and_keeps_the_best_pass(rule, most):
    with pytest.raises(app.SolveError, match=r"cannot be reached: it needs.*max_steps"):
        app.simulate(
            app.load_case(
                None,
                {
                    "mesh.divisions": 4,
                    "time": {"derivative": rule, "tolerance": 1e-9, "max_steps": most},
                },
            ),
            output="results",
        )
    assert series()["time"][-1] == 1


@pytest.mark.parametrize("rule", ["l1", "l2-1sigma", "radau"])
@pytest.mark.parametrize("grid", ["graded", "uniform", "two-part"])
def test_given_steps_get_an_estimate_too(grid, rule):
    result = one_mode("singular start", derivative=rule, grid=grid, steps=12, estimate=True)
    ratio = result.summary["time_error_estimate"] / true_error(result)
    assert 0.95 < ratio < (10 if rule == "radau" else 1.05)  # Radau's also counts between the rows
