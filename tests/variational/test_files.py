"""A form's files, and going on from them on any number of ranks."""

import runpy
import sys
import textwrap

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from ufl import dx

import app
from app.files.stored import read_table
from meshes.adopt import adopt_without_names
from meshes.ordering import CellwiseOrder
from tests.support import ROOT, case, command, long, series, summary, vtk_frames
from tests.variational import problems
from tests.variational.problems import SELF, TIMES, WORLD

RESUMED = ["decay_chain", "mixed_poisson", "growing_capacity", "pulse_by_update"]


def until_half(names, comm):
    for name in names:
        getattr(problems, name)(comm).solve(end=0.5, samples=[0.3], tolerance=1e-6, output=name)


def to_the_end(names, comm):
    for name in names:
        problem, before = getattr(problems, name)(comm), series(name)
        result = problem.solve(tolerance=1e-6, output=name, resume=True)
        problem.check(result, 1e-6, in_space=1e-9)
        assert result.summary["warnings"] == [], name
        for column, values in before.items():
            assert np.array_equal(result.series[column][: len(values)], values), name


@pytest.mark.parametrize("names", [RESUMED, long(["stokes"])], ids=" ".join)
def test_a_run_on_three_ranks_goes_on_on_one(names):
    command(__file__, *names, ranks=3)
    to_the_end(names, SELF)


def test_a_run_that_was_cut_short_goes_on_to_the_same_answer(monkeypatch):
    whole = problems.cahn_hilliard_mode(SELF).solve()
    record = app.outputs.form_series.FormSeries.record

    def interrupted(self, step):
        if step.interval.time > 0.1:
            raise KeyboardInterrupt
        record(self, step)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr("app.outputs.form_series.FormSeries.record", interrupted)
        patch.setattr("app.runtime.monitor.LONGEST_STRIDE", 0)
        problems.cahn_hilliard_mode(SELF).solve(output="results", checkpoint_minutes=1e-9)
    assert 0 < series()["time"][-1] <= 0.1
    found = problems.cahn_hilliard_mode(SELF).solve(output="results", resume=True)
    for table in ("series", "samples", "estimates"):
        for name, values in getattr(whole, table).items():
            assert getattr(found, table)[name] == pytest.approx(values, abs=1e-8), name
    assert len(vtk_frames()) == 51


def test_the_same_u_goes_on_from_where_the_last_call_left_it():
    problem = problems.storage(SELF)
    problem.solve(end=0.5, samples=[], output="results")
    problem.check(problem.solve(output="results", resume=True), 1e-4)


def test_another_problem_is_not_resumed():
    problems.creep(SELF).solve(output="results", frames=0)
    moved = problems.creep(SELF)
    moved.u.x.array[:] = 1e-3
    for problem, more, message in (
        (problems.creep(SELF, poisson=0.31), {}, "their data have changed"),
        (problems.creep(SELF), {"tolerance": 1e-5}, "tolerance was 0.0001, and is 1e-05"),
        (problems.creep(SELF), {"end": 0.5, "samples": []}, "may only grow"),
        (moved, {}, "other values at t = 0"),
        (problems.storage(SELF), {}, "another mesh"),
    ):
        with pytest.raises(app.InputError, match=message):
            problem.solve(output="results", resume=True, **more)
    with pytest.raises(app.InputError, match=r"is of app\.simulate_form"):
        app.simulate(case(), output="results", resume=True)


@pytest.mark.parametrize("change", [{"rate": 5}, {"stop": 0.41}], ids=str)
def test_nor_is_one_whose_data_differ_in_time(change):
    def solve(rate=1, stop=0.4):
        u, v, t = problems.uniform(SELF)
        form = app.caputo(u * v * dx, 1) - ufl.conditional(t < stop, 1, 0) * v * dx
        form += app.convolution(ufl.exp(-rate * t) * u * v * dx, 1)
        app.simulate_form(form, u, time=t, output="results", frames=0, resume=True)

    solve()
    with pytest.raises(app.InputError, match="their data have changed"):
        solve(**change)


def test_blocks_of_an_element_whose_signs_vary_are_stored_and_read_back():
    domain = mesh.create_unit_square(SELF, 3, 3, mesh.CellType.quadrilateral)
    u, _ = problems.unknown(domain, problems.element(domain, 3, "S", shape=(2,)))
    order = CellwiseOrder(adopt_without_names(domain), u.function_space)
    values = np.random.default_rng(0).normal(size=len(u.x.array))
    assert order.from_file(order.to_file(values)) == pytest.approx(values)


def test_a_quantity_may_link_cells_that_the_form_does_not():
    u, v, _ = problems.uniform(SELF)
    u.interpolate(lambda x: x[0] ** 2)
    kinks = {"kinks": ufl.jump(u.dx(0)) ** 2 * ufl.dS}
    found = app.simulate_form(app.caputo(u * v * dx, 1), u, quantities=kinks)
    assert found.series["kinks"] == pytest.approx(3 / 4)


def test_the_frames_have_each_field_by_name_and_the_files_what_the_result_has(capsys):
    names = ['<"flow"> & {co}', "p/q"]
    result = problems.stokes(SELF).solve(output="results", names=names, frames=[0.5], progress=True)
    ((time, grid),) = vtk_frames()
    x, y, _ = grid.points.T
    assert grid[names[0]] == pytest.approx(time * np.c_[y**2, x**2, 0 * x], abs=1e-5)
    assert grid[names[1]] == pytest.approx(np.cos(time) * (x + y), abs=1e-4)
    assert summary()["final_errors"] == result.summary["final_errors"]
    assert summary()["space_error_estimate"] is None
    assert "error in space is not counted" in capsys.readouterr().out
    for name in ("series", "samples", "estimates"):
        stored = read_table(ROOT.cwd() / f"results/{name}.csv")
        assert {k: v.tolist() for k, v in stored.items()} == {
            k: v.tolist() for k, v in getattr(result, name).items()
        }


def test_discontinuous_fields_keep_their_jumps_in_the_frames():
    problems.mixed_poisson(SELF).solve(output="results", frames=1)
    ((_, grid),) = vtk_frames()
    assert grid.n_points == 6 * 2 * 6**2
    assert grid["u"] == pytest.approx(2 * (grid.points @ [1, 2, 0]), abs=1e-4)
    assert grid["sigma"] == pytest.approx(np.tile([-2, -4, 0], (grid.n_points, 1)), abs=1e-4)


def test_files_are_written_though_no_field_can_be_drawn():
    element = basix.ufl.quadrature_element("interval", degree=2)
    u, v = problems.unknown(problems.line(SELF), element)
    result = app.simulate_form(app.caputo(u * v * dx, 1) - v * dx, u, output="results")
    assert result.u.x.array == pytest.approx(1)
    assert summary()["warnings"] == ['The frames leave out "u", which has no values at nodes.']


def test_a_quantity_may_be_any_formula_in_integrals():
    u, v, t = problems.uniform(SELF, 1.0)
    quantities = {
        "ratio": app.integral(u**3 * dx) / app.integral(u * dx),
        "miss": (u - t) ** 2 * dx,
    }
    form = app.caputo(u * v * dx, 1) + u * v * dx
    found = app.simulate_form(form, u, time=t, quantities=quantities, samples=TIMES).samples
    assert found["ratio"] == pytest.approx(np.exp(-2 * found["time"]), rel=1e-4)
    assert found["miss"] == pytest.approx((np.exp(-found["time"]) - TIMES) ** 2, rel=1e-4)
    assert t.value == 1


def example(name):
    path = ROOT / f"examples/{name}.py"
    assert len(path.read_text().splitlines()) < 50
    return runpy.run_path(str(path))["main"]


@pytest.mark.long
def test_the_mixture_keeps_its_mass_and_loses_energy():
    found = example("cahn_hilliard")(cells=24, end=0.004).series
    assert found["mass"] == pytest.approx(found["mass"][0], abs=1e-8)
    assert (found["energy"][1:] < found["energy"][0]).all()
    assert found["l2_norm_c"][-1] > 3 * found["l2_norm_c"][0]
    command("plot", "results", "--field", "mu", "--no-animation")
    refused = command("plot", "results", "--field", "nu", status=2)
    assert "They have: c, mu." in refused.stderr


def test_each_generation_of_the_chain_peaks_later():
    found = example("decay_chain")(cells=6).series
    peaks = [found["time"][found[name].argmax()] for name in found if name.startswith("mass")]
    assert 10 == peaks[0] < peaks[1] < peaks[2]


def test_the_readmes_five_lines_near_the_exact_mass():
    five = (ROOT / "README.md").read_text().partition("```py\n")[2].partition("```")[0]
    assert textwrap.indent(five, "    ") in (ROOT / "examples/paper_as_a_form.py").read_text()
    assert example("paper_as_a_form")(32).series["mass"][-1] == pytest.approx(1 / 36, rel=3e-3)


if __name__ == "__main__":
    until_half(sys.argv[1:], WORLD)
