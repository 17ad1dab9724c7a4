"""Layers, partitions, contact resistances and baths."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import app
from tests.mixes import CLOSED, GRADED, LAYERS, TIME, coated
from tests.support import assert_same_series, box, case, solve, vtk_frames


def crank(ratio, times):
    """The uptake of a sphere from a bath of `ratio` times its volume: Crank's (6.30)."""

    def condition(q):
        return (3 + ratio * q**2) * math.sin(q) - 3 * q * math.cos(q)

    q = np.array([brentq(condition, n * math.pi, (n + 0.5) * math.pi) for n in range(1, 60)])
    weights = 6 * ratio * (ratio + 1) / (9 + 9 * ratio + (q * ratio) ** 2)
    return 1 - np.exp(-np.outer(times, q**2)) @ weights


@pytest.mark.parametrize("ratio", [0.25, 4])
def test_a_sphere_in_a_bath_follows_cranks_series(ratio):
    volume, times = 4 * math.pi / 3, [0.01, 0.05, 0.2]
    final = volume * ratio / (1 + ratio)
    result = solve(
        equation={"alpha": 1},
        mesh=box(1, 40, degree=3, symmetry="spherical"),
        boundary={"xmax": {"bath": ratio * volume, "ambient": 1}},
        time={"end": 0.2, "tolerance": 1e-5},
        output={
            "samples": times,
            "events": {"half": f"mass - {final / 2}"},
        },
    )
    uptake = result.samples["mass"] / final
    np.testing.assert_allclose(uptake, crank(ratio, times), rtol=2e-5)
    assert crank(ratio, [result.summary["events"]["half"]]) == pytest.approx(0.5, rel=1e-4)
    assert result.summary["method"] == "subspace"


@pytest.mark.parametrize("outside", [{"bath": 2}, {"bath": 2, "transfer": 3}])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_slab_is_the_same_in_any_dimension(dimension, outside):
    line, slab = (solve(**coated(d, outside, degree=2), time=GRADED) for d in (1, dimension))
    for name in ("probe_in", "probe_out", "mass_core", "mass_coat", "bath_xmax", "amount_xmax"):
        assert slab.series[name][-1] == pytest.approx(line.series[name][-1], rel=1e-4), name
    np.testing.assert_allclose(slab.series["mass"] + 2 * slab.series["bath_xmax"], 0.7, rtol=1e-7)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_frames_show_both_sides_of_an_interface(dimension):
    """In the steady state, one flux passes three resistances in a row."""
    sections = coated(dimension, {"value": 0})
    sections["equation"]["alpha"], sections["boundary"]["xmin"] = 1, {"value": 1}
    time = {"end": 1e4, "steps": 4, "grid": "uniform", "derivative": "l1"}
    result = app.simulate(case(**sections, time=time), output="results")
    flux = 1 / (0.7 + 1 / 2 + 0.3 / (0.2 * 0.5))
    assert result.series["inflow_xmin"][-1] == pytest.approx(flux, rel=1e-6)
    _, frame = vtk_frames()[-1]
    for region, profile in ((1, lambda x: 1 - flux * x), (2, lambda x: flux * (1 - x) / 0.2)):
        side = frame.extract_cells(frame["region"] == region)
        np.testing.assert_allclose(side["u"], profile(side.points[:, 0]), atol=1e-6)
    values, x = result.u.x.array, result.u.function_space.tabulate_dof_coordinates()[:, 0]
    assert set(values[np.isclose(x, 0.7)].round(5)) == {
        round(1 - 0.7 * flux, 5),
        round(1.5 * flux, 5),
    }


def test_results_vary_smoothly_with_a_thickness():
    def released(thickness):
        sections = coated(1, {"value": 0}, divisions=20)
        sections["mesh"]["layers"] = {"core": 1, "coat": "d"}
        time = {"steps": 10, "grid": "graded"}
        return solve(**sections, parameters={"d": thickness}, time=time).series["released"][-1]

    curve = [released(thickness) for thickness in np.linspace(0.1, 0.2, 6)]
    assert (np.diff(curve, 4) > 0).all()  # a kink or a jump would give both signs


def test_two_derivatives_of_one_order_are_one():
    two, one = (
        solve(equation={"initial": 1, **given}, mesh=box(1, 8), time=TIME).series
        for given in ({"alpha": [0.5, 0.5], "capacity": [1, 2]}, {"alpha": 0.5, "capacity": 3})
    )
    np.testing.assert_allclose(two["mass"], one["mass"], rtol=1e-6)


def test_an_event_that_never_comes_is_none():
    output = {"events": {"never": "mass + 1", "noon": "t - 0.3"}}
    result = solve(equation={"initial": 1}, mesh=box(1, 2, layers=LAYERS), time=TIME, output=output)
    assert result.summary["events"] == {"never": None, "noon": pytest.approx(0.3)}
    assert result.series["amount_default"][-1] == pytest.approx(result.series["mass"][-1] - 1)


@pytest.mark.parametrize("orders", [0.6, {"core": 0.6, "coat": 0.4}])
@pytest.mark.parametrize("ambient", [0, 0.3])
def test_the_fast_path_keeps_the_wet_nodes_at_the_value_of_the_bath(orders, ambient):
    """Piecewise constant data leave the basis nothing but round-off to add at first."""
    equation = {"alpha": orders, "initial": {"core": 0.1, "coat": 0.3}, "source": "y"}
    sections = {
        "equation": equation | {"partition": {"core": 1.3, "coat": 1.1}},
        "mesh": box(2, 2, layers=LAYERS),
        "boundary": {"xmax": {"bath": 2, "ambient": ambient}, "default": CLOSED},
        "time": GRADED,
    }
    fast, full = (solve(**sections, solver={"method": m}).series for m in ("subspace", "full"))
    assert_same_series(fast, full)


@pytest.mark.parametrize("contact", [{}, {"transfer": 1e3}])
def test_a_huge_bath_is_as_good_as_none(contact):
    def uptake(outside):
        mesh = box(1, 40, degree=2, symmetry="spherical")
        time = {"end": 0.1, "tolerance": 1e-3}
        return solve(mesh=mesh, boundary={"xmax": outside}, time=time).series["mass"][-1]

    held = contact | {"ambient": 1} if contact else {"value": 1}
    assert uptake(contact | {"bath": 1e9, "ambient": 1}) == pytest.approx(uptake(held), rel=1e-3)


def test_the_initial_mass_of_a_layer_is_that_of_the_data():
    """The elements cannot hold the jump, so they start with some of it on the wrong side."""
    sections = coated(1, CLOSED) | {"interface": {}}
    series = solve(**sections, time=TIME).series
    assert (series["mass_core"][0], series["mass_coat"][0]) == pytest.approx((0.7, 0))
