import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.special import erfcx

import app
from app.runtime import signals
from tests.support import ROOT, command, summary

TIMES = np.linspace(0.05, 2, 24)
NOISE = 0.004


def decay(t, a, height=1):
    """One mode at α = 1/2."""
    return height * erfcx(a * np.pi**2 * np.sqrt(t))


def save(name, times, values, *more):
    rows = np.column_stack([times, values, *more])
    np.savetxt(name, rows, delimiter=",", header="time,c,sd"[: 9 if more else 6], comments="")
    return name


def noisy(values, sd=NOISE, seed=0):
    return values + np.random.default_rng(seed).normal(0, sd, len(values))


def mode(vary, data, **overrides):
    sections = {
        "parameters": {"a": 0.02, "height": 1, "idle": 1},
        "equation": {"diffusivity": "a", "initial": "height * sin(pi*x)"},
        "mesh": {"shape": "interval", "divisions": 12, "degree": 2},
        "time": {"steps": 50},
        "output": {"probes": {"middle": 0.5}},
        "fit": {"vary": vary, "data": data if isinstance(data, dict) else {"probe_middle": data}},
    }
    return app.make_case(sections, overrides)


A_AND_HEIGHT = {"a": [1e-4, 10], "height": [0, 5]}


def test_values_and_errors_are_those_of_a_fit_to_the_closed_form():
    times = np.random.default_rng(1).permutation(np.tile(TIMES, 2))
    measured = noisy(decay(times, 0.1, 1.2))
    fit = app.run_fit(mode(A_AND_HEIGHT, save("c.csv", times, measured)))
    values, covariance = curve_fit(decay, times, measured, [0.1, 1])
    errors = np.sqrt(np.diag(covariance))
    assert (np.abs(list(fit.values.values()) - values) < 0.1 * errors).all()
    assert list(fit.errors.values()) == pytest.approx(errors, rel=0.01)
    assert fit.correlation["a"]["height"] == pytest.approx(covariance[0, 1] / errors.prod(), 1e-3)
    assert np.ptp(fit.intervals["a"]) == pytest.approx(2 * 2.013 * errors[0], rel=0.01)  # t, 46
    assert fit.aic == pytest.approx(48 * np.log(fit.rms**2) + 4)
    assert not fit.warnings


def test_an_sd_column_gives_the_weights():
    sd = NOISE * np.geomspace(0.3, 10, len(TIMES))
    measured = noisy(decay(TIMES, 0.1), sd / 2)
    table = {"file": save("c.csv", TIMES, measured, sd), "sd": "sd"}
    fit = app.run_fit(mode({"a": [1e-4, 10]}, {"probe_middle": table}))
    (a,), ((variance,),) = curve_fit(decay, TIMES, measured, [0.1], sd, absolute_sigma=True)
    assert fit.values["a"] == pytest.approx(a, abs=0.2 * np.sqrt(variance))
    assert fit.errors["a"] == pytest.approx(np.sqrt(variance), rel=0.01)


def test_curves_in_unlike_units_and_a_start_that_is_decades_off():
    """The probe fixes a alone, and the tiny quantity alone fixes its own factor."""
    data = {
        "probe_middle": save("c.csv", TIMES, noisy(decay(TIMES, 0.1))),
        "moles": save("n.csv", TIMES, 1e-15 * noisy(3 * decay(TIMES, 0.1), seed=2)),
    }
    overrides = {
        "parameters": {"a": 1e-22, "k": 1},
        "equation.diffusivity": "a * 1e11",
        "output.quantities.moles": "1e-15 * k * probe_middle",
    }
    fit = app.run_fit(mode({"a": [1e-23, 1e-9], "k": [-10, 10]}, data, **overrides))
    assert fit.values == pytest.approx({"a": 1e-12, "k": 3}, rel=0.01, abs=0)
    assert not fit.warnings


def test_the_grid_follows_the_end_of_a_pulse_that_is_fitted():
    def pulse(t, length):
        return np.exp(-np.maximum(t - length, 0)) - np.exp(-t)

    overrides = {
        "parameters": {"a": 1 / np.pi**2, "length": 0.4},
        "equation": {"alpha": 1, "initial": 0, "source": "step(length - t) * sin(pi*x)"},
    }
    curve = save("c.csv", TIMES, pulse(TIMES, 0.93))
    fit = app.run_fit(mode({"length": [0.1, 1.9]}, curve, **overrides))
    assert fit.values["length"] == pytest.approx(0.93, abs=2e-3)


@pytest.mark.parametrize(
    ("vary", "overrides", "warning"),
    [
        ({"a": [0.001, 0.09], "height": [0, 5]}, {}, "a ends on its upper bound, 0.09"),
        (
            {"a": [1e-4, 10], "equation.capacity": [0.01, 10]},
            {},
            "cannot tell a from equation.capacity",
        ),
        ({"a": [1e-4, 10], "idle": [0, 2]}, {}, "do not depend on idle"),
        ({"a": [1e-4, 10]}, {"equation.alpha": 1}, "does not fit probe_middle"),
        ({"a": [1e-4, 10]}, {"mesh": {"divisions": 4, "degree": 1}}, "Refine the mesh"),
        ({"a": [1e-4, 10]}, {"time": {"steps": 6, "grid": "uniform"}}, "Take more steps"),
    ],
)
def test_a_fit_says_why_it_is_not_to_be_trusted(vary, overrides, warning):
    fit = app.run_fit(mode(vary, save("c.csv", TIMES, noisy(decay(TIMES, 0.1))), **overrides))
    assert warning in " ".join(fit.warnings)


def test_a_tolerance_mends_a_mesh_that_is_too_coarse():
    curve = save("c.csv", TIMES, noisy(decay(TIMES, 0.1)))
    overrides = {"mesh": {"divisions": 2, "degree": 1}, "accuracy.tolerance": 3e-3}
    fit = app.run_fit(mode({"a": [1e-4, 10]}, curve, **overrides))
    assert fit.intervals["a"][0] < 0.1 < fit.intervals["a"][1]
    overrides["mesh.size"] = "height"
    with pytest.raises(app.InputError, match="height changes the mesh"):
        app.run_fit(mode({"height": [0.8, 2]}, curve, **overrides))


def test_the_example_on_two_ranks_leaves_a_case_that_runs():
    command("fit", ROOT / "examples/fit.toml", "--output", "results", ranks=2)
    fit = json.loads(Path("results/fit.json").read_text())
    for name, truth in {"equation.alpha": 0.65, "a": 4e-5}.items():
        assert fit["intervals"][name][0] < truth < fit["intervals"][name][1]
    assert not fit["warnings"]
    assert Path("results/fit.png").stat().st_size > 10_000
    again = app.simulate(app.load_case("results/case.toml")).summary
    assert again["final"]["probes"] == pytest.approx(summary()["final"]["probes"], rel=1e-6)


def test_a_stopped_fit_goes_on_from_its_best_values(stop_after):
    noted = stop_after(3, "values")
    case = mode(A_AND_HEIGHT, save("c.csv", TIMES, noisy(decay(TIMES, 0.1))))
    with pytest.raises(app.Error, match="--resume"):
        app.run_fit(case, output="results")
    signals.received = 0
    resumed = app.run_fit(case, output="results", resume=True)
    assert noted[3] == pytest.approx(noted[2])
    assert resumed.values == pytest.approx(app.run_fit(case).values, rel=1e-4)
    save("c.csv", TIMES, decay(TIMES, 0.2))
    with pytest.raises(app.InputError, match=r"another study: fit\.data"):
        app.run_fit(case, output="results", resume=True)


@pytest.mark.parametrize(
    ("vary", "data", "cause"),
    [
        ({}, "c.csv", "give names with their bounds"),
        ({"a": 1}, "c.csv", "two bounds"),
        ({"a": [1, 0]}, "c.csv", "must be below"),
        ({"a": [1, 2]}, "c.csv", "not within"),
        ({"alpha": [0.1, 3]}, "c.csv", "at most 2"),
        ({"mesh.divisions": [4, 40]}, "c.csv", "whole number"),
        ({"a": [0, 1]}, "absent.csv", "cannot read"),
        ({"a": [0, 1]}, {"middle": "c.csv"}, 'Did you mean "probe_middle"'),
        (A_AND_HEIGHT, "c.csv", "too few"),
    ],
)
def test_faulty_fits_are_refused(vary, data, cause):
    save("c.csv", [1, 2], [0.5, 0.4])
    with pytest.raises(app.InputError, match=cause):
        app.run_fit(mode(vary, data))
