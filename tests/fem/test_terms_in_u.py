"""Terms in u: known answers, fronts, and the ways in which a run must stop."""

import math
import re

import numpy as np
import pytest

import app
from tests.mixes import CLOSED, GRADED, TIME, L1ByHand
from tests.support import assert_same_series, box, case, series, solve, summary

INSULATED = {"default": CLOSED}


@pytest.mark.parametrize(
    ("source", "initial", "value"),
    [("u - u^3", "0.1 * cos(pi*x)", 0.76152), ("u * (1 - u)", "exp(-100 * x^2)", 0.69830)],
)
def test_allen_cahn_and_fisher_agree_with_two_independent_codes(source, initial, value):
    result = solve(
        equation={"alpha": 0.7, "diffusivity": 0.01, "source": source, "initial": initial},
        mesh=box(1, 32, degree=3),
        boundary=INSULATED,
        time={"end": 4, "steps": 400, "grid": "graded", "grading": 2},
        output={"probes": {"p": 0.25}},
    )
    assert result.series["probe_p"][-1] == pytest.approx(value, rel=1e-4)


def test_python_functions_of_u_are_implicit_like_formulas():
    def run(source, diffusivity, inflow):
        equation = {"initial": "sin(pi*x)", "source": source, "diffusivity": diffusivity}
        boundary = {"default": {"inflow": inflow}}
        return solve(equation=equation, mesh=box(1, 32), boundary=boundary, time=GRADED).series

    functions = run(lambda u: 1 - u**2, lambda x, u: 1 + x[0] * u, lambda x, t, u: t - u**2)
    assert_same_series(functions, run("1 - u^2", "1 + x*u", "t - u^2"))


def test_rows_that_wait_for_each_other_are_those_made_step_by_step(monkeypatch):
    def run():
        equation = {"source": "1 - u^2", "diffusivity": "1 + u^2", "kirchhoff": "1 + s"}
        boundary = {"xmin": {"value": "t"}, "xmax": {"inflow": "t - u^2"}}
        return solve(equation=equation, mesh=box(1, 8), boundary=boundary, time={"steps": 70})

    together = run().series
    monkeypatch.setattr("app.outputs.series.WAITING_ON_THE_MESH", 0)
    assert_same_series(together, run().series)


def test_a_source_that_is_linear_in_u_keeps_the_fast_path():
    linear, reaction = (
        solve(equation=equation, time=TIME)
        for equation in ({"source": "2 * x * (1 - u)"}, {"source": "2*x", "reaction": "2*x"})
    )
    assert linear.summary["method"] == "subspace"
    assert_same_series(linear.series, reaction.series)


def test_the_steps_find_an_ignition_after_a_long_quiet_stretch():
    """u' = u² − u³ from δ reaches ½ at t = 1/δ + ln(1/δ − 1) − 2."""
    result = solve(
        equation={"alpha": 1, "source": "u^2 - u^3", "initial": 0.02},
        mesh=box(1, 1),
        boundary=INSULATED,
        time={"end": 100, "tolerance": 1e-2},
        output={"events": {"lit": "integral - 0.5"}},
    )
    assert result.summary["events"]["lit"] == pytest.approx(48 + math.log(49), abs=0.08)
    assert result.summary["steps"] < 500


def test_a_degenerate_diffusivity_carries_its_front():
    """Barenblatt's solution. The elements undershoot at its edge, and the run goes on."""
    exact = "max(0, (t + 0.01)^(-1/3) * (0.1 - x^2 / (6 * (t + 0.01)^(2/3))))"
    result = solve(
        equation={"alpha": 1, "diffusivity": "u", "initial": exact.replace("t +", "0 +")},
        mesh=box(1, 64),
        boundary=INSULATED,
        time={"end": 0.5, "steps": 80},
        output={"probes": {"p": 0.3}},
    )
    wanted = 0.51 ** (-1 / 3) * (0.1 - 0.3**2 / (6 * 0.51 ** (2 / 3)))
    assert result.series["probe_p"][-1] == pytest.approx(wanted, rel=2e-3)
    assert result.u.x.array.min() < 0


def failure(equation, boundary=INSULATED, **time):
    problem = case(equation=equation, mesh=box(1, 8), boundary=boundary, time=time)
    with pytest.raises(app.SolveError) as caught:
        app.simulate(problem, output="results")
    assert summary()["status"] == "failed"
    text = str(caught.value)
    return text, float(re.search(r"t = ([\d.e-]+)", text)[1])


@pytest.mark.parametrize("time", [{"tolerance": 1e-3}, {"steps": 60}])
def test_blow_up_stops_the_run_with_its_time_and_keeps_the_steps_before(time):
    text, when = failure({"alpha": 1, "source": "u^2", "initial": 1}, end=2, **time)
    assert "blows up" in text
    assert when == pytest.approx(1, abs=0.05)
    kept = series()
    assert kept["time"][-1] > 0.9
    assert np.interp(0.5, kept["time"], kept["integral"]) == pytest.approx(2, rel=0.03)


def test_blow_up_is_named_also_where_ksp_meets_it_first():
    equation = {"alpha": 1, "source": "u^2", "initial": "40 * sin(pi*x) * sin(pi*y)"}
    with pytest.raises(app.SolveError, match="blows up"):
        solve(equation=equation, mesh=box(2, 20), time={"tolerance": 1e-3})


def test_a_diffusivity_that_turns_negative_stops_the_run_with_its_time():
    """u = 10 t^α / Γ(1 + α)."""
    text, when = failure({"alpha": 0.5, "source": 10, "diffusivity": "1 - u"}, tolerance=1e-3)
    assert "the diffusivity has turned negative" in text
    assert when == pytest.approx((math.gamma(1.5) / 10) ** 2, rel=0.02)


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ({"diffusivity": "u", "initial": 0.1, "source": -1}, "diffusivity has turned negative"),
        ({"source": "-1 - sqrt(u)", "initial": 0.1}, "write max"),
        ({"source": "-u / (0.01 + u)", "initial": "step(x - 0.5)"}, "pole of the source"),
    ],
)
def test_a_term_that_needs_a_positive_u_says_so(equation, cause):
    assert cause in failure(equation, **TIME)[0]


@pytest.mark.parametrize("method", ["subspace", "full"])
@pytest.mark.parametrize("alpha", [0.4, [0.9, 0.3]])
def test_l1_by_hand_is_l1(alpha, method):
    own, built_in = (
        solve(
            equation={"alpha": alpha, "initial": "x", "source": "t", "kirchhoff": "1 + s"},
            time={"grid": [0.01, 0.05, 0.2, 0.3, 0.7, 1.5], "derivative": rule},
            solver={"method": method},
        ).series
        for rule in (L1ByHand(), "l1")
    )
    assert_same_series(own, built_in)
    assert list(own["time"]) == [0, 0.01, 0.05, 0.2, 0.3, 0.7, 1.5]
