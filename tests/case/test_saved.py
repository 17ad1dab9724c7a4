"""A saved case means what its source meant, whatever is changed afterwards."""

import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest

import app
from app.case.dump import as_data, as_toml, identity
from app.case.load import stated
from app.case.schema import named_formulas
from tests.support import ROOT, assert_same_series, box, command, series

PARAMETERS = {"g": 0.5, "L": 2, "n": 4, "tol": 1e-3, "half": "L / 2"}
CHANGES = {"g": 0.75, "L": 3, "n": 6, "tol": 1e-2}
SLAB = {
    "parameters": {"g": 0.5, "L": 1},
    "equation": {"alpha": [1, "g"], "initial": 1},
    "mesh": box(1, 8, size="L"),
    "time": {"steps": 10},
    "output": {"probes": {"middle": "L / 2"}, "frames": 0},
}


def write_a_mesh():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]]
    cells = [("triangle", [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])]
    meshio.write_points_cells("square.vtu", np.pad(points, ((0, 0), (0, 1))), cells)


def draw(seed):
    """Every key that takes a number gets a formula in some draw, and is left out in others."""
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def some(**keys):
        return {key: value for key, value in keys.items() if random.random() < 0.5}

    Path("curve.csv").write_text("0,1\n1,3\n2,2\n")
    write_a_mesh()
    orders = pick("g", [1, "g"], {"a": "g", "b": "g / 2"}, [{"a": 1, "b": "g"}, "g / 3"])
    equation = some(alpha=orders, kirchhoff="1 + g*s", memory="g", reaction="g*f(t)", initial="L")
    equation |= pick({}, {"source": "x * half"}, {"exact": "t^alpha * x * L"})
    equation |= some(diffusivity=pick("L", {"a": "g", "b": 1}, [["L", "g"], ["g", 1]]))
    shape = pick(
        {"file": "square.vtu"},
        some(divisions=pick("n", ["n", "2*n"]), size=pick("L", ["L", "half"])),
        {"shape": "interval", "layers": {"a": "L", "b": "g"}},
        {"shape": "interval", "symmetry": "spherical", "inner_radius": "half"},
    )
    steps = pick(
        some(end="L", tolerance="tol"),
        some(end="L", steps="10*n", grading="2/alpha"),
        {"grid": "uniform"},
        {"grid": [0, "g", "L"]},
    )
    output = some(probes={"p": ["half"], 'a "b"': ["g", "g"]}, samples=["g", "half/2"])
    output |= some(quantities={"q": "L * mass"}, events={"e": "mass - g"}, units={"t": "s"})
    inlet = pick({"value": "g*t"}, {"transfer": "L", "ambient": "g"}, {"bath": "L"})
    return {
        "parameters": PARAMETERS | {"f": {"file": "curve.csv"}},
        "equation": equation,
        "mesh": shape | some(scale="L", refine="n - 3", degree="n / 2"),
        "time": steps | some(max_steps="1000*n", scheme="Linearized", derivative="L1"),
        "solver": some(tolerance="tol^3", petsc={"pc_type": "gamg"}),
        "output": output | pick({}, {"frames": "n"}, {"times": ["g"]}),
        **some(
            boundary={"xmin": inlet, "default": {"inflow": 0}},
            interface={"a": {"b": {"transfer": "L"}}},
            accuracy={"tolerance": "tol"},
            sweep={"g": [0.1, "1/L"], "time.end": {"from": 1, "to": 2, "count": 3}},
            fit={"vary": {"g": [0.1, 1]}, "data": {"mass": "curve.csv"}},
        ),
    }


def meaning(case):
    """All settings, with each formula as its tree."""
    data = as_data(case)
    del data["output"]["directory"]
    return data, [(key, formula.expr) for key, formula in named_formulas(case)]


@pytest.mark.parametrize("seed", range(60))
def test_any_case_survives_saving_also_with_a_parameter_changed(seed):
    source = app.make_case(draw(seed))
    Path("results").mkdir()
    Path("results/case.toml").write_text(as_toml(source, Path("results")))
    for change in ({}, *({f"parameters.{name}": value} for name, value in CHANGES.items())):
        saved = app.load_case("results/case.toml", change)
        assert meaning(saved) == meaning(app.make_case(source, change))


@pytest.mark.parametrize("more", [{}, {"accuracy.tolerance": "g / 50"}])
def test_the_case_that_a_run_saves_follows_its_parameters(more):
    source, change = app.make_case(SLAB, more), {"parameters.g": 0.9, "parameters.L": 2}
    app.simulate(source, output="results")
    saved = app.simulate(app.load_case("results/case.toml", change))
    assert_same_series(saved.series, app.simulate(app.make_case(source, change)).series)


def test_a_sweep_over_a_fitted_length_gives_each_length_its_own_answer():
    times = np.linspace(0.1, 1, 6)
    truth = app.simulate(app.make_case(SLAB, {"parameters.L": 2, "output.samples": times}))
    np.savetxt("mass.csv", np.c_[times, truth.samples["mass"]], delimiter=",")
    fit = {"vary": {"L": [0.5, 5]}, "data": {"mass": "mass.csv"}}
    app.run_fit(app.make_case(SLAB | {"fit": fit}), output="results")
    swept = app.run_sweep(app.load_case("results/case.toml", {"sweep.L": [1, 2]}))
    wanted = [app.simulate(app.make_case(SLAB)).series["mass"][-1], truth.series["mass"][-1]]
    assert swept.table["mass"] == pytest.approx(wanted, rel=1e-6)


def test_a_run_on_a_mesh_file_runs_again_from_its_saved_case():
    write_a_mesh()
    case = {"equation": {"source": 1}, "mesh": {"file": "square.vtu"}, "time": {"steps": 4}}
    first = app.simulate(app.make_case(case), output="first")
    command("solve", "first/case.toml", "--output", "second")
    assert_same_series(series("second"), first.series)


def test_regions_may_be_numbers_in_python():
    source = app.make_case({"equation": {"diffusivity": {1: 1, 2: 3}}})
    Path("case.toml").write_text(as_toml(source))
    assert meaning(app.load_case("case.toml")) == meaning(source)


@pytest.mark.parametrize(("key", "value"), [("time.grading", 2), ("accuracy.tolerance", 0.01)])
def test_no_saved_default_stands_in_the_way_of_a_swept_key(key, value):
    source = app.make_case({"sweep": {key: [value]}})
    Path("case.toml").write_text(as_toml(source))
    saved, wanted = app.load_case("case.toml", {key: value}), app.make_case(source, {key: value})
    assert meaning(saved) == meaning(wanted)
    assert stated(saved, "mesh.divisions") is None


def test_files_are_known_by_content_wherever_they_lie():
    write_a_mesh()
    shutil.copy("square.vtu", "the facets.vtu")
    mesh = {"file": "square.vtu", "facets": "the facets.vtu"}
    problem = identity(app.make_case({"mesh": mesh, "parameters": {"file": 3}}))
    assert problem["mesh.facets"] == problem["mesh.file"]
    assert problem["parameters.file"] == 3


def test_the_defaults_that_earlier_releases_saved_still_load():
    write_a_mesh()
    Path("old.toml").write_text(
        '[equation]\nalpha = [1.0, 0.5]\ncapacity = 1\n[mesh]\nfile = "square.vtu"\n[mesh.layers]\n'
    )
    case = app.load_case("old.toml")
    assert (case.equation.alpha, case.mesh.file.name) == ((1, 0.5), "square.vtu")
    for saved in (ROOT / "tests/data").glob("format-*/*/case.toml"):
        assert app.load_case(saved).time.end > 0


def unused(warnings):
    return [text.partition(":")[0] for text in warnings if "nothing in the case uses it" in text]


@pytest.mark.parametrize(
    ("change", "names"),
    [
        ({}, []),
        ({"parameters.L": 2, "parameters.G": 0.7, "parameters.inner": 1}, []),
        ({"parameters.idle": 2}, ["parameters.idle"]),
        ({"parameters": {"feeds_idle": 2}}, ["parameters.feeds_idle"]),
        ({"parameters.IDLE": 2}, ["parameters.idle"]),
        ({"parameters.LL": 2}, ["parameters.LL"]),
        ({"parameters.g": 0.7, "equation.alpha": 0.3}, ["parameters.g"]),
    ],
)
def test_setting_a_parameter_that_nothing_uses_gets_a_warning(change, names):
    more = {"idle": "feeds_idle", "feeds_idle": 1, "rate": "inner", "inner": 1}
    case = SLAB | {"parameters": SLAB["parameters"] | more}
    case["equation"] = case["equation"] | {"reaction": "rate"}
    assert unused(app.simulate(app.make_case(case, change)).summary["warnings"]) == names


def test_sweeping_or_fitting_a_parameter_that_nothing_uses_gets_a_warning():
    Path("mass.csv").write_text("0.2,0.3\n0.5,0.1\n1,0.03\n")
    case = SLAB | {
        "parameters": SLAB["parameters"] | {"idle": 1},
        "sweep": {"idle": {"from": "idle/2", "to": "2*idle", "count": 2}, "g": [0.5]},
        "fit": {"vary": {"idle": ["idle/10", 9]}, "data": {"mass": "mass.csv"}},
    }
    assert unused(app.run_sweep(app.make_case(case)).summary["warnings"]) == ["parameters.idle"]
    assert unused(app.run_fit(app.make_case(case)).warnings) == ["parameters.idle"]


def test_a_saved_sweep_has_its_rows_in_the_same_order():
    sweep = {"time": {"end": {"from": 0.5, "to": 1, "count": 2}}, "L": [1, 2]}
    first = app.run_sweep(app.make_case(SLAB | {"sweep": sweep}), output="sweep")
    again = app.run_sweep(app.load_case("sweep/case.toml"), output="sweep", resume=True)
    assert list(again.table) == list(first.table)
    assert again.table["L"].tolist() == [1, 2, 1, 2]


def test_a_parameter_is_not_blamed_for_its_twin_in_capitals():
    case = {"parameters": {"k": 1, "K": 2}, "equation": {"source": "k"}, "mesh": {"divisions": 2}}
    for name, names in (("k", []), ("K", ["parameters.K"])):
        changed = app.make_case(case, {f"parameters.{name}": 3})
        assert unused(app.simulate(changed).summary["warnings"]) == names


@pytest.mark.parametrize(
    "change", [{"time.grid": "uniform"}, {"time.grading": 2}, {"time.grid": [0, 0.1, 0.5]}]
)
def test_a_saved_case_leaves_open_what_its_source_left_open(change):
    source = app.make_case({"equation": {"initial": 1}, "mesh": {"divisions": 2}})
    app.simulate(source, output="results")
    assert app.load_case("results/case.toml", change).time == app.make_case(source, change).time


def test_an_end_that_a_fit_has_raised_still_follows_its_parameter():
    Path("mass.csv").write_text("0.5,0.6\n1,0.37\n2,0.135\n")
    case = {
        "parameters": {"last": 1, "k": 2},
        "equation": {"alpha": 1, "initial": 1, "reaction": "k"},
        "boundary": {"default": {"inflow": 0}},
        "mesh": {"shape": "interval", "divisions": 2},
        "time": {"end": "last", "steps": 20},
        "fit": {"vary": {"k": [0.1, 9]}, "data": {"mass": "mass.csv"}},
    }
    app.run_fit(app.make_case(case), output="results")
    ends = [app.load_case("results/case.toml", {"parameters.last": t}).time.end for t in (1, 3)]
    assert ends == [2, 3]


def test_a_velocity_may_be_a_parameter_U_spelt_u():
    case = {"parameters": {"U": 3}, "mesh": {"shape": "interval"}}
    velocities = [app.make_case(case, {"equation.velocity": w}).equation.velocity for w in "uU"]
    assert [velocity.expr for velocity in velocities] == [(3,), (3,)]
