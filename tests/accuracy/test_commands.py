"""Errors on the command line, in the files, on several ranks and across a resume."""

from pathlib import Path

import numpy as np
import pytest

import app
from app.case.dump import as_toml
from app.files.frames import read_frames
from app.files.xdmf import XdmfWriter
from app.runtime import signals
from benchmarks.known.problems import PROBLEMS
from benchmarks.tolerances import case_for
from tests.support import ROOT, assert_same_series, command, series, summary


def estimates(directory="results"):
    return np.genfromtxt(f"{directory}/estimates.csv", delimiter=",", names=True, ndmin=1)


def test_a_small_problem_ends_with_its_errors(tmp_path):
    problem = PROBLEMS["memory"]()
    (tmp_path / "case.toml").write_text(as_toml(app.make_case(problem.case), output="results"))
    text = command("solve", "case.toml").stdout
    value, error = map(float, text.partition("probes        m ")[2].splitlines()[0].split(" ± "))
    assert abs(value - problem.answer(2)["probe_m"]) <= error < 1e-3
    assert list(estimates()["time"]) == [0.1, 2]


def test_an_estimate_that_needs_far_finer_meshes_is_made_only_if_asked_for():
    plume = ROOT / "benchmarks/cases/plume.toml"
    command("solve", plume, "--set", "output.frames=0")
    assert summary()["space_error_estimate"] is None
    assert "Ask for them with accuracy.estimate = true" in summary()["warnings"][-1]


def stopped_halfway(case, monkeypatch):
    """As by Ctrl-C, once a frame after the first has been written."""

    write = XdmfWriter.write

    def write_and_signal(self, time, *frame):
        write(self, time, *frame)
        if time > 0:
            monkeypatch.setattr(signals, "received", 2)

    with monkeypatch.context() as patch:
        patch.setattr(XdmfWriter, "write", write_and_signal)
        patch.setattr("app.runtime.monitor.LONGEST_STRIDE", 1)
        with pytest.raises(signals.StoppedError):
            app.simulate(case, output="results")
    monkeypatch.setattr(signals, "received", 0)


def test_a_stopped_run_goes_on_with_its_mesh_on_other_ranks(monkeypatch):
    case = app.make_case(
        case_for(PROBLEMS["corner"](), 1e-2), {"output.frames": 4, "mesh.divisions": 4}
    )
    whole = app.simulate(case, output="whole")
    stopped_halfway(case, monkeypatch)
    assert summary()["steps"] < whole.summary["steps"]
    text = command("solve", "results/case.toml", "--resume", ranks=2).stdout
    assert "Resumed" in text
    assert "Refining" not in text
    assert_same_series(series(), series("whole"), 1e-6)
    assert estimates() == pytest.approx(estimates("whole"))

    resumed, straight = read_frames(Path("results")), read_frames(Path("whole"))
    assert len(resumed.points) == whole.summary["unknowns"]
    assert resumed.values(3) == pytest.approx(straight.values(3), abs=1e-6)


def test_a_later_end_keeps_the_steps_and_is_held_to_the_tolerance_too():
    problem = PROBLEMS["slab"]()
    case = case_for(problem, 1e-2)
    times = app.simulate(case, output="results").series["time"]
    later = app.simulate(app.make_case(case, {"time.end": 1.5}), output="results", resume=True)
    assert np.array_equal(later.series["time"][: len(times)], times)
    for column, true in problem.answer(1.5).items():
        assert abs(later.series[column][-1] - true) <= 2 * later.estimates[column][-1]
        assert later.estimates[column][-1] < 1e-2 * abs(true)


def test_an_early_sample_that_the_stored_mesh_cannot_give_starts_the_run_again():
    problem = PROBLEMS["front"]()
    case = case_for(problem, 1e-2)
    app.simulate(case, output="results")
    again = app.make_case(case, {"output.samples": [0.01]})
    result = app.simulate(again, output="results", resume=True)
    assert "starting at t = 0" in result.summary["warnings"][0]
    true = problem.answer(0.01)["amount_xmin"]
    assert result.samples["amount_xmin"][0] == pytest.approx(true, rel=1e-2)
