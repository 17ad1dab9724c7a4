import math

import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.one_mode import SQUARE, inverse_laplace
from tests.support import box, long, mode, solve


def centre_value(**equation):
    sections = {"mesh": box(2, 16, degree=3), "time": {"tolerance": 1e-7}}
    result = solve(equation=equation, output={"probes": {"c": [0.5, 0.5]}}, **sections)
    return result.series["probe_c"][-1]


@pytest.mark.parametrize(
    ("memory", "transform"),
    [
        (0, lambda p: 0),
        (1, lambda p: 1 / p),
        ("exp(-2*t)", lambda p: 1 / (p + 2)),
        ("-0.5*t^(-0.3)", lambda p: -0.5 * mpmath.gamma(0.7) * p**-0.7),
    ],
)
def test_a_linear_mode_matches_laplace_inversion(memory, transform):
    exact = inverse_laplace(lambda p: p**-0.5 / (p**0.5 + SQUARE * (1 - transform(p))), 1)
    assert centre_value(initial=mode(2), memory=memory) == pytest.approx(exact, rel=3e-5)


@pytest.mark.parametrize(
    ("equation", "value"),
    [
        ({"alpha": 0.5, "initial": f"2*{mode(2)}"}, 0.181614),
        ({"alpha": 0.7, "source": f"100*sin(3*t)*{mode(2)}"}, 0.583517),
    ],
)
def test_a_nonlinear_mode_matches_pycaputo(equation, value):
    assert centre_value(kirchhoff="1 + s", memory=1, **equation) == pytest.approx(value, rel=3e-5)


@pytest.mark.parametrize(
    ("formula", "coefficient", "tolerance"),
    [
        ("2 + tanh(50*(s - 4))", lambda s: 2 + math.tanh(50 * (s - 4)), 1e-3),
        ("min(1 + s^2, 10)", lambda s: min(1 + s * s, 10), 1e-5),
        ("min(1 + s, 5)", lambda s: min(1 + s, 5), 3e-4),
    ],
)
def test_a_coefficient_with_a_corner_meets_the_tolerance(formula, coefficient, tolerance):
    """On 8 linear elements the sine is an eigenvector of both matrices."""
    cosine = math.cos(math.pi / 8)
    energy, mass = 64 * (1 - cosine), (2 + cosine) / 6

    def rate(_, y):
        return -coefficient(energy * y[0] ** 2) * energy / mass * y

    equation = {"alpha": 1, "initial": "2*sin(pi*x)", "kirchhoff": formula}
    sections = {"mesh": box(1, 8), "time": {"tolerance": tolerance}}
    series = solve(equation=equation, output={"probes": {"c": 0.5}}, **sections).series
    exact = solve_ivp(rate, (0, 1), [2], "LSODA", series["time"], rtol=1e-10, atol=1e-12).y[0]
    np.testing.assert_allclose(series["probe_c"], exact, rtol=0, atol=2 * tolerance)


def test_samples_between_long_steps_stay_within_the_data():
    boundary = {"xmin": {"value": "step(sin(20*pi*t))"}, "xmax": {"inflow": 0}}
    output = {"probes": {"p": 1}, "samples": np.linspace(0, 1, 400).tolist()}
    sections = {"mesh": box(1, 32), "boundary": boundary, "time": {"steps": 200}}
    samples = solve(equation={"alpha": 0.8, "diffusivity": 56}, output=output, **sections).samples
    assert 0 <= samples["probe_p"].min() < 0.9 < samples["probe_p"].max() <= 1


def relaxation(alpha, eigenvalue, time):
    return inverse_laplace(lambda p: p ** (alpha - 1) / (p**alpha + eigenvalue), time)


@pytest.mark.parametrize("time", [{}, {"steps": 200}])
@pytest.mark.parametrize("alpha", [0.4, 1])
def test_a_step_function_converges_and_does_not_ring(alpha, time):
    equation = {"alpha": alpha, "initial": "step(0.5 - x)"}
    result = solve(equation=equation, mesh=box(1, 256), time=time | {"end": 0.2})
    k = np.pi * np.arange(1, 200)
    modes = 2 * (1 - np.cos(k / 2)) / k * [relaxation(alpha, x * x, 0.2) for x in k]
    assert result.series["l2_norm"][-1] == pytest.approx(math.sqrt(modes @ modes / 2), rel=2e-3)
    assert result.series["gradient_norm"][-1] == pytest.approx(
        np.linalg.norm(k * modes) / 2**0.5, rel=2e-3
    )
    assert result.summary["warnings"] == []
    assert result.summary["initial_projection"].startswith("L²")


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("alpha", [0.5, 1])
def test_a_stiff_mode_decays_without_ringing(alpha, dimension):
    amplitude = math.sqrt(2000 * 2**dimension / (dimension * math.pi**2))
    equation = {"alpha": alpha, "kirchhoff": "1 + s", "initial": f"{amplitude} * {mode(dimension)}"}
    default, fixed, sharp = (
        solve(equation=equation, mesh=box(dimension, 6), time=time | {"end": 0.1})
        for time in ({}, {"steps": 200}, {"tolerance": 1e-6})
    )
    for result in (default, fixed):
        assert (np.diff(result.series["gradient_norm"]) < 0).all()
        assert result.summary["warnings"] == []
        first, last = sharp.series["l2_norm"][[0, -1]]
        assert result.series["l2_norm"][-1] == pytest.approx(last, abs=1e-4 * first)


def test_a_constant_initial_value_does_not_vanish():
    result = solve(equation={"initial": 1}, time={"steps": 50})
    assert result.series["integral"][0] == pytest.approx(1)
    assert result.series["integral"][-1] > 0.01


def test_a_loaded_slab_releases_what_its_series_says():
    samples, alpha = [0.001, 0.03, 0.5], 0.6
    result = solve(
        equation={"alpha": alpha, "initial": 1, "capacity": 2},
        mesh=box(1, 200, degree=2),
        output={"samples": samples},
        time={"tolerance": 1e-5},
    )

    def released(p):
        root = mpmath.sqrt(2 * p**alpha)
        return 2 * mpmath.tanh(root / 2) / (p * root)

    assert result.samples["time"].tolist() == samples
    for time, amount, inflow in zip(
        *(result.samples[k] for k in ("time", "amount_xmin", "inflow_xmax")), strict=True
    ):
        assert -amount == pytest.approx(inverse_laplace(released, time), rel=1e-4)
        assert -inflow == pytest.approx(
            inverse_laplace(lambda p: p**alpha * released(p), time), rel=1e-3
        )


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_the_amounts_add_up_to_the_change_in_content(method):
    boundary = {
        "xmin": {"value": "sin(3*t) * (1 + y)"},
        "ymin": {"value": "step(t - 0.4)"},
        "xmax": {"transfer": "2 + y", "ambient": "t"},
        "ymax": {"inflow": "cos(x * t)"},
    }
    equation = {"kirchhoff": "1 + s", "memory": "-exp(-t)", "initial": "2 + x", "capacity": 3}
    series = solve(
        equation=equation, boundary=boundary, solver={"method": method}, time={"steps": 80}
    ).series
    entered = sum(series[f"amount_{name}"] for name in boundary)
    np.testing.assert_allclose(entered, 3 * (series["integral"] - series["integral"][0]), atol=1e-7)


def test_inflows_have_order_two_at_the_times_of_the_grid():
    def error(steps):
        equation = {"exact": "t^2 * (1 + x^2)", "alpha": 0.7}
        result = solve(
            equation=equation, mesh=box(1, 2, degree=2), time={"steps": steps, "grid": "uniform"}
        )
        return abs(result.series["inflow_xmax"][-1] - 2)

    assert math.log2(error(40) / error(80)) == pytest.approx(2, abs=0.15)


def test_robin_and_inflow_without_a_dirichlet_part_hold_an_exact_solution():
    boundary = {"xmin": {"inflow": "-t"}, "xmax": {"transfer": 4, "ambient": "2.75 * t + 1"}}
    equation = {"exact": "1 + t * (x + x^2)"}
    result = solve(
        equation=equation, boundary=boundary, mesh=box(1, 3, degree=2), time={"steps": 5}
    )
    assert result.summary["errors"]["l2"] < 1e-8
    assert result.summary["final"]["inflows"] == pytest.approx({"xmin": -1, "xmax": 3})


def test_a_closed_domain_keeps_its_content_for_ever():
    sections = {"boundary": {"default": {"inflow": 0}}, "time": {"end": 1e12}}
    content = solve(equation={"alpha": 1, "initial": "x"}, **sections).series["integral"]
    np.testing.assert_allclose(content, 0.5, rtol=1e-12)


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_a_huge_transfer_acts_as_a_given_value_and_costs_as_little(method):
    sections = {"mesh": box(2, 8, size=1e-3), "time": {"end": 1e6}, "solver": {"method": method}}
    robin, given = (
        solve(
            equation={"alpha": 0.9, "diffusivity": 1e-12},
            boundary={"xmin": condition, "default": {"inflow": 0}},
            **sections,
        ).summary
        for condition in ({"transfer": 1, "ambient": 1}, {"value": 1})
    )
    assert robin["final"]["l2_norm"] == pytest.approx(given["final"]["l2_norm"], rel=2e-4)
    assert robin["steps"] < 2 * given["steps"]


@pytest.mark.parametrize("mesh", [box(2, 20), long(box(2, 150)), box(3, 8)], ids=str)
@pytest.mark.parametrize("own", [None, {"value": 2}], ids=str)
def test_sides_that_touch_share_the_amount_of_a_huge_transfer_as_of_a_large_one(mesh, own):
    def amount(transfer):
        side = {"transfer": transfer, "ambient": 2}
        sections = {"mesh": mesh, "boundary": {"xmin": own or side, "default": side}}
        return solve(equation={"initial": "1 + x"}, **sections).series["amount_xmin"][-1]

    assert amount(1e10) == pytest.approx(amount(1e7), rel=5e-4)


@pytest.mark.parametrize(
    ("mesh", "velocity", "transfer"),
    [
        (box(2, 8, degree=3), [1, 0], "1e9 * step(y - 0.49)"),
        (box(3, 4), [1, 0, 0], "1e9 * step(0.09 - (y - 0.5)^2 - (z - 0.5)^2)"),
    ],
    ids=["half", "disk"],
)
def test_what_enters_by_a_huge_transfer_on_a_patch_leaves_with_the_flow(mesh, velocity, transfer):
    sides = {"xmin": {"transfer": transfer, "ambient": 1}, "xmax": {"value": 0}}
    sections = {"boundary": sides | {"default": {"inflow": 0}}, "time": {"end": "steady"}}
    series = solve(equation={"velocity": velocity}, mesh=mesh, **sections).series
    assert series["inflow_xmin"][-1] == pytest.approx(-series["inflow_xmax"][-1], rel=1e-5)
    assert 1 < series["inflow_xmin"][-1] < 1 / (1 - math.exp(-1))  # that of the whole side


def test_round_off_from_a_huge_transfer_to_zero_does_not_stall_a_step():
    held, penalised = (
        solve(equation={"source": 1}, boundary={"default": part}).summary["final"]
        for part in ({"value": 0}, {"transfer": 1e9})
    )
    assert penalised["l2_norm"] == pytest.approx(held["l2_norm"], rel=2e-4)
    assert penalised["amounts"] == pytest.approx(held["amounts"], rel=2e-4)


@pytest.mark.parametrize("exact", ["x + t*x^2", "x + t*x^2 + (1 + t)*x^2"])
@pytest.mark.parametrize(
    "xmin", [{"inflow": -2}, {"inflow": "-2 + 0*t"}, {"transfer": 4, "ambient": -0.5}], ids=str
)
def test_constant_boundary_data_stay_apart_from_a_derived_source(exact, xmin):
    equation = {"exact": exact, "kirchhoff": 2}
    sections = {"mesh": box(1, 4, degree=2), "time": {"steps": 5}}
    summary = solve(equation=equation, boundary={"xmin": xmin}, **sections).summary
    assert summary["errors"]["l2"] < 1e-8
    assert summary["final"]["inflows"]["xmin"] == pytest.approx(-2)


def test_a_derived_source_takes_second_derivatives_of_mittag_leffler():
    sections = {"mesh": box(1, 16, degree=3), "time": {"steps": 4}}
    found = solve(equation={"exact": "t*mittag_leffler(2, -x^2)"}, **sections)
    assert found.summary["errors"]["l2"] < 1e-7
