"""Guesses of the coming step: exact for polynomials, and never taken on trust."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from app.stepping.coefficient import Forecast
from app.stepping.grids import Interval
from app.stepping.predictor import Predictor
from tests.mixes import CLOSED
from tests.support import box, solve

THETA = 0.65


def last_guess(times, u, load):
    predictor, intervals = Predictor(THETA), [Interval(0, *pair, 99) for pair in pairwise(times)]
    for interval in intervals[:-1]:
        delta = u(interval.stop) - u(interval.start)
        predictor.accept(interval, np.array([delta]), np.array([load(interval.at(THETA).time)]))
    return predictor.guess(intervals[-1])


def test_uneven_steps_predict_a_quartic_but_not_the_nonlinear_terms():
    times, u = 1.2 ** np.arange(10), np.polynomial.Polynomial([1, -2, 3, 1, -1])
    guess = last_guess(times, u, u)
    assert guess.delta == pytest.approx([u(times[-1]) - u(times[-2])], rel=1e-10)
    assert guess.nonlinear_load is None


def test_even_steps_predict_quintics():
    times, quintic = 1 + np.arange(12) / 4, np.polynomial.Polynomial([1, -2, 3, 1, -1, 2])
    guess = last_guess(times, quintic, lambda t: quintic(1 - t))
    assert guess.delta == pytest.approx([quintic(times[-1]) - quintic(times[-2])], rel=1e-10)
    assert guess.nonlinear_load == pytest.approx([quintic(1 - times[-2] - THETA / 4)], rel=1e-10)


def test_a_pulse_of_one_step_in_a_nonlinear_term_is_not_predicted_away():
    def rate(t):
        return 1 + 20 * np.exp(-(((t - 0.701) / 2e-4) ** 2))

    result = solve(
        equation={"alpha": 1, "source": lambda x, t, u: rate(t) * np.cos(u), "initial": 0},
        mesh=box(1, 2),
        boundary={"default": CLOSED},
        time={"end": 1, "steps": 500, "grid": "uniform"},
    )
    # The scheme sees the pulse at the middle of one step, and holds it for all of that step.
    plain = solve_ivp(lambda t, u: np.cos(u), (0, 1 + 20 / 500), [0], rtol=1e-10, atol=1e-12)
    assert result.series["integral"][-1] == pytest.approx(plain.y[0, -1], rel=1e-4)


def test_the_forecast_of_the_coefficient_is_exact_for_a_quartic():
    kappas = (1 + np.arange(8) / 100) ** 4
    forecast = Forecast(kappas[0], 0.0)
    assert list(map(forecast.after, kappas[1:-1]))[-1] == pytest.approx(kappas[-1], rel=1e-13)


def test_the_forecast_does_not_magnify_a_jump():
    forecast = Forecast(1.0, 0.0)
    assert max(map(forecast.after, [1.0] * 5 + [2.0] * 5)) <= 3
