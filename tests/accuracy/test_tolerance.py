"""`accuracy.tolerance` is met, against answers that are known without the solver."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from mpi4py import MPI

import app
from benchmarks.known.problems import PROBLEMS
from benchmarks.tolerances import case_for, errors_of
from tests.support import ROOT, long

SLAB = {
    "equation": {"alpha": 1},
    "mesh": {"shape": "interval"},
    "boundary": {"xmin": {"value": 1}, "xmax": {"inflow": 0}},
    "time": {"end": 0.1},
}


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("offset", 1e-3),
        ("front", 1e-3),
        ("wall", 1e-2),
        ("tail", 1e-2),
        ("column", 1e-2),
        ("corner", 1e-3),
        ("meeting parts", 1e-3),
        ("disk", 1e-2),
    ],
)
@pytest.mark.parametrize("rule", ["radau", long("l2-1sigma")])
def test_the_true_error_is_under_the_tolerance_and_near_its_estimate(name, tolerance, rule):
    problem = PROBLEMS[name]()
    result = app.simulate(app.make_case(case_for(problem, tolerance), {"time.derivative": rule}))
    errors = errors_of(problem, result)
    assert errors.true.max() < tolerance
    assert errors.least_ratio > 0.5
    if rule != "radau":  # whose error is so small that the margin on the lower degree's shows
        assert errors.estimated.max() < 20 * errors.true.max()
    assert result.summary["accuracy"]["met"]
    assert not result.summary["warnings"]


def test_quantities_and_events_are_held_too():
    """A slab takes up 2 √(t/π) at first."""
    output = {
        "quantities": {"twice": "2 * mass"},
        "events": {"fifth": "mass - 0.2", "no": "mass + 1"},
    }
    accuracy = {"tolerance": 1e-4, "of": ["twice", "fifth"]}
    result = app.simulate(app.make_case(SLAB | {"output": output, "accuracy": accuracy}))
    true, errors = np.pi / 100, result.summary["event_errors"]
    assert abs(result.summary["events"]["fifth"] - true) < errors["fifth"] < 1e-4 * true
    assert errors["no"] is None
    assert result.estimates["twice"] == pytest.approx(2 * result.estimates["mass"])


def test_the_field_is_held_in_l2():
    equation = {"alpha": 0.5, "exact": "t^alpha * sin(20*x)"}
    case = {"equation": equation, "mesh": {"shape": "interval", "divisions": 4}}
    result = app.simulate(app.make_case(case, {"accuracy.tolerance": 1e-4}))
    error, norm = (result.series[name][-1] for name in ("l2_error", "l2_norm"))
    assert error < result.estimates["u"][-1] < 1e-4 * norm


def test_what_is_zero_throughout_does_not_hold_the_search_up():
    equation = {"alpha": 0.5, "initial": "sin(2*pi*x)"}
    mesh, output = {"shape": "interval", "divisions": 7}, {"probes": {"node": 0.5}}
    case = {"equation": equation, "mesh": mesh, "output": output, "accuracy": {"tolerance": 1e-2}}
    result = app.simulate(app.make_case(case))
    assert result.summary["unknowns"] < 200


def test_a_callers_quadrilaterals_keep_their_tags():
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 4, 2, dmesh.CellType.quadrilateral)
    cells = np.arange(8, dtype=np.int32)
    right = dmesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5
    tags = dmesh.meshtags(mesh, 2, cells, 1 + right.astype(np.int32))
    case = {
        "equation": {"alpha": 1, "diffusivity": {"1": 1, "2": 3}},
        "boundary": {"xmin": {"value": 1}, "xmax": {"value": 0}, "default": {"inflow": 0}},
        "time": {"end": 3},
        "accuracy": {"tolerance": 1e-2, "of": "inflow_xmin"},
    }
    result = app.simulate(app.make_case(case), mesh=mesh, cell_tags=tags)
    assert result.series["inflow_xmin"][-1] == pytest.approx(1 / (1 / 2 + 1 / 6), rel=1e-2)


@pytest.mark.long
def test_clay_needs_few_unknowns():
    """Uniform refinement of degree 1 tends to −6.8960."""
    accuracy = {"tolerance": 1e-4, "of": ["amount_pond", "amount_aquifer"]}
    result = app.simulate(app.load_case(ROOT / "examples/clay.toml", {"accuracy": accuracy}))
    assert result.series["amount_aquifer"][-1] == pytest.approx(-6.8960, rel=1e-4)
    assert result.summary["unknowns"] < 20_000


@pytest.mark.parametrize(
    ("limit", "value", "rule"),
    [("accuracy.max_unknowns", 10, "auto"), ("time.max_steps", 100, "l2-1sigma")],
)
def test_out_of_reach_keeps_the_best_result_with_its_error(limit, value, rule):
    changes = {
        "accuracy.tolerance": 1e-5,
        "mesh.divisions": 4,
        "time.derivative": rule,
        limit: value,
    }
    with pytest.raises(app.SolveError, match=f"1e-05 cannot be reached.*{limit}") as caught:
        app.simulate(app.make_case(SLAB, changes))
    result, true = caught.value.result, 0.35682340  # by the series
    assert (
        abs(result.series["amount_xmin"][-1] - true)
        < result.estimates["amount_xmin"][-1]
        < 0.1 * true
    )
    assert not result.summary["accuracy"]["met"]


def test_iterate_steps_on_the_adapted_mesh():
    case = case_for(PROBLEMS["front"](), 1e-2)
    *_, last = app.iterate(case)
    assert last.values["amount_xmin"] == pytest.approx(2 * (3.6e-7 / np.pi) ** 0.5, rel=1e-2)


@pytest.mark.parametrize(
    ("accuracy", "message"),
    [
        ({"of": "amount_xmn"}, 'no column "amount_xmn". Did you mean "amount_xmin"'),
        ({"of": []}, "the list is empty"),
        ({"estimate": False}, "needs the estimate"),
    ],
)
def test_what_cannot_be_meant_is_refused(accuracy, message):
    with pytest.raises(app.InputError, match=message):
        app.simulate(app.make_case(SLAB | {"accuracy": {"tolerance": 1e-2} | accuracy}))
