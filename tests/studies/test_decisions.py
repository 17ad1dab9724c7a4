"""Experiments, predictions, designs and hard searches, against SciPy on closed forms."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, curve_fit, minimize_scalar
from scipy.special import erfcx, stdtrit

import app
from tests.support import ROOT, command, long, long_after

TIMES = np.geomspace(0.05, 2, 12)
SLAB = {
    "parameters": {"a": 0.02, "height": 1.5, "L": 1},
    "equation": {"diffusivity": "a", "initial": "height * sin(pi*x/L)"},
    "mesh": {"shape": "interval", "size": "L", "divisions": 10, "degree": 3},
    "time": {"tolerance": 1e-4},
    "output": {"probes": {"middle": "L/2"}, "events": {"half": "probe_middle - 0.5"}},
}
VARY = {"a": [1e-4, 10], "height": [0, 5]}


def middle(t, a, height, size=1.0):
    return height * erfcx(a * (np.pi / size) ** 2 * np.sqrt(t))


def noisy(values, sd, seed=0):
    return values + np.random.default_rng(seed).normal(0, sd, len(values))


def slabs(sds, **fit):
    curves = {L: noisy(middle(TIMES, 0.1, 1, L), sd, n) for n, (L, sd) in enumerate(sds.items())}
    each = {
        f"L{L}": {"set": {"L": L}, "data": {"probe_middle": (TIMES, c)}} for L, c in curves.items()
    }
    return app.make_case(SLAB | {"fit": {"vary": VARY, "experiments": each} | fit}), curves


def independent(curves, sigma=None):
    def both(_, a, height):
        return np.concatenate([middle(TIMES, a, height, size) for size in curves])

    return curve_fit(both, None, np.concatenate(list(curves.values())), [0.1, 1], sigma)


def test_experiments_share_their_values_and_a_band_has_the_full_covariance():
    predict = {"set": {"L": 1.5, "time.end": 30, "output.samples": [7]}}
    case, curves = slabs({0.5: 0.01, 1: 0.003}, weights="equal", predict=predict)
    fit, (values, covariance) = app.run_fit(case, output="results"), independent(curves)
    errors = np.sqrt(np.diag(covariance))
    assert (np.abs(list(fit.values.values()) - values) < 0.02 * errors).all()
    assert list(fit.errors.values()) == pytest.approx(errors, rel=0.01)
    assert (fit.weights, fit.warnings, list(fit.experiments)) == ("equal", [], ["L0.5", "L1"])

    def half_width(function):
        slopes = [
            (function(*values * (1 + 1e-6 * e)) - function(*values)) / 1e-6 for e in np.eye(2)
        ]
        return stdtrit(22, 0.975) * np.sqrt(slopes / values @ covariance @ (slopes / values))

    def half_time(a, height):
        return brentq(lambda t: middle(t, a, height, 1.5) - 0.5, 0, 30, xtol=1e-14)

    row = pd.read_csv("results/prediction.csv", index_col="time").loc[7]
    assert row["probe_middle"] == pytest.approx(middle(7, *values, 1.5), rel=1e-4)
    band = half_width(lambda a, height: middle(7, a, height, 1.5))
    assert row["probe_middle_high"] - row["probe_middle_low"] == pytest.approx(2 * band, rel=0.02)
    event = json.loads(Path("results/fit.json").read_text())["prediction"]["events"]["half"]
    assert event["value"] == pytest.approx(half_time(*values), rel=1e-3)
    assert event["high"] - event["value"] == pytest.approx(half_width(half_time), rel=0.02)
    assert set(pd.read_csv("results/fit-residuals.csv")["experiment"]) == {"L0.5", "L1"}
    again = app.run_fit(app.load_case("results/case.toml", {"fit.predict": None}))
    assert again.values == pytest.approx(fit.values, rel=1e-4)


def test_by_default_each_curve_is_weighted_by_its_scatter_and_the_fit_says_so():
    case, curves = slabs({0.5: 0.02, 1: 0.001})
    fit = app.run_fit(case)
    noise = list(fit.report["noise"].values())
    assert noise == pytest.approx([0.02, 0.001], rel=0.4)
    values, covariance = independent(curves, np.repeat(noise, len(TIMES)))
    assert (np.abs(list(fit.values.values()) - values) < 0.05 * np.sqrt(np.diag(covariance))).all()
    assert fit.weights == "scatter"
    assert "by each curve's scatter" in repr(fit)
    assert pickle.loads(pickle.dumps(fit)).values == fit.values


def test_files_are_found_from_the_case_and_an_experiment_may_hold_a_value_on_two_ranks():
    Path("lab").mkdir()
    for name, a, height in (("own", 0.1, 2), ("held", 0.3, 1)):
        rows = np.column_stack([TIMES, noisy(middle(TIMES, a, height), 1e-3)])
        np.savetxt(f"lab/{name}.csv", rows, delimiter=",")
    Path("lab/case.toml").write_text("""
        parameters = { a = 0.02, height = 1.5, other = 1 }
        equation = { diffusivity = "a", initial = "height * sin(pi*x)" }
        mesh = { shape = "interval", divisions = 10, degree = 3 }
        output.probes.middle = 0.5
        [fit]
        vary = { a = [1e-4, 10], height = [0, 5], other = [0, 5] }
        experiments.own.set = { height = "other", mesh.divisions = 12 }
        experiments.own.data.probe_middle = "own.csv"
        experiments.held = { set = { a = 1 }, data.probe_middle = "held.csv" }
    """)
    done = command(
        "fit",
        "lab/case.toml",
        "--set",
        "fit.experiments.held.set.a=0.3",
        "--format",
        "svg",
        ranks=2,
    )
    assert not done.stderr
    values = json.loads(Path("results/fit.json").read_text())["values"]
    assert values == pytest.approx({"a": 0.1, "height": 1, "other": 2}, rel=5e-3)
    assert "<svg" in Path("results/fit.svg").read_text()
    assert app.open_results("results/fit-runs/held").series["probe_middle"][0] == pytest.approx(
        1, 5e-3
    )


def curve_of(formula, start, vary, times, values, **fit):
    """A model that is a formula in t, beside a run that does nothing."""
    sections = {
        "parameters": start,
        "equation": {"initial": 1},
        "mesh": {"shape": "interval", "divisions": 2},
        "time": {"steps": 1},
        "output": {"quantities": {"y": formula}},
        "fit": {"vary": vary, "data": {"y": (times, values)}} | fit,
    }
    return app.run_fit(app.make_case(sections))


INF = np.inf
FAR_OFF = {
    "a rate from 0": ({"A": 1e22, "k": 0, "B": 1e21}, {}),
    "an offset from 0": ({"A": 1e22, "k": 1e-8, "B": 0}, {}),
    "all from 0": ({"A": 0, "k": 0, "B": 0}, {}),
    "all from 1": ({"A": 1, "k": 1, "B": 1}, {}),
    "far too large": ({"A": 1e40, "k": 1e-8, "B": 1e35}, {}),
    "a logarithm on a plateau": ({"A": 1e22, "k": 1e-25, "B": 0}, {"k": [1e-30, 1e30]}),
}


@pytest.mark.parametrize("name", long_after(2, FAR_OFF))
def test_a_value_moves_from_zero_or_from_decades_off(name):
    (start, bounds), times = FAR_OFF[name], np.linspace(1e7, 1e9, 20)
    values = noisy(3e22 * np.exp(-4e-9 * times) - 5e21, 1e18)
    vary = {"A": [0, INF], "k": [0, INF], "B": [-INF, INF]} | bounds
    fit = curve_of("A * exp(-k*t) + B", start, vary, times, values)
    assert fit.values == pytest.approx({"A": 3e22, "k": 4e-9, "B": -5e21}, rel=2e-3)
    assert not fit.warnings


@pytest.mark.parametrize("start", [{"V": 1, "K": 0.1}, long({"V": 50, "K": 400})], ids=str)
def test_in_a_flat_valley_the_interval_is_the_profiles(start):
    times = np.linspace(0.2, 3, 14)
    values = noisy(4 * times / (12 + times), 0.012, seed=3)

    def squares(half):
        shape = times / (half + times)
        return values @ values - (shape @ values) ** 2 / (shape @ shape)

    best = minimize_scalar(squares, bounds=(1, 100), options={"xatol": 1e-8})
    rise = best.fun * (1 + stdtrit(12, 0.975) ** 2 / 12)
    ends = [brentq(lambda k: squares(k) - rise, best.x, far) for far in (1, 1e4)]
    fit = curve_of(
        "V * t / (K + t)",
        start,
        {"V": [0, INF], "K": [0, INF]},
        times,
        values,
        predict={"set": {"time.end": 1e5}},
    )
    assert abs(fit.values["K"] - best.x) < 0.07 * fit.errors["K"]
    assert fit.report["interval_methods"]["K"] == "profile"
    assert fit.intervals["K"] == pytest.approx(ends, rel=0.01)
    assert fit.prediction["y_high"][-1] > 0.98 * fit.intervals["V"][1]


def test_a_band_has_no_end_only_if_it_depends_on_what_the_data_leave_open():
    values, vary = noisy(6 * TIMES, 0.01), {"p": [0.1, 10], "q": [0.1, 10]}
    predict = {"set": {"output.quantities.alone": "p * t"}}
    fit = curve_of("p * q * t", {"p": 1, "q": 1}, vary, TIMES, values, predict=predict)
    assert fit.prediction["y_high"][-1] == pytest.approx(12, abs=0.03)
    assert fit.prediction["alone_high"][-1] == INF


def test_a_prediction_holds_an_end_that_follows_a_value_and_says_what_its_band_lacks():
    case, _ = slabs(
        {1: 0.003}, predict={"set": {"time.end": "0.05 / a", "accuracy.estimate": False}}
    )
    fit = app.run_fit(case)
    assert fit.prediction["time"][-1] == pytest.approx(0.05 / fit.values["a"])
    assert "the bands leave out the error of the mesh" in fit.warnings[0]


@pytest.mark.parametrize("start", [1, long(1e-3)])
def test_a_diffusivity_in_square_metres_is_found_far_towards_its_bound_of_zero(start):
    curve = 1e5 * TIMES**2, noisy(middle(1e5 * TIMES**2, 3e-13, 1, 3e-5), 0.003)
    request = {"vary": {"a": [0, 1]}, "data": {"probe_middle": curve}}
    parameters = {"a": start, "height": 1, "L": 3e-5}
    fit = app.run_fit(app.make_case(SLAB | {"fit": request, "parameters": parameters}))
    assert fit.intervals["a"][0] < 3e-13 < fit.intervals["a"][1] < 3.2e-13


def test_dated_tables_that_count_from_different_days_are_warned_of():
    days = pd.date_range("2024-01-01", periods=8)
    curves = [pd.Series(0.9 ** np.arange(8), days + pd.Timedelta(hours=late)) for late in (0, 5)]
    data = {
        name: {"data": c, "unit": "day"}
        for name, c in zip(("probe_middle", "mass"), curves, strict=True)
    }
    fit = app.run_fit(app.make_case(SLAB | {"fit": {"vary": VARY, "data": data}}))
    assert "shifted against each other: t = 0 is 2024-01-01 00:00:00" in fit.warnings[0]


def test_the_capsule_is_designed_for_its_release_time():
    wish = {"vary": {"thickness": [0.01, 1]}, "target": {"t80": 12}}
    design = app.run_fit(app.load_case(ROOT / "examples/capsule.toml", {"fit": wish}))
    assert design.values["thickness"] == pytest.approx(0.10141, abs=5e-6)
    assert design.errors["thickness"] < 2e-5
    assert design.plot().axes[0].get_ylabel() == "released"


def test_a_design_meets_two_targets_from_where_its_event_never_comes():
    wish = {"vary": VARY, "target": {"half": 1, "probe_middle": 0.4}}
    design = app.run_fit(app.make_case(SLAB | {"fit": wish}, {"time.end": 3, "parameters.a": 2e-4}))
    assert middle(np.array([1, 3]), *design.values.values()) == pytest.approx([0.5, 0.4], rel=1e-4)
    a = brentq(lambda a: middle(3, a, 1) / middle(1, a, 1) - 0.8, 1e-3, 10)
    assert abs(design.values["a"] - a) <= design.errors["a"] < 1e-3 * a


def test_a_target_out_of_reach_fails_and_names_the_nearest():
    wish = {"vary": {"a": [1e-3, 0.05]}, "target": {"half": 0.1}}
    with pytest.raises(
        app.SolveError, match=r"nearest is a = 0\.05 \(its bound\), where half is not"
    ):
        app.run_fit(app.make_case(SLAB | {"fit": wish}), output="results")
    assert json.loads(Path("results/summary.json").read_text())["status"] == "failed"


CURVE = {"probe_middle": (TIMES, middle(TIMES, 0.1, 1))}
REFUSED = {
    'set: there is no parameter "l2"': {"experiments": {"x": {"set": {"l2": 1}, "data": CURVE}}},
    "fit.experiments.x.set: mesh.size": {"experiments": {"x": {"set": {"L": -1}, "data": CURVE}}},
    "fit.experiments.x.data: give columns": {"experiments": {"x": {"set": {"L": 2}}}},
    "cannot name a folder": {"experiments": {"../x": {"data": CURVE}}},
    r"\[fit\] cannot be set": {"data": CURVE, "predict": {"set": {"fit.weights": "equal"}}},
    'Did you mean "equal"': {"data": CURVE, "weights": "equals"},
    "both data and a target": {"data": CURVE, "target": {"half": 1}},
    "not 1 for 2": {"target": {"half": 0.5}},
    "needs data": {"target": {"half": 0.5, "mass": 1}, "predict": True},
    'fit.target.halve: .* Did you mean "half"': {"target": {"halve": 0.5, "mass": 1}},
    "give it as a target": {"data": {"half": CURVE["probe_middle"]}},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_faulty_requests_are_refused(cause):
    with pytest.raises(app.InputError, match=cause):
        app.run_fit(app.make_case(SLAB | {"fit": {"vary": VARY} | REFUSED[cause]}))
