import math

import mpmath
import numpy as np
import pytest

from app.base.errors import SolveError
from app.formulas.parser import parse
from app.problem.kernels import kernels_of
from app.stepping.kernels import Exponentials, Fitted, General, Power
from app.stepping.schemes import Linearized
from tests.one_mode import (
    SQUARE,
    OneMode,
    inverse_laplace,
    method,
    observed_order,
    relative_error,
    trajectory,
)
from tests.stepping.test_weights import grid_of


def single_mode_error(alpha, energy, steps, scheme=None):
    """u ∝ t^α, with ‖∇u(1)‖² = energy."""

    def source(now):
        t = now.time
        flux = (1 + energy * t ** (2 * alpha)) * t**alpha - t ** (1 + alpha) / (1 + alpha)
        return math.gamma(1 + alpha) + SQUARE * flux

    solver = OneMode(source=source, kirchhoff=lambda s: 1 + s, weight=energy / SQUARE)
    stepping = method(alpha, scheme, "1")
    return relative_error(
        stepping, solver, grid_of("graded", steps, alpha), lambda t: t.time**alpha
    )


@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.8])
def test_implicit_scheme_is_second_order_when_strongly_nonlinear(alpha):
    errors = [single_mode_error(alpha, energy=10, steps=n) for n in (512, 1024)]
    assert observed_order(errors) == pytest.approx(2, abs=0.1)


def test_linearized_scheme_is_accurate_when_weakly_nonlinear_and_fails_when_strongly():
    assert single_mode_error(0.5, 1 / 45, 256, Linearized()) == pytest.approx(4.6e-5, rel=0.02)
    assert single_mode_error(0.5, 10, 256, Linearized()) > 1


@pytest.mark.parametrize(
    ("formula", "transform", "kinds"),
    [
        ("1", lambda p: 1 / p, [Exponentials]),
        ("2*exp(-3*t) - exp(-t/2)", lambda p: 2 / (p + 3) - 1 / (p + 0.5), [Exponentials]),
        ("-0.5*t^(-0.7)", lambda p: -0.5 * mpmath.gamma(0.3) * p**-0.3, [Power]),
        ("0.3*(t + 1)", lambda p: 0.3 / p**2 + 0.3 / p, [Power, Exponentials]),
        ("exp(-t)*cos(2*t)", lambda p: (p + 1) / ((p + 1) ** 2 + 4), [General]),
        ("-exp(-t)/sqrt(t)", lambda p: -mpmath.sqrt(mpmath.pi / (p + 1)), [Fitted]),
    ],
)
def test_every_kind_of_kernel_has_order_two(formula, transform, kinds):
    kernels, alpha = list(kernels_of(parse(formula, {}), 1)), 0.6
    assert [type(kernel) for kernel in kernels] == kinds

    def solution(p):
        return p ** (alpha - 1) / (p**alpha + 3 * (1 - transform(p)))

    exact, errors = [inverse_laplace(solution, (k / 4) ** (2 / alpha)) for k in (1, 2, 3, 4)], []
    for n in (400, 800):
        grid = grid_of("graded", n, alpha)
        _, values = trajectory(method(alpha, memory=formula), OneMode(3, start=1), grid)
        errors.append(np.abs(values[n // 4 - 1 :: n // 4] - exact).max())
    assert observed_order(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("alpha", [0.5, 0.9, 1])
@pytest.mark.parametrize("formula", ["-1000", "-10*exp(-t)", "-30*t^(-0.5)", "-100/(1 + t)"])
def test_a_negative_kernel_feeds_no_saw_tooth(formula, alpha):
    stepping = method(alpha, memory=formula)
    _, values = trajectory(stepping, OneMode(1e6, start=1), grid_of("uniform", 60, alpha))
    assert np.abs(values).max() <= 1


@pytest.mark.parametrize("coefficient", [np.exp, lambda s: 1 + s**3, lambda s: 0.5 + 1 / (1 + s)])
def test_the_coefficient_is_that_of_the_midpoint(coefficient):
    solver, theta = OneMode(start=0, source="5000", kirchhoff=coefficient), 0.75
    _, (u,) = trajectory(method(0.5), solver, grid_of("uniform", 1, 0.5))
    c = theta**0.5 / math.gamma(1.5)
    v = theta * u
    assert c * u + coefficient(SQUARE * v * v / 4) * SQUARE * v == pytest.approx(5000, rel=1e-9)


MIXES = [{1: 1, 0.8: 1}, {1: 1, 0.2: 5}, {0.7: 1, 0.3: 0.5}, {1: 1, 0.6: 2, 0.4: 1}]


@pytest.mark.parametrize("l1", [False, True])
@pytest.mark.parametrize("orders", MIXES, ids=str)
def test_several_orders_keep_the_order_of_the_rule(orders, l1):
    def transform(p):
        inertia = sum(capacity * p**order for order, capacity in orders.items())
        return inertia / p / (inertia + 3)

    exact, greatest = inverse_laplace(transform, 1), max(orders)
    grids = [grid_of("graded", n, greatest) for n in (800, 1600)]
    ends = [trajectory(method(orders, l1=l1), OneMode(3, start=1), grid)[1][-1] for grid in grids]
    expected = 2 - greatest if l1 else 2
    assert observed_order(np.abs(np.subtract(ends, exact))) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("eigenvalue", [1, 1e4, 1e9])
@pytest.mark.parametrize("orders", [*MIXES, {1: 0, 0.2: 1}, {1: 1, 0.2: 0}], ids=str)
def test_several_orders_are_stable_also_where_only_one_of_them_acts(orders, eigenvalue):
    _, values = trajectory(method(orders), OneMode(eigenvalue, start=1), grid_of("uniform", 80, 1))
    assert np.abs(values).max() <= 1


def test_a_step_that_the_memory_outweighs_is_too_long():
    stepping = method(0.5, memory="100")
    with pytest.raises(SolveError, match=r"In step 1, at t = 0.5: the step is too long"):
        trajectory(stepping, OneMode(start=1), grid_of("uniform", 2, 0.5))
