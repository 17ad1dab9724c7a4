"""A large constant beneath the data, and balances over extreme times and contrasts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import box, solve

COURSES = ["exp(-((t - 0.37)/0.01)^2)", "sin(40*pi*t)", "step(t - 0.3)", "1", "-t"]


@settings(max_examples=8)
@given(
    constant=st.sampled_from([300, -1e4, 0.02, 1]),
    course=st.sampled_from(COURSES),
    alpha=st.sampled_from([0.5, 1]),
    far_end=st.sampled_from(["inflow", "value", "transfer"]),
    start=st.sampled_from(["0", "0.01*x*(1 - x)"]),
)
def test_a_constant_added_to_all_data_changes_nothing_but_u(
    constant, course, alpha, far_end, start
):
    def run(base):
        conditions = {
            "inflow": {"inflow": 0},
            "value": {"value": base},
            "transfer": {"transfer": 3, "ambient": base},
        }
        return solve(
            equation={"alpha": alpha, "initial": f"{base} + {start}"},
            boundary={"xmin": {"value": f"{base} + 0.01*({course})"}, "xmax": conditions[far_end]},
            mesh=box(1, 16),
            time={"tolerance": 1e-3},
            output={"probes": {"p": 0.3}, "samples": np.linspace(0.05, 1, 20)},
        )

    plain, shifted = run(0), run(constant)
    assert shifted.summary["steps"] == plain.summary["steps"]
    shifted.samples["probe_p"] -= constant
    for name in ("probe_p", "amount_xmin", "inflow_xmin", "gradient_norm"):
        size = np.abs(plain.series[name]).max()
        np.testing.assert_allclose(shifted.samples[name], plain.samples[name], atol=1e-5 * size)


def test_a_small_pulse_on_a_large_base_is_followed():
    series = solve(
        equation={"alpha": 1, "initial": 300},
        boundary={"default": {"value": f"300 + 0.01*{COURSES[0]}"}},
        output={"probes": {"p": [0, 0]}},
    ).series
    assert series["probe_p"].max() == pytest.approx(300.01, abs=1e-4)


@pytest.mark.parametrize("method", ["subspace", "full"])
@pytest.mark.parametrize("far_end", [{"inflow": 0}, {"value": 1}])
def test_amounts_hold_over_a_very_long_run(far_end, method):
    boundary = {"xmin": {"value": 1}, "xmax": far_end}
    sections = {"mesh": box(1, 64), "time": {"end": 1e9}, "solver": {"method": method}}
    summary = solve(equation={"alpha": 1}, boundary=boundary, **sections).summary
    share = 0.5 if "value" in far_end else 1
    assert summary["final"]["amounts"]["xmin"] == pytest.approx(share, rel=1e-4)
    assert summary["warnings"] == []


@pytest.mark.parametrize("far_end", [{"inflow": 0}, {"value": 300}])
@pytest.mark.parametrize("base", [0, 300])
def test_amounts_hold_across_a_contrast_of_1e8(base, far_end):
    equation = {"alpha": 1, "initial": base, "diffusivity": "1 + 1e8*step(0.5 - x)"}
    far_end = {"value": base} if "value" in far_end else far_end
    boundary = {"xmin": {"value": base + 1}, "xmax": far_end}
    summary = solve(equation=equation, boundary=boundary, mesh=box(1, 64), time={"end": 10}).summary
    # The fast half fills at once. The slow one fills too, or passes a flux of 2 after a lag.
    expected = 0.5 + 2 * 10 + 0.5 / 3 if "value" in far_end else 1
    assert summary["final"]["amounts"]["xmin"] == pytest.approx(expected, rel=1e-4)
    assert summary["warnings"] == []


@pytest.mark.parametrize("method", ["subspace", "full"])
@pytest.mark.parametrize("contrast", [1e7, 1e9])
def test_a_tiny_first_step_may_stall_at_the_round_off_of_its_own_jump(contrast, method):
    summary = solve(
        equation={"alpha": 1, "initial": 0, "diffusivity": f"1 + {contrast}*step(0.5 - x)"},
        boundary={"xmin": {"value": 1}, "default": {"inflow": 0}},
        mesh=box(2, 16),
        time={"end": 10},
        solver={"method": method},
    ).summary
    assert summary["final"]["amounts"]["xmin"] == pytest.approx(1, rel=1e-4)


def test_a_balance_that_round_off_has_spoiled_is_pointed_out():
    sections = {
        "mesh": box(1, 64),
        "time": {"end": 1e11, "steps": 60},  # from 1e13 on, the last step is singular to round-off
        "solver": {"method": "full"},
    }
    equation = {"alpha": 1, "initial": "x", "diffusivity": "1 + x"}
    result = solve(equation=equation, boundary={"default": {"inflow": 0}}, **sections)
    drift = abs(result.series["mass"][-1] - 0.5)
    assert drift < 1e-5 or any("balance fails" in text for text in result.summary["warnings"])


@pytest.mark.parametrize("rule", ["radau", "l2-1sigma"])
def test_a_tiny_change_in_a_large_u_lowers_the_solvers_tolerance(rule):
    equation = {"alpha": 1, "initial": 300, "source": "0.01 * cos(9*t) - (u - 300)^3"}
    sections = {"mesh": box(1, 2), "boundary": {"default": {"inflow": 0}}}
    result = solve(equation=equation, time={"derivative": rule}, **sections)
    times, change = result.series["time"], result.series["integral"] - 300
    assert np.abs(change - np.sin(9 * times) / 900).max() * 900 < 1e-4
    assert result.summary["warnings"] == []


def test_an_event_does_not_take_a_pole_for_a_zero():
    output = {"events": {"pole": "1 / (mass - 0.33)", "later": "(mass - 0.7) / (mass - 0.33)"}}
    sections = {"mesh": box(1, 2), "boundary": {"default": {"inflow": 0}}, "output": output}
    events = solve(equation={"alpha": 1, "source": 1}, **sections).summary["events"]
    assert events == {"pole": None, "later": pytest.approx(0.7)}


PULSE = "0.01*exp(-(t - 3)^2/0.2)"


@pytest.mark.parametrize("rise", [PULSE, "0.01"])
def test_a_tiny_change_is_found_where_the_offset_cannot_be_taken_off(rise):
    def solved(base):
        equation = {"alpha": 0.7, "initial": base, "reaction": 2, "source": f"2*{base} + {rise}"}
        sections = {"boundary": {"default": {"inflow": 0}}, "time": {"end": 4}}
        return solve(equation=equation, mesh=box(1, 4), **sections).summary

    wanted, found = solved(0)["final"]["integral"], solved(101325)
    assert found["final"]["integral"] - 101325 == pytest.approx(wanted, rel=1e-3)
    assert found["warnings"] == []
