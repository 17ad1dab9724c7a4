"""Chosen steps, on one mode with a known answer."""

import math

import numpy as np
import pytest
from scipy.special import hyp1f1

from app.base.instant import START, Instant
from app.control.richardson import Controller
from app.control.timeline import Features
from app.formulas import events
from app.formulas.calculus import caputo
from app.formulas.evaluate import at_instant, at_times, number
from app.formulas.parser import parse
from tests.one_mode import SQUARE, OneMode, method, relative_error
from tests.stepping.test_weights import grid_of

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


@pytest.fixture(autouse=True)
def quiet_numpy():
    with np.errstate(all="ignore"):
        yield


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


def manufactured(text, alpha, eigenvalue=SQUARE, end=1.0, nonlinear=False):
    expr = parse(text, {"alpha": lambda: number(alpha)})
    y, rate = at_instant(expr), caputo(expr, alpha, end)
    if text == PULSE and alpha < 1:  # the quadrature would cost ten times as much as the steps
        rate = derivative_of_the_pulse(alpha)
    if SWITCH in text:  # D^α (t − s)^α = Γ(1 + α), from s on
        levels = text.replace(SWITCH, "step(t - 0.5)").replace("t^alpha", "1")
        rate = at_instant(math.gamma(1 + alpha) * parse(levels, {}))

    def coefficient(s):
        return 1 + s * nonlinear

    def source(t):
        if text.startswith("mittag_leffler"):  # it is the mode's own relaxation
            return 0.0
        value = y(t)
        return rate(t) + coefficient(eigenvalue * value**2 / 4) * eigenvalue * value

    times = events.sample_times([expr], end)
    marks = events.landmarks(times, at_times(expr, times), 1e-5).tolist()
    features = Features(
        [0, *events.breakpoints([expr], end), end], marks, abs(eigenvalue), alpha, alpha
    )
    return OneMode(eigenvalue, y(START), source, coefficient), y, features


def planned(name, tolerance, max_steps=200_000):
    text, alpha, options = PROBLEMS[name]
    solver, y, features = manufactured(text, alpha, **options)
    plan = Controller(*method(alpha), solver, noise=0).plan(features, tolerance, max_steps)
    return plan, lambda grid: relative_error(method(alpha), solver, grid, y)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_tolerance_is_met_and_the_estimate_is_honest(name, tolerance):
    plan, error_on = planned(name, tolerance)
    error = error_on(plan.grid)
    assert plan.failure is None
    assert error < tolerance
    assert error / 3 < plan.estimate < 3 * error
    for segment in plan.grid.segments:
        steps = np.diff(segment.offsets)
        assert (steps[1:] / steps[:-1]).min() > 4 / 7


@pytest.mark.parametrize("name", ["nonlinear switch", "pulse"])
def test_chosen_steps_need_under_a_fifth_of_a_graded_grid(name):
    plan, error_on = planned(name, 1e-5)
    assert error_on(grid_of("graded", 5 * len(plan.grid), PROBLEMS[name][1])) > error_on(plan.grid)


def test_a_tolerance_out_of_reach_says_why_and_keeps_the_best_pass():
    plan, error_on = planned("singular start", 1e-13, max_steps=5000)
    assert "cannot be reached: it needs about" in str(plan.failure)
    assert error_on(plan.grid) == pytest.approx(plan.estimate, rel=0.5)


def test_fixed_steps_get_an_estimate_too():
    solver, y, _ = manufactured("t^alpha", 0.4)
    for kind in ("graded", "uniform", "two-part"):
        grid = grid_of(kind, 100, 0.4)
        estimate = Controller(*method(0.4), solver, noise=0).estimate(grid, 1e-4)
        assert 0.5 < estimate / relative_error(method(0.4), solver, grid, y) < 2
