"""A result as a notebook sees it."""

import gc
import json
import shutil
import weakref
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.special import erfcx

import app
from app.run import past
from app.run.run import Run
from tests.support import ROOT, box, command, mode
from tests.variational import problems

WORLD = MPI.COMM_WORLD
POINTS = np.array([[0.31, 0.42], [0.5, 0.5], [1, 0.2]])


def exact(t):
    return erfcx(0.2 * np.pi**2 * np.sqrt(t)) * np.sin(np.pi * POINTS).prod(axis=1)


def decay(**more):
    equation = {"diffusivity": 0.1, "initial": mode(2)}
    return app.make_case({"equation": equation, "mesh": box(2, 6, degree=3)}, more)


def check_the_past(**more):
    result, times = app.simulate(decay(**more)), [0, 0.013, 0.37, 1]
    assert result.at(POINTS, times) == pytest.approx(np.array(list(map(exact, times))), abs=7e-4)
    assert result.field().x.array == pytest.approx(result.u.x.array)
    return result


@pytest.mark.parametrize("more", [{}, {"solver.method": "full"}, {"time.steps": 100}], ids=str)
def test_u_is_known_at_any_time_and_point(more):
    result = check_the_past(**more, **{"output": {"probes": {"p": POINTS[0]}, "samples": [0.2]}})
    assert result.at(POINTS[0], 0.2) == pytest.approx(result.samples["probe_p"][0], abs=1e-12)
    assert np.isnan(result.at([[0.5, 0.5], [2, 2]])).tolist() == [False, True]
    assert result.table()["l2_norm"].tolist() == result.series["l2_norm"].tolist()


def test_so_it_is_on_three_ranks():
    command(__file__, ranks=3)


def test_a_result_keeps_no_run_alive(monkeypatch):
    runs, made = [], Run.__init__
    monkeypatch.setattr(Run, "__init__", lambda *a: runs.append(weakref.ref(a[0])) or made(*a))
    result = app.simulate(decay())
    gc.collect()
    assert [run() for run in runs] == [None]
    assert result.at(POINTS, 0.5) == pytest.approx(exact(0.5), abs=7e-4)


def test_a_past_that_is_too_large_or_before_a_resume_names_the_way_out(monkeypatch):
    app.simulate(decay(), output="results")
    resumed = app.simulate(decay(**{"time.end": 2}), output="results", resume=True)
    assert resumed.at(POINTS, 1.5) == pytest.approx(exact(1.5), abs=7e-4)
    with pytest.raises(app.InputError, match=r"resumed at t = 1.*open_results"):
        resumed.field(0.5)
    monkeypatch.setattr(past, "MOST_MEGABYTES", 0.01)
    result = app.simulate(decay())
    with pytest.raises(app.InputError, match=r"too large .*`output`"):
        result.field(0.5)
    assert result.at(POINTS) == pytest.approx(exact(1), abs=7e-4)


def test_a_stored_run_has_the_same_methods_at_round_times():
    fresh, stored = (
        app.simulate(decay(**{"time.end": 7}), output="results"),
        app.open_results("results"),
    )
    assert stored.times == [n / 5 for n in range(36)]
    assert stored.at(POINTS, 0.4) == pytest.approx(exact(0.4), abs=3e-3)
    assert stored.table().equals(fresh.table())
    assert stored.plot_field(0.4).axes[0].get_title() == fresh.plot_field(0.4).axes[0].get_title()
    with pytest.raises(app.InputError, match=r"nearest are at 0\.4 and 0\.6"):
        stored.field(0.45)
    assert "36 frames" in repr(stored)


def test_results_of_release_1_open():
    shutil.copytree(ROOT / "tests/data/format-1/full", "results")
    stored = app.open_results("results")
    assert stored.u.x.array.max() > 0
    assert stored.plot("l2_norm").axes[0].lines[0].get_ydata()[-1] == stored.series["l2_norm"][-1]


def test_a_form_has_them_too():
    problem = problems.stokes(WORLD)
    result = problem.solve(output="results", frames=[0.5])
    wanted = [0.5 * 0.5**2, 0.5 * (1 / 3) ** 2, np.cos(0.5) * (1 / 3 + 0.5)]
    for run in (result, app.open_results("results")):
        assert run.at([1 / 3, 0.5], 0.5) == pytest.approx(wanted, abs=1e-4)
        profile = run.plot_field(0.5, field="pressure", line=[(0, 0), (1, 1)]).axes[0]
        assert profile.lines[-1].get_xydata()[-1] == pytest.approx([2**0.5, 2 * np.cos(0.5)], 1e-3)
    assert problem.u.x.array == pytest.approx(result.u.x.array)
    assert "flow 0.333" in repr(result)


def test_a_result_is_shown_briefly_with_its_warnings_escaped():
    probes = {f"<b>{n}": [n / 400, 0.5] for n in range(400)}
    result = app.simulate(decay(**{"output.probes": probes, "parameters.unused": 1}))
    assert len(repr(result)) < 2500
    assert "parameters.unused: nothing in the case uses it" in result._repr_html_()
    assert "&lt;b&gt;0" in result._repr_html_()


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda r: r.field(2), "goes from 0 to 1"),
        (lambda r: r.field("late"), "expected a number"),
        (lambda r: r.at([0.5]), "the mesh is 2D"),
        (lambda r: r.at([500, 500]), "none of them lies in the mesh"),
        (lambda r: r.plot("l2norm"), 'Did you mean "l2_norm"'),
        (lambda r: r.plot_field(line=[(2, 2), (3, 3)]), "misses the mesh"),
        (lambda r: r.plot_field(field="flux"), "They have: u"),
        (lambda r: app.open_results("nowhere"), "Is this a run's output"),
    ],
)
def test_what_cannot_be_given_is_refused(ask, cause):
    with pytest.raises(app.InputError, match=cause):
        ask(app.simulate(decay(**{"time.steps": 2})))


def check_a_function_as_initial_value():
    square = mesh.create_unit_square(WORLD, 4, 4)
    start = fem.Function(fem.functionspace(square, ("Lagrange", 2)))
    start.x.array[:] = np.random.default_rng(WORLD.rank).random(len(start.x.array))
    start.x.scatter_forward()
    sections = {"mesh": {"degree": 2}, "boundary": {"default": {"inflow": 0}}}
    result = app.simulate(app.make_case(sections | {"equation": {"initial": start}}), mesh=square)
    assert result.field(0).x.array == pytest.approx(start.x.array)


def test_initial_takes_a_function_at_its_nodal_values():
    check_a_function_as_initial_value()


def test_a_run_goes_on_from_anothers_field_with_its_jumps():
    capsule = app.load_case(ROOT / "examples/capsule.toml", {"boundary.xmax.value": 0})
    case = app.make_case(capsule, {"equation.alpha": 1, "time.tolerance": 1e-6})
    whole = app.simulate(case)
    later = app.simulate(app.make_case(case, {"equation.initial": whole.field(4)}))
    assert later.samples["mass"][2] == pytest.approx(whole.samples["mass"][3], rel=1e-5)


@pytest.mark.long
def test_the_notebook_goes_from_a_table_to_a_design(monkeypatch):
    monkeypatch.chdir(ROOT / "examples")
    cells, names = json.loads(Path("release.ipynb").read_text())["cells"], {}
    for cell in cells:
        if cell["cell_type"] == "code":
            *body, last = cell["source"]
            exec("".join(body), names)
            shown = eval(last, names)
            assert shown._repr_png_() if hasattr(shown, "savefig") else len(repr(shown)) < 2500
    fit, design = names["fit"], names["design"]
    for name, truth in {"D": 0.012, "equation.alpha": 0.72}.items():
        assert fit.intervals[name][0] < truth < fit.intervals[name][1]
    assert not fit.warnings + design.warnings
    assert names["result"].summary["events"]["t50"] == pytest.approx(8, rel=1e-3)


if __name__ == "__main__":
    figure = check_the_past().plot_field(0.37, line=[(0, 0.5), (1, 0.5)])
    assert figure.axes[0].lines[0].get_ydata().max() == pytest.approx(exact(0.37)[1], abs=1e-3)
    check_a_function_as_initial_value()


@pytest.mark.parametrize("key", ["initial", "initial_rate"])
def test_random_data_get_no_advice_to_estimate_the_error_in_space(key):
    equation = {"alpha": 1.5, "initial": 0, key: "random(1)"}
    problem = app.make_case({"mesh": box(1, 4), "equation": equation, "time": {"steps": 4}})
    shown = repr(app.simulate(problem))
    assert "draws other data on each mesh" in shown
