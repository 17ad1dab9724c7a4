"""Wells and spills in single points, against Green's functions."""

import math

import numpy as np
import pytest
from scipy.special import exp1

import app
from tests.support import assert_same_series, box, case, solve

CLOSED, STEADY = {"default": {"inflow": 0}}, {"end": "steady"}


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_what_enters_in_points_is_in_the_mass_and_the_amounts(dimension):
    at = [0.31] * dimension
    series = solve(
        equation={"alpha": 0.5, "capacity": 2},
        mesh=box(dimension, 3),
        boundary=CLOSED,
        point={"well": {"at": at, "rate": 3}, "spill": {"at": at, "initial": 5}},
    ).series
    amounts = 3 * series["time"] ** 0.5 / math.gamma(1.5)
    assert series["inflow_well"] == pytest.approx(3)
    assert series["amount_well"] == pytest.approx(amounts, abs=1e-3)
    assert series["mass"] == pytest.approx(5 + series["amount_well"])
    assert series["amount_default"] == pytest.approx(0, abs=1e-9)
    assert "inflow_spill" not in series


def test_a_well_on_the_axis_has_the_drawdown_of_theis():
    result = solve(
        equation={"alpha": 1},
        mesh={"shape": "interval", "symmetry": "cylindrical"},
        point={"well": {"at": 0, "rate": -1}},
        time={"end": 0.01},
        output={"probes": {"p": 0.05}},
        accuracy={"tolerance": 1e-4, "of": ["probe_p"]},
    )
    theis = -exp1(0.05**2 / 0.04) / (4 * math.pi)
    assert result.series["probe_p"][-1] == pytest.approx(theis, rel=1e-4)


@pytest.mark.parametrize(("rate", "u"), [("1 - 4*u", 1 / 8), ("2 - 2*u^2", math.sqrt(2) - 1)])
def test_a_rate_may_hold_u_in_one_dimension(rate, u):
    """Between walls at 0, a rate r in the middle gives u = r / 4 there."""
    sections = {"point": {"a": {"at": 0.5, "rate": rate}}, "output": {"probes": {"p": 0.5}}}
    result = solve(mesh=box(1, 4), time=STEADY, **sections)
    assert result.series["probe_p"][-1] == pytest.approx(u)
    assert result.series["inflow_a"][-1] == pytest.approx(4 * u)
    assert not result.summary["warnings"]


def test_a_probe_beside_a_spill_starts_at_the_initial_value():
    sections = {"point": {"a": {"at": 0.4, "initial": 1}}, "output": {"probes": {"p": 0.45}}}
    assert solve(equation={"initial": 7}, mesh=box(1, 8), **sections).series["probe_p"][0] == 7


def test_a_point_that_is_swept_moves():
    sections = {"parameters": {"where": 0.5}, "point": {"a": {"at": "where", "rate": 1}}}
    swept = case(mesh=box(1, 10), time=STEADY, sweep={"where": [0.2, 0.7]}, **sections)
    assert app.run_sweep(swept).table["inflow_xmax"] == pytest.approx([-0.2, -0.7])


def test_a_run_with_points_resumes_unless_they_have_changed():
    point = {"a": {"at": [0.3, 0.4], "rate": "step(0.7 - t)", "initial": 1}}
    first = case(point=point, time={"end": 0.5, "tolerance": 1e-8}, output={"samples": [0.5]})
    app.simulate(first, output="results")
    later = app.make_case(first, {"time.end": 1, "output.samples": [0.5, 1]})
    with pytest.raises(app.InputError, match=r"point\.a\.at"):
        app.simulate(
            app.make_case(later, {"point.a.at": [0.3, 0.5]}), output="results", resume=True
        )
    found = app.simulate(later, output="results", resume=True).samples
    wanted = app.simulate(later).samples
    assert_same_series(found | {"step": np.zeros(2)}, wanted | {"step": np.zeros(2)}, 1e-6)


WELL = {"at": [0.5, 0.5], "rate": 1}
ON_IT = {"probes": {"p": [0.5, 0.5]}}


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        (
            {"point": {"a": WELL}, "output": ON_IT},
            "probes.p: it lies on point.a, where u is infinite",
        ),
        ({"point": {"a": {"at": [0.5, 0.5], "initial": 1}}, "output": ON_IT}, "u is infinite"),
        ({"point": {"a": WELL}, "equation": {"kirchhoff": "1 + s"}}, "s, which is infinite"),
        ({"point": {"a": WELL | {"rate": "-u"}}, "accuracy": {"tolerance": 0.1}}, "rate holds u"),
        ({"point": {"a": WELL}, "equation": {"exact": "t*x"}}, "no source can be derived"),
        ({"point": {"xmin": WELL}}, "a boundary has this name"),
        ({"point": {"a": {"at": [0.5, 0.5]}}}, "give rate, initial or both"),
        ({"point": {"a": {"rate": 1}}}, "point.a.at: it must be given"),
        ({"point": {"a": WELL | {"at": [2, 0.5]}}}, "point.a.at: the point .* is outside"),
        ({"point": {"a": WELL | {"rate": "x"}}}, "may depend on t, u, but not on x"),
    ],
)
def test_what_cannot_work_is_refused(sections, words):
    with pytest.raises(app.InputError, match=words):
        solve(**sections)
