"""Jumps, pulses and singular data."""

import math

import mpmath
import numpy as np
import pytest

from tests.one_mode import inverse_laplace
from tests.support import box, closed_box, closed_box_with_a_table, solve


@pytest.mark.parametrize("alpha", [0.2, 0.7])
def test_a_boundary_value_that_switches_on_later_repeats_the_start(alpha):
    def probe(start):
        boundary = {"xmin": {"value": f"step(t - {start})"}, "xmax": {"inflow": 0}}
        output = {"probes": {"p": 0.5}, "samples": [start + 1e-3, start + 0.5]}
        time = {"end": start + 0.5, "tolerance": 1e-5}
        result = solve(
            equation={"alpha": alpha},
            mesh=box(1, 64, degree=2),
            boundary=boundary,
            output=output,
            time=time,
        )
        return result.samples["probe_p"]

    def transform(p):
        return mpmath.cosh(p ** (alpha / 2) / 2) / (p * mpmath.cosh(p ** (alpha / 2)))

    exact = [inverse_laplace(transform, time) for time in (1e-3, 0.5)]
    np.testing.assert_allclose([probe(0), probe(0.5)], [exact, exact], atol=2e-5)


@pytest.mark.parametrize(
    "pulse",
    [
        "exp(-((t - 0.613) / 1e-5)^2) / (1e-5 * sqrt(pi))",
        "1e4 * step(t - 0.3) * step(0.3001 - t)",
        "dose(t)",
        "step(t - 0.5) * exp(-(t - 0.5) / 0.001) / 0.001",
        "(0.9 * exp(-((t - 0.2) / 1e-4)^2) + 0.01 * exp(-((t - 0.77) / 1e-3)^2)) / 1e-4 / sqrt(pi)",
        "2.97 * t^2 + 0.01 * exp(-((t - 0.77) / 1e-3)^2) / (1e-3 * sqrt(pi))",
        "exp(-((t - 0.4 - x/100) / 3e-3)^2) / (3e-3 * sqrt(pi))",
    ],
)
def test_no_short_pulse_is_missed(pulse, tmp_path):
    (tmp_path / "dose.csv").write_text("0,0\n0.7,0\n0.70001,1e5\n0.70002,0\n1,0\n")
    result = solve(
        parameters={"dose": {"file": "dose.csv"}},
        equation={"alpha": 1, "source": pulse},
        mesh=box(1, 16),
        boundary={"default": {"inflow": 0}},
    )
    assert result.series["integral"][-1] == pytest.approx(1, abs=2e-4)


def test_a_brief_spot_between_the_watched_points_is_found():
    spot = "1e7 * max(0, 0.004^2 - (x - 0.52)^2 - (t - 0.6)^2)"
    result = solve(
        equation={"alpha": 1, "source": f"1 + {spot}"},
        mesh=box(1, 2000),
        boundary={"default": {"inflow": 0}},
    )
    dose = 1e7 * math.pi / 2 * 0.004**4
    assert result.series["integral"][-1] == pytest.approx(1 + dose, abs=1e-4)


@pytest.mark.parametrize("factor", ["(1 - integral)", "step(s - 1)"])
def test_a_pulse_in_the_coefficient_is_found_whatever_it_multiplies(factor):
    def final(**time):
        kirchhoff = f"0.01 + 10 * {factor} * exp(-((t - 0.6) / 0.002)^2)"
        equation = {"alpha": 1, "initial": "sin(pi*x)", "kirchhoff": kirchhoff}
        return solve(equation=equation, mesh=box(1, 8), time=time).series["l2_norm"][-1]

    assert final() == pytest.approx(final(steps=2000, grid="uniform"), abs=1e-4)


def test_factors_of_very_different_size_are_not_lost():
    _, content = closed_box(1, "1e200 * exp(-t - 200 * ln(10))")
    assert content[-1] == pytest.approx(1 - 1 / math.e, rel=1e-4)


def test_a_faint_pulse_counts_at_a_tight_tolerance():
    _, content = closed_box(1, "t + 0.01 * exp(-((t - 0.77) / 1e-3)^2)", tolerance=1e-6)
    assert content[-1] == pytest.approx(0.5 + 1e-5 * math.sqrt(math.pi), rel=1e-6)


@pytest.mark.parametrize(("alpha", "rows"), [(0.5, 12), (1, 150)])
def test_a_jagged_table_meets_the_tolerance(alpha, rows):
    random = np.random.default_rng(rows)
    knots, values = np.sort(random.uniform(0, 1, rows)), random.uniform(0, 1, rows) ** 3
    knots[[0, -1]], values[0] = (0, 1), 0
    _, content, exact = closed_box_with_a_table(alpha, knots, values)
    np.testing.assert_allclose(content, exact, rtol=0, atol=1e-4 * exact.max())


@pytest.mark.parametrize(("alpha", "beta"), [(1, 0.8), (0.5, 0.3)])
def test_a_singular_source_meets_the_tolerance(alpha, beta):
    times, content = closed_box(alpha, f"t^(-{beta})")
    exact = math.gamma(1 - beta) / math.gamma(1 + alpha - beta) * times ** (alpha - beta)
    np.testing.assert_allclose(content, exact, rtol=0, atol=1e-4 * exact[-1])


@pytest.mark.parametrize("alpha", [0.6, 1])
def test_the_jump_of_a_python_function_is_found(alpha):
    times, content = closed_box(alpha, lambda x, t: t > 0.437)
    exact = np.maximum(times - 0.437, 0) ** alpha / math.gamma(1 + alpha)
    np.testing.assert_allclose(content, exact, rtol=0, atol=1e-4 * exact[-1])


def test_the_far_tail_of_a_pulse_does_not_underflow():
    sections = {"equation": {"source": "exp(-((t - 0.5) / 0.01)^2)"}, "time": {"steps": 1000}}
    fast, full = (solve(solver={"method": m}, **sections).series for m in ("subspace", "full"))
    np.testing.assert_allclose(fast["l2_norm"], full["l2_norm"], rtol=0, atol=1e-9)
