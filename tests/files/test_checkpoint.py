import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from dolfinx import mesh
from mpi4py import MPI

import app
from app.files.checkpoint.container import Container
from app.files.results import Results
from app.runtime import signals
from app.runtime.monitor import PAUSE
from tests.support import (
    ENVIRONMENT,
    ROOT,
    assert_same_series,
    box,
    case,
    command,
    command_line,
    long,
    series,
    sets,
    summary,
    vtk_frames,
)

SAMPLES = sorted((ROOT / "tests/data").glob("format-*/*"))
PROBLEM = {
    "equation": {
        "kirchhoff": "1 + s",
        "memory": "1 - 0.2*t^(-0.3) + sin(t)/9",
        "initial": "x",
        "source": "step(t - 0.6)",
    },
    "boundary": {"xmin": {"value": "t"}, "default": {"transfer": 1}},
    "mesh": {"divisions": 6, "degree": 2},
    "output": {"frames": 9, "samples": [0.1, 0.9], "probes": {"p": [0.3, 0.3]}},
}


def stop_at(step, problem, monkeypatch):
    record = Results.record

    def record_and_signal(self, taken):
        record(self, taken)
        monkeypatch.setattr(signals, "received", signal.SIGTERM * (taken[-1].number >= step))

    with monkeypatch.context() as patch:
        patch.setattr(Results, "record", record_and_signal)
        patch.setattr("app.runtime.monitor.LONGEST_STRIDE", 1)
        with pytest.raises(signals.StoppedError):
            app.simulate(problem, output="results")
    signals.received = 0
    assert summary()["status"] == "stopped"


def assert_like_an_unbroken_run(whole="whole"):
    assert_same_series(series(), series(whole))
    for (time_a, a), (time_b, b) in zip(vtk_frames(), vtk_frames(whole), strict=True):
        assert time_a == time_b
        np.testing.assert_allclose(a["u"], b["u"], atol=1e-7)


@pytest.mark.parametrize(
    ("solver", "steps", "ranks", "then"),
    [
        ({"method": "subspace"}, {"steps": 150}, 3, "subspace"),
        ({"method": "subspace"}, {"tolerance": 1e-4}, 2, "full"),
        long({"method": "full"}, {"tolerance": 1e-4}, 3, "full"),
        ({"method": "full"}, {"steps": 150}, 4, "auto"),
        ({"method": "full", "history": "exact"}, {"steps": 150, "scheme": "linearized"}, 1, "full"),
    ],
)
def test_resuming_on_other_ranks_ends_like_an_unbroken_run(solver, steps, ranks, then, monkeypatch):
    problem = case(solver=solver, time=steps, **PROBLEM)
    app.simulate(problem, output="whole")
    stop_at(60 if "steps" in steps else 25, problem, monkeypatch)
    done = command(
        "solve", "results/case.toml", "--resume", "--set", f"solver.method={then}", ranks=ranks
    )
    assert "Resumed" in done.stdout
    assert_like_an_unbroken_run()


@pytest.mark.parametrize(
    ("first", "second", "tolerance"),
    [
        ({"steps": 20, "grid": "uniform"}, {"steps": 40, "grid": "uniform"}, 1e-7),
        ({"tolerance": 1e-5}, {"tolerance": 1e-5}, 2e-5),
        (
            {"tolerance": 1e-5, "scheme": "implicit"},
            {"tolerance": 1e-5, "scheme": "implicit"},
            2e-5,
        ),
        ({"steps": 200}, {"steps": 200}, 1e-4),
    ],
)
def test_a_finished_run_can_be_extended(first, second, tolerance):
    sections = {"equation": {"source": "1 + t", "memory": -1}, "output": {"frames": 3}}
    before = app.simulate(case(time=first, **sections), output="results")
    longer = case(time=second | {"end": 2}, **sections)
    extended, whole = app.simulate(longer, output="results", resume=True), app.simulate(longer)
    assert extended.series["l2_norm"][-1] == pytest.approx(
        whole.series["l2_norm"][-1], rel=tolerance
    )
    assert np.array_equal(
        series()["l2_norm"][: len(before.series["step"])], before.series["l2_norm"]
    )
    assert (np.diff(series()["time"]) > 0).all()
    assert [time for time, _ in vtk_frames()] == [0, 0.5, 1, 2]


def test_a_changed_problem_a_damaged_file_and_a_newer_format_are_refused_by_name():
    Path("f.csv").write_text("0,0\n1,1")
    problem = case(
        parameters={"f": {"file": "f.csv"}}, equation={"source": "f(t)"}, time={"steps": 9}
    )
    app.simulate(problem, output="results")
    checkpoint = Path("results/checkpoint.bin")
    good = checkpoint.read_bytes()

    def refusal(data=good, **overrides):
        checkpoint.write_bytes(data)
        with pytest.raises(app.InputError) as caught:
            app.simulate(app.make_case(problem, overrides), output="results", resume=True)
        return str(caught.value)

    assert "equation.alpha was 0.5, and is 0.6" in refusal(**{"equation.alpha": 0.6})
    assert "time.end" in refusal(**{"time.end": 0.5})
    assert "newer format 4" in refusal(good.replace(b"checkpoint 3", b"checkpoint 4"))
    for place in (3, 24, 100, 500, len(good) - 900):
        assert "damaged" in refusal(good[:place] + bytes([good[place] ^ 4]) + good[place + 1 :])
        assert "damaged" in refusal(good[:place])
    Path("f.csv").write_text("0,0\n1,2")
    assert "parameters.f.file" in refusal()
    assert summary()["status"] == "finished"


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: f"{path.parent.name} {path.name}")
def test_checkpoints_of_every_format_still_resume(sample):
    shutil.copytree(sample, "results")
    problem = app.load_case("results/case.toml")
    app.simulate(problem, output="whole")
    stored = series()
    assert 0 < stored["time"][-1] < series("whole")["time"][-1]
    resumed = app.simulate(problem, output="results", resume=True)
    assert not Path("results/earlier-1").exists()
    assert np.array_equal(series()["l2_norm"][: len(stored["time"])], stored["l2_norm"])
    if tolerance := problem.accuracy.tolerance:  # each release chooses steps of its own
        for name in ("l2_norm", "amount_xmin"):
            wanted = series("whole")[name]
            assert resumed.series[name][-1] == pytest.approx(
                wanted[-1], abs=tolerance * np.ptp(wanted)
            )
    else:
        assert_like_an_unbroken_run()


@pytest.mark.parametrize(
    ("first", "rule"), [({"derivative": "l1"}, "l1"), ({"scheme": "implicit"}, "l2-1sigma")]
)
def test_a_checkpoint_goes_on_with_the_rule_that_wrote_it(first, rule):
    sections = {"equation": {"source": 1}, "output": {"frames": 0}}
    app.simulate(case(time=first | {"tolerance": 1e-3}, **sections), output="results")
    later = case(time={"end": 2, "tolerance": 1e-3}, **sections)
    assert app.simulate(later, output="results", resume=True).summary["derivative"] == rule
    named = app.make_case(later, {"time.end": 3, "time.derivative": "radau"})
    with pytest.raises(app.InputError, match=f"time.derivative was {rule}, and is radau"):
        app.simulate(named, output="results", resume=True)


LONG = sets({"mesh.divisions": 12, "time.steps": 6000, "output.frames": 12})


def start(line):
    process = subprocess.Popen(
        line,
        env=ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    for shown in process.stdout:
        if shown.startswith("Step"):
            return process
    raise AssertionError(process.communicate()[1])


@pytest.mark.parametrize(
    ("number", "ranks"),
    [(signal.SIGINT, []), (signal.SIGTERM, ["-n", "2"]), (signal.SIGUSR1, ["-n", "3"])],
)
def test_run_passes_signals_on_and_they_leave_a_checkpoint(number, ranks):
    if not (ROOT / ".conda").exists():
        pytest.skip("./run would build an environment of its own")
    process = start([ROOT / "run", "solve", *ranks, *LONG, "--set", "time.steps=200000"])
    process.send_signal(number)
    message = process.communicate(timeout=100)[1]
    assert process.returncode == 128 + number
    assert message.startswith(f"Stopped by {number.name} after step")
    assert len(message.splitlines()) == 1
    assert summary()["status"] == "stopped"
    assert Path("results/checkpoint.bin").exists()


@pytest.mark.long
def test_runs_killed_at_random_moments_lose_nothing():
    command("solve", *LONG, "--output", "whole")
    again = [*LONG, "--resume", "--set", "output.checkpoint_minutes=0.001"]
    for ranks, delay in zip(
        (1, 2, 1, 3), np.random.default_rng(3).uniform(0.05, 0.3, 4), strict=True
    ):
        process = start(command_line("solve", *again, ranks=ranks))
        time.sleep(delay)
        for victim in [*psutil.Process(process.pid).children(), process]:
            victim.kill()
        process.communicate()
        assert all(np.isfinite(grid["u"]).all() for _, grid in vtk_frames())
        if summary()["status"] == "finished":
            break
    command("solve", *again)
    assert_like_an_unbroken_run()


def test_a_frame_that_a_resume_cannot_write_is_named():
    sections = {"equation": {"source": 1}, "time": {"steps": 9}}
    app.simulate(case(output={"times": [0.5]}, **sections), output="results")
    more = case(output={"times": [0.25, 0.5]}, **sections)
    (warning,) = app.simulate(more, output="results", resume=True).summary["warnings"]
    assert "t = 0.25 lies before the checkpoint" in warning


@pytest.mark.parametrize("method", ["subspace", "full"])
@pytest.mark.parametrize(("first", "then"), [("exact", "compressed"), ("compressed", "exact")])
def test_a_resumed_run_may_ask_for_another_history(first, then, method, monkeypatch):
    problem = case(solver={"history": first, "method": method}, time={"steps": 100}, **PROBLEM)
    app.simulate(problem, output="whole")
    stop_at(40, problem, monkeypatch)
    app.simulate(app.make_case(problem, {"solver.history": then}), output="results", resume=True)
    assert_like_an_unbroken_run()


def test_a_callers_mesh_and_its_tags_must_be_those_of_the_checkpoint():
    def run(length=1, moved=0, tagged=2, end=2):
        own = mesh.create_interval(MPI.COMM_SELF, 8, [0, length])
        own.geometry.x[3, 0] += moved
        tags = mesh.meshtags(own, 1, np.arange(tagged, dtype=np.int32), 1)
        equation = {"source": {"1": 1, "default": 0}}
        problem = case(equation=equation, time={"steps": 4, "end": end})
        return app.simulate(problem, mesh=own, cell_tags=tags, output="results", resume=True)

    run(end=1)
    for change in ({"length": 5}, {"moved": 1e-4}, {"tagged": 3}):
        with pytest.raises(app.InputError, match="for another mesh"):
            run(**change)
    assert run().series["time"][-1] == 2


def test_a_checkpoint_that_is_due_is_written_before_the_next_step():
    stored = []

    def source(x, t, u):
        if Path("results/checkpoint.bin").exists():
            record = Container(MPI.COMM_WORLD, Path("results/checkpoint.bin")).record
            stored.append((t, record["stepper"]["state"]["number"]))
        time.sleep(PAUSE)
        return 1 - u

    steps, output = {"steps": 4, "grid": "uniform"}, {"frames": 0, "checkpoint_minutes": 1e-6}
    problem = case(equation={"source": source}, mesh=box(1, 4), time=steps, output=output)
    app.simulate(problem, output="results")
    assert {number for t, number in stored if 0.75 < t < 1} == {3}
