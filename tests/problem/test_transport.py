"""Velocities in all their forms, dispersion, and high Péclet numbers."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from mpi4py import MPI

import app
from tests.mixes import TIME
from tests.support import assert_same_series, box, case, solve

FED = {"default": {"feed": 1}}


def carried_by(velocity, square=None, size=1):
    equation = {"velocity": velocity, "dispersivity": [0.3, 0.1]}
    problem = case(equation=equation, mesh=box(2, 4, size=size), boundary=FED, time=TIME)
    return app.simulate(problem, mesh=square).series


def field(x):
    return np.array([1 + x[1] ** 2, x[0]])


def as_function(square):
    velocity = fem.Function(fem.functionspace(square, ("Lagrange", 2, (2,))))
    velocity.interpolate(field)
    return velocity


def test_a_velocity_may_be_formulas_a_python_function_or_a_dolfinx_function():
    square, other = (mesh.create_unit_square(MPI.COMM_WORLD, n, n) for n in (4, 3))
    wanted = carried_by(["1 + y^2", "x"])
    assert_same_series(carried_by(field), wanted)
    assert_same_series(carried_by(as_function(square), square), wanted)
    assert_same_series(carried_by(as_function(other)), wanted)
    with pytest.raises(app.InputError, match="does not cover the mesh"):
        carried_by(as_function(other), size=2)


def test_dispersion_is_scheideggers_tensor():
    """With v = (3, 4): 0.1 · 5 I + (0.5 − 0.1) v vᵀ / 5."""
    dispersed, by_hand = (
        solve(equation={"velocity": [3, 4], **given}, boundary=FED, time=TIME).series
        for given in (
            {"diffusivity": 0, "dispersivity": [0.5, 0.1]},
            {"diffusivity": [[0.5 + 0.72, 0.96], [0.96, 0.5 + 1.28]]},
        )
    )
    assert_same_series(dispersed, by_hand)


def test_a_source_is_derived_where_still_water_leaves_no_diffusion():
    equation = {"velocity": 0, "dispersivity": 0.1, "diffusivity": 0, "kirchhoff": "1 + s"}
    result = solve(equation=equation | {"exact": "t * (1 + x)"}, mesh=box(1, 8), time=TIME)
    assert result.summary["errors"]["l2"] < 1e-7


def test_inflows_include_what_the_flow_carries():
    """Water from a well of radius 0.1, that is as loaded as the aquifer."""
    series = solve(
        equation={"alpha": 1, "velocity": "1/x", "initial": 2},
        mesh=box(1, 16, symmetry="cylindrical", inner_radius=0.1),
        boundary={"xmin": {"feed": 2}, "xmax": {"outflow": True}},
        time=TIME,
    ).series
    np.testing.assert_allclose(series["inflow_xmin"], 4 * np.pi)
    np.testing.assert_allclose(series["amount_xmax"], -4 * np.pi * series["time"], atol=1e-7)


@pytest.mark.parametrize("velocity", [0, -1])
def test_a_feed_that_no_fluid_enters_is_warned_of(velocity):
    boundary = {"xmin": {"feed": 1}, "xmax": {"outflow": True}}
    result = solve(equation={"velocity": velocity}, mesh=box(1, 8), boundary=boundary, time=TIME)
    assert any("No fluid enters" in text for text in result.summary["warnings"])


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_a_cell_peclet_number_of_100_is_solved_and_warned_of(method):
    """The mesh is too large to be factorised for its size alone. Its elements hold the solution."""
    result = solve(
        equation={"velocity": [1, 0.5], "diffusivity": 5e-5, "exact": "t * (1 + x - 2*y)"},
        mesh=box(2, 150),
        time={"steps": 3, "end": 100},
        solver={"method": method},
    )
    assert result.summary["errors"]["l2"] < 1e-6 * result.series["l2_norm"][-1]
    assert "cell Péclet number reaches 105" in result.summary["warnings"][0]
