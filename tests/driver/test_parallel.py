from pathlib import Path

import numpy as np
import pytest

from tests.support import ROOT, command, long, sets, summary, vtk_frames


@pytest.mark.parametrize("ranks", [long(2), long(3), 4])
def test_ranks_agree_with_the_serial_run_even_when_they_outnumber_the_cells(ranks):
    assert command(ROOT / "tests/driver/ranks.py", ranks=ranks).stdout.count("agreed") == ranks


def test_the_default_example_runs_quietly_on_four_ranks():
    done = command("solve", ranks=4)
    assert done.stderr == ""
    assert done.stdout.count("D^α u − (1 + s) Δu = f − ∫₀ᵗ Δu dτ") == 1
    assert "from space and time together" in done.stdout
    assert "\x1b" not in done.stdout
    assert (summary()["ranks"], summary()["cells"], len(vtk_frames())) == (4, 8192, 51)


def test_a_refined_gmsh_mesh_gives_the_same_file_on_any_number_of_ranks():
    Path("case.toml").write_text(
        f'[equation]\nexact = "t * (x + 2*y)"\n[mesh]\nfile = "{ROOT}/examples/clay.msh"\n'
        "refine = 1\n[time]\nsteps = 7\nend = 2\n[output]\nframes = 3"
    )
    for ranks in (1, 4):
        command("solve", "case.toml", "--output", ranks, "--set", "equation.alpha=1", ranks=ranks)
    for (time, one), (_, four) in zip(vtk_frames("1"), vtk_frames("4"), strict=True):
        np.testing.assert_allclose(four["u"], time * (four.points @ [1, 2, 0]), atol=1e-6)
        np.testing.assert_allclose(one.points, four.points, atol=1e-14)
        assert np.array_equal(one.cells, four.cells)
        assert set(four["region"]) == {1, 2, 3}


@pytest.mark.parametrize(
    ("settings", "status", "cause"),
    [
        ({"time.stpes": 3}, 2, 'Did you mean "steps"'),
        ({"equation.diffusivity": "x + y - 0.1"}, 2, "negative"),
        ({"equation.source": "sqrt(0.9 + x + y - t)", "time.steps": 40}, 1, "NaN"),
    ],
)
def test_a_fault_on_any_rank_stops_all_with_one_message(settings, status, cause):
    done = command("solve", *sets(settings | {"mesh.divisions": 8}), ranks=3, status=status)
    assert done.stderr.count(cause) == 1
    assert "Traceback" not in done.stderr


def test_a_crash_of_one_rank_does_not_leave_the_others_waiting():
    Path("crash.py").write_text(
        "import runpy\nfrom app.runtime import environment\nenvironment.prepare()\n"
        "from mpi4py import MPI\nfrom app.outputs.step_series import StepSeries\n"
        "if MPI.COMM_WORLD.rank == 1:\n    StepSeries.record = lambda *_: 1 / 0\n"
        "runpy.run_module('app.solve', run_name='__main__')\n"
    )
    done = command(Path("crash.py"), "--set", "time.steps=9", ranks=3, status=1)
    assert done.stderr.count("ZeroDivisionError") == 1
    assert summary()["status"] == "failed"
