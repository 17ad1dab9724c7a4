import signal

import numpy as np
import pytest

import app
from app.files.results import Results
from app.runtime import signals
from tests.mixes import RESUMED, TIME
from tests.support import ROOT, assert_same_series, case, command, long, series, summary, vtk_frames


def stop_half_way(problem, directory, monkeypatch):
    record = Results.record

    def record_and_signal(self, steps):
        record(self, steps)
        if steps[-1].number >= TIME["steps"] // 2:
            signals.received = signal.SIGTERM

    with monkeypatch.context() as patch:
        patch.setattr(Results, "record", record_and_signal)
        patch.setattr(signals, "received", 0)
        patch.setattr("app.runtime.monitor.LONGEST_STRIDE", 1)
        with pytest.raises(signals.StoppedError):
            app.simulate(problem, output=directory)


@pytest.mark.parametrize("names", [list(RESUMED)[1::2], long(list(RESUMED)[::2])], ids=" ".join)
def test_three_ranks_give_the_same_files_as_one_also_when_they_resume_its_run(names, monkeypatch):
    for name in names:
        sections = RESUMED[name]
        app.simulate(case(**sections), output=f"{name}/whole")
        stop_half_way(case(**sections), f"{name}/resumed", monkeypatch)
        assert series(f"{name}/resumed")["time"][-1] < 1
    assert command(ROOT / "tests/problem/ranks.py", *names, ranks=3).stdout.count("agreed") == 3
    for name in names:
        whole = f"{name}/whole"
        for other in (f"{name}/resumed", f"{name}/ranks"):
            assert summary(other)["ranks"] == 3
            assert_same_series(series(other), series(whole))
            assert summary(other)["events"] == pytest.approx(summary(whole)["events"])
            for (_, found), (_, wanted) in zip(vtk_frames(other), vtk_frames(whole), strict=True):
                np.testing.assert_allclose(found["u"], wanted["u"], atol=1e-6, err_msg=other)
                np.testing.assert_allclose(found.points, wanted.points, atol=1e-14)
                assert np.array_equal(found.cells, wanted.cells)
