"""Files that several hosts write, and what a log shows."""

import errno
import fcntl
import os
import threading
from pathlib import Path

import numpy as np
import pytest

import app
from app.files import directory, writing
from app.files.checkpoint import container
from app.runtime import terminal
from tests.support import case


def test_a_write_locks_just_its_own_bytes(monkeypatch):
    Path("file").write_bytes(bytes(40))
    locks = []
    monkeypatch.setattr(fcntl, "lockf", lambda _, kind, size, start: locks.append((start, size)))
    writing.write_at(Path("file"), 8, np.array([[1.0], [2.0]]))
    writing.write_at(Path("file"), 24, np.empty((0, 3)), sync=True)
    assert locks == [(8, 16)]
    assert np.fromfile("file").tolist() == [0, 1, 2, 0, 0]


@pytest.mark.parametrize("reason", [errno.ENOLCK, errno.EAGAIN])
def test_without_a_lock_the_write_is_synchronous(reason, monkeypatch):
    def refuse(*_):
        raise OSError(reason, "no lock")

    Path("file").write_bytes(b"....")
    modes, real_open = [], os.open
    monkeypatch.setattr(fcntl, "lockf", refuse)
    monkeypatch.setattr(os, "open", lambda path, mode: modes.append(mode) or real_open(path, mode))
    writing.write_at(Path("file"), 1, b"ab")
    assert modes == [os.O_WRONLY | os.O_DSYNC]
    assert Path("file").read_bytes() == b".ab."


@pytest.mark.parametrize("place", [3, container.FIRST_LINE + 7, -5])
def test_a_checkpoint_that_is_damaged_on_its_way_does_not_replace_the_last(place, monkeypatch):
    def damaging(path, offset, data, sync=False):
        writing.write_at(path, offset, data, sync)
        if sync:
            content = bytearray(path.read_bytes())
            content[place] ^= 1
            path.write_bytes(content)

    app.simulate(case(equation={"source": 1}, time={"steps": 4}), output="results")
    good = Path("results/checkpoint.bin").read_bytes()
    monkeypatch.setattr(container, "write_at", damaging)
    longer = case(equation={"source": 1}, time={"steps": 8, "end": 2})
    with pytest.raises(app.SolveError, match="gave back other bytes"):
        app.simulate(longer, output="results", resume=True)
    assert Path("results/checkpoint.bin").read_bytes() == good


def test_a_case_that_is_set_aside_still_finds_its_files():
    Path("results").mkdir()
    Path("f.csv").write_text("0,0\n1,1")
    Path("results/case.toml").write_text('parameters.f.file = "../f.csv"')
    moved = directory.set_aside(Path("results"))
    assert "../../f.csv" in (moved / "case.toml").read_text()
    app.load_case(moved / "case.toml")
    Path("results/case.toml").write_text("[spoilt")
    assert (directory.set_aside(Path("results")) / "case.toml").read_text() == "[spoilt"


def test_an_extended_run_sets_its_pictures_aside_and_its_log_ends_on_the_last_step(capsys):
    app.simulate(case(equation={"source": 1}, time={"steps": 4}), output="results")
    Path("results/field.png").touch()
    longer = case(equation={"source": 1}, time={"steps": 200, "end": 2})
    steps = app.simulate(longer, output="results", resume=True, progress=True).summary["steps"]
    assert [path.name for path in Path("results/earlier-1").iterdir()] == ["field.png"]
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Step")]
    assert f"{steps} of {steps}, t = 2" in lines[-1]


def test_long_work_is_reported_and_short_work_is_not(monkeypatch):
    shown, spoke = [], threading.Event()
    monkeypatch.setattr(terminal, "_write", lambda _, text: shown.append(text) or spoke.set())
    speaker = terminal.Terminal(talks=True, warns=True)
    with speaker.working("a small mesh"):
        pass
    monkeypatch.setattr(terminal, "SHORTEST_PAUSE", 0.001)
    with speaker.working("a large mesh"):
        assert spoke.wait(60)
    assert shown[0].startswith("Setting up      a large mesh, 0:00:0")
