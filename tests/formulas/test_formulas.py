import gc
import math
import weakref
from pathlib import Path

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.base.errors import InputError
from app.base.instant import Instant
from app.formulas import special
from app.formulas.bounds import bounds, enclose
from app.formulas.calculus import caputo, convolution
from app.formulas.evaluate import at_points, number
from app.formulas.events import breakpoints
from app.formulas.parser import FUNCTIONS, parse
from app.formulas.separate import separate
from app.formulas.symbols import SPACE

X, Y, Z, T = 0.3, 0.6, 0.8, 0.7
SCOPE = {"alpha": lambda: number(0.5), "gamma": lambda: number(2), "lambda": lambda: number(3)}


def at(time):
    return Instant.within(0.0, time, math.inf)


def value(expr):
    return at_points(expr, np.array([[X], [Y], [Z]]), at(T))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2**-1", -(X**2) + 0.5),
        ("2^3^2 / 4 / 2", 64),
        ("t^α · sin(π×x) − ln(y)", T**0.5 * math.sin(math.pi * X) - math.log(Y)),
        ("SIN(PI*X) * Exp(-T)", math.sin(math.pi * X) * math.exp(-T)),
        ("x² + y⁻¹ + 1e−3", X**2 + 1 / Y + 1e-3),
        ("gamma * gamma(1 + alpha) + λ + Γ(3)", 2 * math.gamma(1.5) + 5),
        ("max(x, y, 0.1) - min(x, t) + abs(x - 1) + erf(z)", Y - X + 0.7 + math.erf(Z)),
        ("step(0) + step(x) + step(t - 1) * sqrt(t - 1)", 1),
        ("e^[x + .5]", math.exp(X + 0.5)),
    ],
)
def test_formulas_mean_what_they_say(text, expected):
    assert value(parse(text, SCOPE)) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("power", ["exp", "e^"])
def test_a_steep_exponential_does_not_overflow(power):
    expr = parse(f"{power}(-(t - 0.699) / 1e-4) * {power}((x - 0.301) / 1e-4)", {})
    assert value(expr) == pytest.approx(math.exp(-20), rel=1e-10)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("2x", r'"2\*x"'),
        ("x(1 - x)", r'"x\*\(...\)"'),
        ("0,5", "point"),
        ("max(x, 0,5)", "decimal comma"),
        ("sinn(x)", '"sin"'),
        ("x < 1", "step"),
        ("mittag_leffler(0,5, x)", "with a point"),
        ("t / T", "both"),
        ("1 / (x - x)", "zero"),
        ("9^9^9^9", "limit"),
        ("((x + x)^1000)^1000", "too large"),
        ("(" * 100 + "x" + ")" * 100, "nested"),
        ("x+" * 6000 + "1", "characters"),
        ("__import__('os').system('touch owned')", "no meaning"),
    ],
)
def test_doubtful_formulas_are_refused_with_advice(text, advice):
    with pytest.raises(InputError, match=advice):
        parse(text, SCOPE)
    assert not Path("owned").exists()


leaves = st.sampled_from(["x", "t", "y", "0", "1", "2", "0.5", "1e300", "1e-300", "999", "pi"])
trees = st.recursive(
    leaves,
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("-{}".format, inner)
        | st.builds("{}({})".format, st.sampled_from(sorted(FUNCTIONS)), inner)
        | st.builds(
            "{}({}, {})".format, st.sampled_from(["min", "atan2", "mittag_leffler"]), inner, inner
        )
    ),
    max_leaves=12,
)


@settings(max_examples=2500)
@given(trees | st.text(max_size=30) | st.text("xt12e.+-*/^(), πα²", max_size=20))
def test_any_text_gives_a_value_or_our_own_error(text):
    try:
        expr = parse(text, SCOPE)
    except InputError as error:
        assert str(error)  # noqa: PT017
    else:
        if {str(symbol) for symbol in expr.free_symbols} <= set("xyzt"):
            assert isinstance(value(expr), float)


@pytest.mark.parametrize(
    ("text", "count"),
    [("exp(-t)*x + t*x + y", 2), ("exp(x - 2*t)", 1), ("sin(3*x - t)", 2), ("(x + t)^2 * y", 3)],
)
def test_data_that_split_are_found(text, count):
    terms, rest = separate(expr := parse(text, {}))
    assert (len(terms), rest) == (count, 0)
    assert value(sum(g * phi for g, phi in terms)) == pytest.approx(value(expr))


@pytest.mark.parametrize(
    "text",
    [
        "max(0, 0.01 - (x - 0.3)^2 - (y - t)^2)",
        "step(x - t) * sqrt(x - t) - cos(9*x*t)",
        "abs(x - t) * mittag_leffler(0.5, -y*t) / (1 + x^t)",
    ],
)
def test_bounds_hold_at_every_point(text):
    expr, times = parse(text, {}), np.linspace(0.1, 1.3, 7)
    points = np.random.default_rng(0).uniform(0, 1, (3, 2000))
    lows, highs = bounds(expr, np.array([[0, 0, 0], [1.0, 1, 1]]), times)
    for time, low, high in zip(times, lows, highs, strict=True):
        values = at_points(expr, points, at(time))
        assert low <= values.min() <= values.max() <= high < 3


@pytest.mark.parametrize(
    "text",
    [
        "sin(9*x - y) * cos(7*x*y) + tan(x - y)",
        "atan2(y - 0.5, x - 0.4) + asin(x*y) + acosh(1 + x)",
        "(x - 0.5)^(-3) + (x - y)^4 - log(abs(y - 0.3)) + x^y",
        "min(x, y^2) * max(erf(9*x - 4), tanh(y - x)) / cosh(5*x - 2)",
    ],
)
def test_bounds_over_small_triangles_hold_and_are_tight(text):
    random, expr = np.random.default_rng(1), parse(text, {})
    corners = random.uniform(0.01, 0.99, (3, 1, 500)) + random.uniform(-0.01, 0.01, (3, 3, 500))
    found = enclose(expr, corners, at(0))
    for weights in random.dirichlet(np.ones(3), 20):
        values = at_points(expr, weights @ corners, at(0))
        assert ((found.low <= values) & (values <= found.high)).all()
    assert np.median(found.width / (1 + np.abs(values))) < 1


def test_bounds_leave_no_arrays_to_the_search_for_garbage():
    corners = np.random.default_rng(0).random((3, 3, 5))
    alive = weakref.ref(corners)
    gc.disable()
    try:
        enclose(parse("exp(-(x - t)^2) * sin(y)", {}), corners, at(0))
        del corners
        assert alive() is None
    finally:
        gc.enable()


def test_jumps_are_read_from_the_formula():
    expr = parse("step(t - 0.25) * x + step(sin(5*t)) + step(x - t)", {})
    assert breakpoints([expr], 1) == pytest.approx([0.25, math.pi / 5], rel=1e-14)


@pytest.mark.parametrize("b", [0.3, 1, 2, 3.7, 9])
@pytest.mark.parametrize("a", [0.3, 0.5, 0.9, 1, 1.5, 2])
def test_mittag_leffler_matches_its_series(a, b):
    with mpmath.workdps(80):
        inverses = [mpmath.rgamma(mpmath.mpf(a) * k + b) for k in range(1200)]
        for z in (-4, -1.5, -0.01, 0, 1e-9, 0.5, 3):
            series = float(mpmath.polyval(inverses, z, asc=True))
            assert special.mittag_leffler(a, b, z) == pytest.approx(series, rel=1e-11)


def test_a_second_parameter_is_not_taken_for_a_decimal_comma():
    assert value(parse("mittag_leffler(1,2,-1)", {})) == pytest.approx(1 - 1 / math.e)


SMOOTH = sorted(FUNCTIONS.keys() - {"random"})
CALLS = [f"{name}(0.2 + x^2)" for name in SMOOTH if 1 in FUNCTIONS[name].counts]
CALLS += [f"{name}(1.2 + x^2)" for name in ("acosh", "arccosh")] + ["abs(0.1 - x^2 - x)"]
CALLS += [f"{name}({pair})" for name in ("min", "max", "atan2") for pair in ("x^3, x", "x, x^3")]
CALLS += [f"mittag_leffler({a}, -3*x^2)" for a in (0.4, 1, 2, "0.7, 0.7", "2, 2", "0.5, 3.5")]


@pytest.mark.parametrize("text", [call for call in CALLS if "cosh(0.2" not in call[1:]])
def test_every_symbolic_derivative_matches_finite_differences(text):
    expr, h = parse(text, {}), 1e-5
    points = np.array([[X - h, X, X + h], [Y] * 3, [Z] * 3])
    for _ in range(3):
        below, _, above = at_points(expr, points, at(T))
        expr = expr.diff(SPACE[0])
        assert value(expr) == pytest.approx((above - below) / (2 * h), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.999])
@pytest.mark.parametrize("time", [1e-30, 0.3, 0.9])
def test_derived_sources_are_right_for_any_course_in_time(alpha, time):
    """g = t^0.3 e^t is a series of powers, and a switch adds one more power."""
    g = parse("t^0.3 * exp(t) + step(t - 0.5) * (t - 0.5)", {})
    gamma, t = mpmath.gamma, mpmath.mpf(time)

    def fractional_integral(order):
        powers = ((k + mpmath.mpf("0.3"), mpmath.factorial(k)) for k in range(40))
        smooth = sum(gamma(p + 1) / gamma(p + 1 + order) * t ** (p + order) / f for p, f in powers)
        return float(smooth + (time > 0.5 and (t - 0.5) ** (1 + order) / gamma(2 + order)))

    with np.errstate(all="ignore"):
        assert caputo(g, alpha, 1)(at(time)) == pytest.approx(
            fractional_integral(-alpha), rel=1e-10
        )
        memory = convolution(parse("t^(-0.4)", {}), g, 1)(at(time))
    assert memory == pytest.approx(math.gamma(0.6) * fractional_integral(0.6), rel=1e-10)


@pytest.mark.parametrize("exponent", [1, 2, 3, 8, 9, 0.5, 1.5, 0.3, -0.5, -1, -2, -7.5])
def test_a_power_that_is_multiplied_out_is_numpy_s_power(exponent):
    x = np.array([0.0, 1e-30, 0.3, 7.0, -2.0, np.inf, np.nan])
    with np.errstate(all="ignore"):
        expected = np.power(x, float(exponent))
    found = at_points(SPACE[0] ** number(exponent), np.array([x, x, x]), Instant.plain(0.0))
    np.testing.assert_allclose(found, expected, rtol=1e-15)
