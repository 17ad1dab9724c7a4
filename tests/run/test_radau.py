"""Radau's method as users meet it: when it is taken, its orders, its answers and its rows."""

import csv

import numpy as np
import pytest

import app
from tests.mixes import L1ByHand
from tests.support import ROOT, box, case, series, solve

CASES = ROOT / "tests/data/time"
with (CASES / "expected.csv").open() as file:
    EXPECTED = list(csv.DictReader(file))
SLAB = {
    "equation": {"alpha": 1},
    "mesh": box(1, 32, degree=2),
    "boundary": {"xmin": {"value": "step(0.4 - t)"}, "xmax": {"inflow": 0}},
    "output": {"probes": {"p": 0.2}},
}


@pytest.mark.parametrize("name", sorted({row["case"] for row in EXPECTED}))
def test_a_known_answer(name):
    result = app.simulate(app.load_case(CASES / f"{name}.toml"))
    for row in (row for row in EXPECTED if row["case"] == name):
        if row["column"].startswith("event "):
            found = result.summary["events"][row["column"].removeprefix("event ")]
        elif row["time"]:
            found = result.samples[row["column"]][result.samples["time"] == float(row["time"])][0]
        else:
            found = result.series[row["column"]][-1]
        assert found == pytest.approx(float(row["value"]), rel=float(row["within"]), abs=0), row


def test_the_steps_do_not_depend_on_the_unit_of_time():
    cases = (app.load_case(CASES / "time-unit.toml", {"parameters.unit": u}) for u in (1, 1e9))
    plain, scaled = (app.simulate(each).series for each in cases)
    assert scaled["time"] == pytest.approx(1e9 * plain["time"])
    assert scaled["probe_a"] == pytest.approx(plain["probe_a"], abs=1e-7)


def test_a_mass_that_is_used_up_is_not_called_poor():
    result = app.simulate(app.load_case(CASES / "monod.toml", {"accuracy.estimate": True}))
    assert result.summary["warnings"] == []


@pytest.mark.parametrize(
    ("time", "rule"),
    [
        ({}, "radau"),
        ({"tolerance": 1e-3}, "radau"),
        ({"steps": 5, "derivative": "radau"}, "radau"),
        ({"steps": 5}, "l2-1sigma"),
        ({"grid": "graded"}, "l2-1sigma"),
        ({"grading": 2}, "l2-1sigma"),
        ({"scheme": "implicit"}, "l2-1sigma"),
        ({"derivative": "l1", "tolerance": 1e-2}, "l1"),
    ],
)
def test_the_rule_follows_the_keys_and_a_saved_case_keeps_it(time, rule):
    first = app.simulate(case(equation={"source": 1}, time=time), output="results")
    assert first.summary["derivative"] == app.load_case("results/case.toml").rule == rule
    assert (first.summary["radau"] is not None) == (rule == "radau")


def test_the_default_example_keeps_the_papers_rule():
    assert app.load_case().rule == "l2-1sigma"


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ({"derivative": "radau", "scheme": "linearized"}, "cannot go with"),
        ({"steps": 9, "stages": 5}, "time.stages belongs to Radau"),
        ({"stages": 8}, "at most 7"),
    ],
)
def test_what_cannot_go_together_is_refused(time, message):
    with pytest.raises(app.InputError, match=message):
        case(time=time)


@pytest.mark.parametrize("method", ["subspace", "full"])
@pytest.mark.parametrize("alpha", [0.3, 0.7, 1])
def test_three_stages_have_an_order_above_three(alpha, method):
    """u lies in the space, so all of its error is from the steps."""
    exact = "(t^alpha + sin(3*t)) * 4 * x * (1 - x)"
    equation = {"alpha": alpha, "kirchhoff": "1 + s", "memory": 1, "exact": exact}
    sections = {"mesh": box(1, 4, degree=2), "solver": {"method": method, "tolerance": 1e-12}}
    errors = []
    for steps in (32, 64):
        time = {"derivative": "radau", "steps": steps, "grid": "graded"}
        result = solve(equation=equation, time=time, **sections)
        assert (len(result.series["time"]), result.summary["radau"]["stages"]) == (steps + 1, 3)
        errors.append(result.summary["errors"]["l2"])
    assert np.log2(errors[0] / errors[1]) > 3


def test_the_series_is_smooth_to_plot_and_to_integrate():
    times = np.linspace(0.003, 1, 500)
    result = solve(**SLAB | {"output": SLAB["output"] | {"samples": times}})
    series = result.series
    assert np.array_equal(series["step"], np.arange(result.summary["steps"] + 1))
    assert (np.diff(series["time"]) >= 0).all()
    assert len(series["time"]) > 5 * result.summary["radau"]["steps"]
    lines = np.interp(times, series["time"], series["probe_p"])
    assert np.abs(lines - result.samples["probe_p"]).max() < 5e-4
    before = series["time"] <= 0.4
    entered = np.trapezoid(series["inflow_xmin"][before], series["time"][before])
    assert entered == pytest.approx(series["amount_xmin"][before][-1], rel=2e-3)
    assert series["amount_xmin"] == pytest.approx(series["mass"], abs=1e-7)


def test_iterate_yields_each_row_with_its_field():
    problem = case(**SLAB | {"output": {"probes": {"p": 1}}})
    series, snapshots = app.simulate(problem).series, list(app.iterate(problem))
    assert [each.step for each in snapshots] == series["step"].tolist()
    assert [each.time for each in snapshots] == series["time"].tolist()
    for each in snapshots[::17]:
        u = each.function()
        at_the_end = u.x.array[u.function_space.tabulate_dof_coordinates()[:, 0].argmax()]
        assert at_the_end == pytest.approx(each.values["probe_p"], abs=1e-12)


def test_a_checkpoint_of_the_full_method_hardly_grows_with_the_steps(tmp_path):
    sizes = []
    for steps in (20, 400):
        time = {"derivative": "radau", "steps": steps, "grid": "uniform"}
        sections = {"mesh": box(1, 4000), "solver": {"method": "full"}, "output": {"frames": 0}}
        app.simulate(case(equation={"source": 1}, time=time, **sections), output=f"{steps}")
        sizes.append((tmp_path / f"{steps}/checkpoint.bin").stat().st_size)
    assert sizes[1] < 1.4 * sizes[0]


def test_values_just_after_a_corner_do_not_depend_on_how_late_the_end_is():
    sections = SLAB | {"equation": {"alpha": 0.5}}
    sections["boundary"] = SLAB["boundary"] | {"xmin": {"value": "min(t, 1)"}}
    sections["output"] = SLAB["output"] | {"samples": [1.0001, 1.001, 1.01, 1.1]}
    near = solve(**sections, time={"end": 1.1, "tolerance": 1e-9}).samples
    far = solve(**sections, time={"end": 1e6, "tolerance": 1e-5}).samples
    assert far["probe_p"][:4] == pytest.approx(near["probe_p"][:4], abs=1e-5)
    assert far["inflow_xmin"][2:4] == pytest.approx(near["inflow_xmin"][2:4], rel=1e-3)


def test_an_exact_history_is_named_as_unused():
    (warning,) = solve(**SLAB, solver={"history": "exact"}).summary["warnings"]
    assert warning.startswith('solver.history = "exact" is not used')


@pytest.mark.parametrize("rule", ["radau", "l2-1sigma"])
def test_a_blow_up_is_found_at_its_time(rule):
    equation = {"alpha": 1, "initial": 1, "source": "u^2"}
    closed, time = {"default": {"inflow": 0}}, {"end": 2, "derivative": rule}
    problem = case(equation=equation, mesh=box(1, 2), boundary=closed, time=time)
    with pytest.raises(app.SolveError, match=r"t = (1|0\.9999\d*): the solution blows up"):
        app.simulate(problem, output="results")
    times, mass = series()["time"], series()["mass"]
    assert mass[times < 0.9] == pytest.approx(1 / (1 - times[times < 0.9]), rel=2e-3)


class Scaled(L1ByHand):
    def weights(self, alpha, steps):
        return 1.02 * super().weights(alpha, steps)


@pytest.mark.parametrize(("rule", "told"), [(L1ByHand(), False), (Scaled(), True)])
@pytest.mark.parametrize("alpha", [0.1, 0.95])
def test_a_rule_that_does_not_approximate_the_derivative_is_told_so(rule, told, alpha):
    time = {"steps": 8, "derivative": rule}
    warnings = solve(equation={"alpha": alpha, "source": "t"}, time=time).summary["warnings"]
    assert any("does not approximate Caputo's" in text for text in warnings) == told


def test_converge_has_a_reference_far_below_a_tiny_error():
    (study,) = app.run_convergence(
        app.load_case(CASES / "stiff-l1.toml"), "time", 3, grading=4
    ).studies
    assert study.errors("l2_final") == pytest.approx(
        [1.129e-10, 3.153e-11, 9.817e-12], rel=0.01, abs=0
    )


def test_converge_puts_several_rules_in_one_table(tmp_path):
    problem = app.load_case(None, {"mesh.divisions": 4, "time.steps": 16})
    rules = ["l1", "radau", L1ByHand()]
    found = app.run_convergence(problem, "time", 2, derivative=rules, norms=["l2"], output=".")
    orders = [study.orders()[-1] for study in found.studies]
    assert orders[0] == pytest.approx(orders[2], abs=1e-3)
    assert orders[1] > 3
    assert "of L1, Radau~IIA and L1ByHand under" in found.latex()
    assert r"\label{tab:convergence-time-l1-radau-L1ByHand-l2}" in found.latex()
    with (tmp_path / "convergence.csv").open() as file:
        assert [row["derivative"] for row in csv.DictReader(file)][::2] == [
            "l1",
            "radau",
            "L1ByHand",
        ]
