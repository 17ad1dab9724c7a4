"""Radau's tableau and its laws in time, against published coefficients and closed forms."""

import math
from itertools import pairwise

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.formulas.parser import parse
from app.problem.kernels import kernels_of
from app.stepping.grids import Interval
from app.stepping.laws import Caputo, Convolution
from app.stepping.radau.laws import stage_law
from app.stepping.radau.tableau import radau


def test_three_stages_have_the_published_coefficients():
    root = math.sqrt(6)
    rule = radau(3)
    assert rule.nodes == pytest.approx([(4 - root) / 10, (4 + root) / 10, 1])
    assert rule.matrix[0] == pytest.approx(
        [(88 - 7 * root) / 360, (296 - 169 * root) / 1800, (-2 + 3 * root) / 225]
    )
    assert rule.matrix[2] == pytest.approx([(16 - root) / 36, (16 + root) / 36, 1 / 9])


@pytest.mark.parametrize("stages", [1, 2, 3, 5, 7, 9])
def test_the_stages_integrate_and_interpolate_polynomials(stages):
    rule, thetas = radau(stages), np.linspace(0, 1, 7)
    assert rule.matrix[-1] @ rule.nodes ** (2 * stages - 2) == pytest.approx(1 / (2 * stages - 1))
    assert rule.interpolation(thetas, False) @ rule.nodes**stages == pytest.approx(
        thetas**stages, abs=1e-12
    )
    lower = 1 + rule.nodes ** (stages - 1)  # it need not start at 0
    assert rule.interpolation(thetas, True) @ lower == pytest.approx(1 + thetas ** (stages - 1))


def at_the_end(law, rule, times, u):
    """L u(t_N), and the most rows that were kept."""
    state, rows = stage_law(law, 1), 0
    for start, stop in pairwise(times):
        instants = Interval(0.0, start, stop, times[-1]).at_each(rule.nodes)
        step = rule, stop - start, instants, np.array([u(start)])
        increments = (u(instants.offset) - u(start))[:, None]
        slopes, known = state.split(*step)
        state.accept(*step, increments)
        rows = max([rows, *(len(memory.rows) for memory in state.memories)])
    return (slopes @ increments + known)[-1, 0], rows


@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.7, 0.99, 1])
@pytest.mark.parametrize("power", [0.5, 1, 2.5])
def test_the_derivative_of_a_power(alpha, power):
    times = np.append(0, np.geomspace(1e-24, 2, 320))
    exact = math.gamma(1 + power) / math.gamma(1 + power - alpha) * 2 ** (power - alpha)
    found, rows = at_the_end(Caputo(alpha), radau(7), times, lambda t: t**power)
    assert found == pytest.approx(exact, rel=1e-9)
    assert rows < 60


@settings(max_examples=15)
@given(alpha=st.floats(0.05, 0.95), logs=st.lists(st.floats(-7, 0), min_size=2, max_size=12))
def test_the_kept_modes_stand_for_all_whatever_the_steps(alpha, logs):
    """The oracle keeps a far longer and denser ladder, and solves with each resolvent."""
    rule, times = radau(3), np.append(0, np.cumsum(10.0 ** np.array(logs)))
    rates = np.exp(np.arange(-40 / alpha, 60, 0.25))
    weights, modes = 0.25 * math.sin(math.pi * alpha) / math.pi * rates**alpha, np.zeros(len(rates))
    for start, length in zip(times, np.diff(times), strict=False):
        increments = np.sin(3 * (start + length * rule.nodes)) - np.sin(3 * start)
        resolvents = np.linalg.inv(np.eye(3) + length * rates[:, None, None] * rule.matrix)
        of_the_past = weights @ (resolvents[:, -1].sum(axis=1) * modes)
        modes = resolvents[:, -1].sum(axis=1) * modes + resolvents[:, -1] @ increments
    own = np.array(mpmath.powm(mpmath.matrix(length * rule.matrix), -alpha).tolist(), complex).real
    found, _ = at_the_end(Caputo(alpha), rule, times, lambda t: np.sin(3 * t))
    assert found == pytest.approx(own[-1] @ increments + of_the_past, abs=1e-9)


def test_the_rows_grow_only_like_the_logarithm_of_the_steps():
    few, many = (
        at_the_end(Caputo(0.5), radau(3), np.linspace(0, 1, n), np.sin)[1] for n in (30, 3000)
    )
    assert many < few + 20


KERNELS = {
    "1": lambda t: 1,
    "2*exp(-3*t)": lambda t: 2 * mpmath.exp(-3 * t),
    "t^(-0.6)": lambda t: t**-0.6,
    "t": lambda t: t,
    "cos(4*t)": lambda t: mpmath.cos(4 * t),
    "exp(-t) / sqrt(t)": lambda t: mpmath.exp(-t) / mpmath.sqrt(t),
}


@pytest.mark.parametrize(("kernel", "b"), KERNELS.items(), ids=KERNELS)
def test_a_convolution(kernel, b):
    exact = mpmath.quad(lambda s: 5 * s**4 * b(s**5) * mpmath.cos(1 - s**5), [0, 1])
    law = Convolution(tuple(kernels_of(parse(kernel, {}), 1)))
    found, _ = at_the_end(law, radau(7), np.linspace(0, 1, 21), np.cos)
    assert found == pytest.approx(float(exact), rel=1e-8)
