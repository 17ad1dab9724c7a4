import csv
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import app
from tests.support import ROOT, box, case, command, long, series, sets, summary

# (table, α, nodes): the true errors in L² and H¹, from an independent NumPy code of the scheme.
INDEPENDENT = {
    (1, 0.4, 3): (1.6861e-2, 1.0682e-1),
    (1, 0.6, 17): (3.4363e-4, 1.5181e-2),
    (2, 0.4, 17): (3.3128e-4, 1.5182e-2),
    (2, 0.6, 5): (5.4954e-3, 5.8778e-2),
    (3, 0.4, 9): (2.6034e-3, 3.0692e-2),
    (3, 0.6, 17): (5.3892e-4, 1.5204e-2),
    (4, 0.4, 5): (6.3254e-3, 5.8974e-2),
    (4, 0.6, 17): (3.9269e-4, 1.5181e-2),
}


def rows_of(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def is_a_picture(path):
    return (
        len(np.unique(np.array(Image.open(path).convert("RGB")).reshape(-1, 3)[::7], axis=0)) > 30
    )


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_the_papers_tables_and_figures(ranks):
    assert "Table 4" in command("paper", "--output", "out", ranks=ranks).stdout
    rows = {
        (int(r["table"]), float(r["alpha"]), int(r["nodes_per_side"])): r
        for r in rows_of("out/tables.csv")
    }
    assert len(rows) == 32
    for key, expected in INDEPENDENT.items():
        assert [float(rows[key][name]) for name in ("true_l2", "true_h1")] == pytest.approx(
            expected, rel=2e-4
        )
    for row in rows.values():
        if row["printed_h1"]:
            assert float(row["centroid_h1"]) == pytest.approx(float(row["printed_h1"]), rel=0.01)
    assert [is_a_picture(path) for path in Path("out").glob("*.png")] == 4 * [True]


def test_a_time_study_on_a_coarse_mesh_is_not_masked():
    command(
        "converge",
        "--refine",
        "time",
        "--levels",
        3,
        "--alpha",
        0.4,
        0.6,
        *sets({"mesh.divisions": 4}),
        ranks=2,
    )
    rows = rows_of("results/convergence.csv")
    assert [row["alpha"] for row in rows] == 3 * ["0.4"] + 3 * ["0.6"]
    assert [float(row["l2_greatest_order"]) for row in rows[2::3]] == pytest.approx([2, 2], abs=0.1)
    assert Path("results/convergence.tex").read_text().count(r"\\") == 7
    assert is_a_picture("results/convergence.png")


def test_a_convergence_study_keeps_its_tables_without_matplotlib(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "app.studies.pictures", raising=False)
    problem = case(equation={"source": 1}, mesh=box(1, 4), time={"steps": 4})
    app.run_convergence(problem, "time", 2, output="results", progress=True)
    assert len(rows_of("results/convergence.csv")) == 2
    assert "not drawn, since matplotlib is not installed" in capsys.readouterr().err


def test_a_time_study_does_not_hide_a_blow_up():
    Path("case.toml").write_text('equation.source = "1 / (0.5 - t)"\nmesh.divisions = 4')
    assert "blows up" in command("converge", "case.toml", "--refine", "time", status=1).stderr


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_pictures_without_a_screen(dimension):
    output = {"frames": 3, "probes": {"$odd_{name": [0.5] * dimension}}
    problem = case(equation={"source": 1}, mesh=box(dimension, 4), time={"steps": 9}, output=output)
    app.simulate(problem, output="results")
    done = command("plot", "results", "--time", 0.45)
    assert ("t = 0.5" in done.stdout, done.stderr) == (True, "")
    assert is_a_picture("results/field.png")
    assert is_a_picture("results/series.png")
    assert Image.open("results/animation.gif").n_frames == 3


def test_plotting_a_directory_without_results_is_refused():
    assert "Is this a run's output?" in command("plot", ".", status=2).stderr


def example(name, *warned_of, **overrides):
    app.simulate(app.load_case(ROOT / f"examples/{name}.toml", overrides), output="results")
    assert tuple(warning.split(":")[0] for warning in summary()["warnings"]) == warned_of
    return series()


def test_the_papers_example():
    assert example("paper", **{"mesh.divisions": 16})["probe_centre"][-1] == pytest.approx(
        1 / 16, rel=0.01
    )


@pytest.mark.long
def test_the_tablet_releases_what_it_loses():
    found = example("tablet", "The mesh is faceted", **{"output.frames": 0})
    np.testing.assert_allclose(
        found["amount_surface"], found["integral"] - found["integral"][0], atol=1e-5
    )
    assert 0.6 < -found["amount_surface"][-1] / found["integral"][0] < 0.9


def test_the_clay_holds_what_has_not_passed_through():
    found = example("clay", **{"accuracy.tolerance": None})
    held = found["integral"] + found["integral_liner"]
    np.testing.assert_allclose(found["amount_pond"] + found["amount_aquifer"], held, atol=1e-5)


def test_the_nonlinear_example_is_strongly_nonlinear():
    assert example("nonlinear", **{"mesh.divisions": 16})["kirchhoff"].max() > 10


def test_the_example_meshes_can_be_made_again():
    command(ROOT / "examples/make_meshes.py", ".")
    found = app.simulate(case(mesh={"file": "clay.msh"}, time={"steps": 1})).summary
    assert found["measure"] == pytest.approx(12)
