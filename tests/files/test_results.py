import csv
import os
import resource
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from mpi4py import MPI

import app
from app.files.directory import claimed
from tests.support import (
    ENVIRONMENT,
    ROOT,
    assert_same_series,
    box,
    case,
    command,
    command_line,
    execute,
    series,
    sets,
    summary,
    vtk_frames,
)

SMALL = sets({"mesh.divisions": 4, "time.steps": 5})


@pytest.mark.parametrize(("dimension", "degree"), [(1, 1), (1, 3), (2, 2), (2, 3), (3, 1), (3, 2)])
def test_frames_are_right_at_the_nodes_and_at_exactly_the_times_asked_for(dimension, degree):
    times = [0, 1e-12, 2e-12, 0.3337, 1]
    sections = {
        "mesh": box(dimension, 2, degree=degree),
        "time": {"steps": 6},
        "output": {"times": times},
    }
    result = app.simulate(
        case(equation={"alpha": 1, "exact": f"(1 + t) * x^{degree}"}, **sections), output="results"
    )
    frames = vtk_frames()
    assert [time for time, _ in frames] == times
    for time, grid in frames:
        assert grid.n_points == result.summary["unknowns"]
        np.testing.assert_allclose(grid["u"], (1 + time) * grid.points[:, 0] ** degree, atol=1e-7)
    assert grid.compute_cell_sizes()[
        ["Length", "Area", "Volume"][dimension - 1]
    ].sum() == pytest.approx(1)


def test_frames_between_steps_follow_a_singular_start():
    times = [1e-9, 1e-4, 0.77]
    sections = {
        "mesh": box(1, 2),
        "time": {"steps": 8},
        "output": {"times": times, "samples": times},
    }
    result = app.simulate(case(equation={"exact": "t^alpha + t"}, **sections), output="results")
    exact = np.sqrt(times) + times
    np.testing.assert_allclose([grid["u"][0] for _, grid in vtk_frames()][1:], exact[1:], rtol=1e-2)
    np.testing.assert_allclose(result.samples["integral"], exact, rtol=0.1)
    assert len(Path("results/samples.csv").read_text().splitlines()) == 4


def test_the_xml_is_appended_to_and_never_rewritten(monkeypatch):
    written, replace = [], Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda self, to: written.append(to.name) or replace(self, to)
    )
    app.simulate(case(time={"steps": 3}, output={"frames": 300}), output="results")
    assert written.count("solution.xdmf") == 1
    assert len(list(ElementTree.parse("results/solution.xdmf").iter("Time"))) == 300


def test_names_stay_text_in_xml_and_csv():
    name = "=1+1;<a>&'b',{c}"
    Path("part.msh").write_text((ROOT / "examples/clay.msh").read_text().replace("liner", name))
    output = {"probes": {'=cmd|"x"\n': [1, 1]}, "frames": 1}
    app.simulate(
        case(mesh={"file": "part.msh"}, time={"steps": 1}, output=output), output="results"
    )
    assert name in [
        item.get("Value") for item in ElementTree.parse("results/solution.xdmf").iter("Information")
    ]
    with Path("results/series.csv").open() as file:
        header, *rows = csv.reader(file)
    assert f"integral_{name}" in header
    assert all(cell[0].isalpha() for cell in header)
    assert {len(row) for row in rows} == {len(header)}


def test_running_twice_keeps_both_results_and_the_written_case_runs_as_it_stands():
    command("solve", *SMALL)
    assert "earlier-1" in command("solve", "results/case.toml").stdout
    assert_same_series(series(), series("results/earlier-1"))
    assert ",".join(series()).startswith("step,time,l2_norm,gradient_norm,kirchhoff,integral,l2_e")
    assert len(vtk_frames("results/earlier-1")) == 51


def test_a_users_own_files_are_never_moved():
    Path("case.toml").write_text("[time]\nsteps = 2")
    assert "no run wrote" in command("solve", "case.toml", "--output", ".", status=2).stderr
    assert Path("case.toml").read_text() == "[time]\nsteps = 2"


def test_two_runs_cannot_share_a_directory():
    with claimed(MPI.COMM_SELF, Path("results")):
        assert "another run" in command("solve", *SMALL, status=2).stderr


def test_an_unwritable_directory_is_named():
    Path("file").touch()
    with pytest.raises(app.InputError, match=r"cannot write to the directory .*file/results"):
        app.simulate(case(), output="file/results")


@pytest.mark.parametrize("frames", [0, 500])
def test_a_disk_that_fills_up_fails_the_run_and_the_summary_says_so(frames):
    """A limit on the size of files stands in for the disk."""
    arguments = sets({"mesh.divisions": 16, "output.frames": frames})
    command("solve", *arguments, "--output", "compiles the forms")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))

    environment = ENVIRONMENT | {"OMPI_MCA_btl": "self"}
    done = command(
        "solve", *arguments, "--set", "time.steps=9000", status=1, preexec_fn=limit, env=environment
    )
    assert "cannot write" in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert summary()["status"] == "failed"
    assert series()["step"].tolist() == list(range(len(series()["step"])))


def test_check_lists_the_names_and_their_conditions_and_writes_nothing():
    shown = command("solve", ROOT / "examples/clay.toml", "--check").stdout
    for expected in (
        "766 cells",
        "clay (1), liner (2), silt (3)",
        "pond (4): u = leachate",
        "default: inflow = 0",
    ):
        assert expected in shown
    assert list(Path().iterdir()) == []


def test_a_killed_compilation_does_not_block_the_next_run():
    environment = ENVIRONMENT | {"XDG_CACHE_HOME": str(Path("cache").resolve())}
    Path("empty.toml").touch()
    command("solve", "empty.toml", *SMALL, env=environment)
    for path in Path("cache/kirchhoff").glob("*/*"):
        path.write_bytes(b"") if path.suffix == ".c" else path.unlink()
    command("solve", "empty.toml", *SMALL, env=environment)
    assert summary()["status"] == "finished"


@pytest.mark.parametrize(("given", "expected"), [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2)])
def test_one_thread_a_rank_unless_the_user_says_otherwise(given, expected):
    environment = {k: v for k, v in ENVIRONMENT.items() if not k.endswith("_NUM_THREADS")} | given
    script = (
        "import argparse, threadpoolctl\nfrom app.driver import command\n"
        "def main(_):\n    import numpy\n"
        "    print(threadpoolctl.threadpool_info()[0]['num_threads'])\n"
        "command.launch(argparse.ArgumentParser(), main)"
    )
    shown = execute(["python", "-c", script], env=environment).stdout
    assert int(shown) == min(expected, len(os.sched_getaffinity(0)))


def test_help_loads_nothing_heavy_and_missing_dolfinx_is_explained():
    for name in ("solve", "converge", "paper", "plot"):
        assert "examples:" in execute(["python", "-S", "-m", f"app.{name}", "--help"]).stdout
    assert (
        execute(["python", "-S", "-m", "app.solve", "--version"]).stdout.strip() == app.__version__
    )
    assert "conda-forge" in execute(["python", "-S", "-m", "app.solve"], status=1).stderr


def test_a_users_own_modules_are_not_imported():
    Path("meshes.py").write_text("raise SystemExit(9)")
    assert "valid" in command("solve", "--check").stdout


def test_a_reader_that_leaves_does_not_end_the_run():
    line = command_line("solve", *SMALL)
    with subprocess.Popen(line, stdout=subprocess.PIPE, env=ENVIRONMENT) as process:
        process.stdout.close()
    assert (process.returncode, summary()["status"]) == (0, "finished")


def test_a_steady_run_that_failed_is_not_called_damaged():
    problem = case(mesh=box(1, 4), equation={"source": "10 * exp(u)"}, time={"end": "steady"})
    with pytest.raises(app.SolveError, match="No steady state"):
        app.simulate(problem, output="results")
    assert "has not reached a steady state" in command("plot", status=2).stderr
    Path("results/summary.json").write_text('{"status": "finished"}')
    with pytest.raises(app.InputError, match="is damaged"):
        app.open_results("results")
