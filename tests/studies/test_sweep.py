import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfcx

import app
from app.runtime import signals
from app.solvers import workspace
from tests.support import assert_same_series, command, series, summary

MODE = """
[parameters]
a = 0.1
[equation]
diffusivity = "a"
initial = "sin(pi*x)"
[mesh]
shape = "interval"
divisions = 16
degree = 2
[time]
steps = 60
[output]
probes = { middle = 0.5 }
quantities = { left = "integral / initial_integral" }
events = { half = "left - 0.5" }
[sweep]
equation.alpha = [0.5, 1]
a = { from = 0.01, to = 1, count = 3, log = true }
"""


def mode(**overrides):
    Path("case.toml").write_text(MODE)
    return app.load_case("case.toml", overrides)


def rows(directory="results"):
    with (Path(directory) / "sweep.csv").open() as file:
        return list(csv.DictReader(file))


def test_every_combination_has_its_known_answer_and_its_event():
    table = app.run_sweep(mode()).table
    rate = np.pi**2 * np.array([0.01, 0.1, 1])
    assert table["equation.alpha"].tolist() == [0.5] * 3 + [1] * 3
    assert table["a"].tolist() == [0.01, 0.1, 1] * 2
    assert table["probe_middle"] == pytest.approx([*erfcx(rate), *np.exp(-rate)], abs=2e-4)
    assert np.isnan(table["half"][3])
    assert table["half"][4:] == pytest.approx(np.log(2) / rate[1:], rel=3e-3)


def test_runs_share_a_basis_and_equal_separate_runs():
    case = app.make_case(
        {
            "parameters": {"a": 1},
            "equation": {"diffusivity": "a", "source": 1},
            "mesh": {"divisions": 24},
            "time": {"steps": 60},
            "solver": {"method": "subspace"},
            "sweep": {"equation.alpha": [0.4, 0.9], "a": [0.5, 1, 2]},
        }
    )
    swept = app.run_sweep(case)
    alone = app.simulate(app.make_case(case, {"equation.alpha": 0.9, "parameters.a": 2}))
    assert_same_series(swept.series[-1], alone.series)
    assert swept.summary["ksp_solves"] <= 2 * alone.summary["ksp_solves"]


def test_a_parameter_may_change_the_mesh():
    case = mode(
        **{"parameters.L": 1, "mesh.size": "L", "equation.initial": "sin(pi*x/L)"},
        sweep={"equation.alpha": None, "a": [0.1, 0.2], "L": [1, 2]},
    )
    table = app.run_sweep(case).table
    assert table["left"] == pytest.approx(erfcx(table["a"] * (np.pi / table["L"]) ** 2), abs=2e-4)


def test_a_run_that_finds_the_basis_full_starts_again_on_an_empty_one(monkeypatch):
    case = app.make_case(
        {
            "parameters": {"ratio": 1},
            "equation": {"diffusivity": {"near": 1, "far": "ratio"}, "source": "1 + y"},
            "mesh": {"divisions": 12, "layers": {"near": 0.5, "far": 0.5}},
            "time": {"steps": 40},
            "sweep": {"ratio": [0.01, 0.1, 1, 10, 100]},
        }
    )
    roomy = app.run_sweep(case)
    monkeypatch.setattr(workspace, "most_vectors", lambda *_: 40)
    crowded = app.run_sweep(case)
    assert roomy.summary["ksp_solves"] < crowded.summary["ksp_solves"] < 5 * 40
    assert_same_series(crowded.series[-1], roomy.series[-1])


def test_each_run_meets_a_tolerance_on_a_mesh_of_its_own():
    overrides = {"mesh": {"divisions": 2, "degree": 1}, "accuracy.tolerance": 1e-3}
    table = app.run_sweep(mode(**overrides, sweep={"equation.alpha": 0.5, "a": [0.1, 1]})).table
    assert table["probe_middle"] == pytest.approx(erfcx(np.pi**2 * table["a"]), rel=1e-3)


def test_a_run_that_fails_loses_no_other_and_ranks_change_nothing():
    serial = app.run_sweep(mode(**{"sweep.a": [0.1, -1]}))
    done = command("sweep", "case.toml", "--set", "sweep.a=[0.1, -1]", ranks=3, status=1)
    assert "2 of 4 runs failed" in done.stderr
    assert [row["status"] for row in rows()] == ["finished", "failed"] * 2
    assert "negative" in summary()["failures"]["2"]
    assert summary()["runs"] == 4
    assert_same_series(series("results/sweep-runs/0003"), serial.series[2])
    assert Path("results/sweep.png").stat().st_size > 10_000


def test_a_stopped_sweep_does_only_what_is_missing(stop_after):
    noted = stop_after(2, "run")
    with pytest.raises(app.Error, match="--resume"):
        app.run_sweep(mode(), output="results")
    assert [row["status"] for row in rows()] == ["finished"] * 2 + ["not run"] * 4
    assert summary()["status"] == "stopped"
    signals.received = 0
    with Path("results/journal.jsonl").open("a") as journal:
        journal.write('{"run": 2, "fin')  # as a kill leaves it
    with pytest.raises(app.InputError, match=r"another study: time\.steps"):
        app.run_sweep(mode(**{"time.steps": 61}), output="results", resume=True)
    resumed = app.run_sweep(mode(), output="results", resume=True)
    assert noted == list(range(6))
    assert resumed.table["left"] == pytest.approx(app.run_sweep(mode()).table["left"], abs=1e-7)
    assert resumed.series[0]["left"][-1] == resumed.table["left"][0]


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ({"aa": [1]}, 'no such parameter. Did you mean "a"'),
        ({"time.ende": [1]}, 'Did you mean "end"'),
        ({"a": []}, "1 to 100,000 values"),
        ({"a": ["x"]}, "constant"),
        ({"a": {"count": 1e9}}, "count must be"),
        ({"a": {"from": 0}}, "one sign"),
        ({"alpha": [1]}, "given twice"),
        ({"a": [-1, -2]}, "negative"),
        ({"a": {"count": 99_999}}, "199,998 combinations"),
    ],
)
def test_faulty_sweeps_are_refused(sweep, cause):
    with pytest.raises(app.InputError, match=cause):
        app.run_sweep(mode(sweep=sweep))


def test_a_run_whose_estimate_cannot_be_made_has_failed():
    Path("case.toml").write_text(
        '[parameters]\nd = 1\n[equation]\nalpha = 0.7\ninitial = "step(x - 0.437)"\n'
        'diffusivity = "d*1e-40"\n[mesh]\nshape = "interval"\ndivisions = 8\n[time]\nsteps = 6\n'
        "[accuracy]\nestimate = true\n[sweep]\nd = [1, 2]\n"
    )
    assert "2 of 2 runs failed" in command("sweep", "case.toml", status=1).stderr


def test_a_sweep_whose_runs_all_failed_says_that_it_has_no_picture():
    blowing_up = {"equation.source": "1 / (0.5 - t)", "time.steps": None, "sweep": {"a": [1]}}
    with pytest.raises(app.InputError, match="all runs failed"):
        app.run_sweep(mode(**blowing_up)).plot()
