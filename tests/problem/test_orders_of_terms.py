"""Observed orders for each term. Sources are derived by hand wherever the term's meaning is new."""

import math

import numpy as np
import pytest

from tests.support import box, long_after, solve

CLOSED = {"inflow": 0}
HALVES = {"a": 0.5, "b": 0.5}
TERMS = {
    "flow": {"velocity": ["1 + x*y", "cos(3*t) * x"]},
    "flow that does not split": {"velocity": ["sin(x + 2*t*y)", 1]},
    "tensor": {"diffusivity": [["2 + x", "0.5*y"], ["0.5*y", "1 + t"]]},
    "dispersion": {"velocity": ["(1 + t) * (1 + y)", "1 + t"], "dispersivity": [0.5, 0.1]},
    "materials in t": {"diffusivity": "1 + t*x", "reaction": "cos(3*t)", "memory": "exp(-t)"},
    "two orders": {"alpha": [1, 0.6], "capacity": [1, "1 + x"]},
    "three orders": {"alpha": [0.8, 0.7, 0.5], "capacity": [1, 2, 1]},
    "order by region": {"alpha": {"a": 0.9, "b": 0.5}},
    "all": {
        "alpha": [0.8, 0.4],
        "velocity": [1, "x"],
        "diffusivity": "1 + u^2",
        "source": "sin(u)",
        "kirchhoff": "1 + s/9",
    },
}


def error(**sections):
    return solve(**sections).summary["errors"]["l2"]


def order(errors):
    coarse, fine = errors
    return math.log2(coarse / fine)


def order_in_time(equation, mesh, steps=16, boundary=(), **time):
    """The elements must hold the exact solution's shape."""
    sections = {"equation": equation, "mesh": mesh, "boundary": dict(boundary)}
    return order(error(**sections, time={"steps": n, **time}) for n in (steps, 2 * steps))


def order_in_space(equation, mesh, **sections):
    """The exact solution must be linear in t, or the steps short."""
    sections = {"equation": equation, "time": {"steps": 2, "end": 0.5}} | sections
    meshes = (mesh, mesh | {"divisions": 2 * mesh["divisions"]})
    return order(error(**sections, mesh=each) for each in meshes)


@pytest.mark.parametrize("name", long_after(4, reversed(TERMS)))
def test_each_term_has_order_two_in_time(name):
    equation = {"alpha": 0.7, "exact": "(t^alpha + t^3) * (1 + x*y - x^2)"} | TERMS[name]
    mesh = box(2, 2, degree=2) | ({"layers": HALVES} if "region" in name else {})
    assert order_in_time(equation, mesh, 48, grading=3) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("name", long_after(4, reversed(TERMS)))
def test_each_term_has_order_two_in_space(name):
    equation = {"alpha": 0.7, "exact": "t * sin(2*x + 1) * cos(3*y)"} | TERMS[name]
    mesh = box(2, 16, layers=HALVES) if "region" in name else box(2, 4)
    time = {"steps": 16, "end": 0.5, "grid": "uniform"}
    assert order_in_space(equation, mesh, time=time) == pytest.approx(2, abs=0.2)


def test_l1_has_the_order_of_the_greatest_derivative():
    equation = {"alpha": [0.7, 0.3], "exact": "t^2 * x * (1 - x)"}
    found = order_in_time(equation, box(1, 2, degree=2), 64, derivative="l1", grid="uniform")
    assert found == pytest.approx(2 - 0.7, abs=0.1)


IN_U = {"source": "u - u^3", "diffusivity": "1 + u^2"}


@pytest.mark.parametrize("alpha", [0.3, 0.7, 1])
def test_terms_in_u_have_order_two_in_time(alpha):
    g = "(t^alpha + t^2)"
    equation = IN_U | {"alpha": alpha, "exact": f"{g} * x^2", "kirchhoff": 2}
    outlet = {"xmax": {"inflow": f"4 * (1 + u^2) * {g} + {g}^4 - u^4"}}
    found = order_in_time(equation, box(1, 2, degree=2), 32, outlet, grid="graded")
    assert found == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("alpha", [0.3, 0.7, 1])
def test_terms_in_u_have_order_p_plus_one_in_space(alpha, degree):
    equation = IN_U | {"alpha": alpha, "exact": "(1 + t) * sin(3*x)"}
    found = order_in_space(equation, box(1, 8, degree=degree))
    assert found == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.parametrize(
    "diffusivity",
    ["1 + t", "1 + t * step(2 - x*t)"],
    ids=["split", "unsplit"],
)
def test_memory_takes_the_diffusivity_of_its_own_time(diffusivity):
    """u = t x², so f = x² − 2 a(t) t + 2 ∫ a(τ) τ dτ."""
    source = "x^2 - 2 * (t + t^2) + 2 * (t^2/2 + t^3/3)"
    equation = {"alpha": 1, "diffusivity": diffusivity, "memory": 1, "source": source}
    found = order_in_time(equation | {"exact": "t * x^2"}, box(1, 2, degree=2), grid="uniform")
    assert found == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("symmetry", "dimension", "laplacian"),
    [("spherical", 1, 6), ("cylindrical", 1, 4), ("cylindrical", 2, 4)],
)
def test_a_body_of_revolution_holds_the_square_of_its_radius(symmetry, dimension, laplacian):
    equation = {"alpha": 1, "exact": "t * x^2", "source": f"x^2 - {laplacian} * t"}
    mesh = box(dimension, 2, degree=2, symmetry=symmetry)
    result = solve(equation=equation, mesh=mesh, time={"steps": 3})
    assert result.summary["errors"]["l2"] < 1e-8
    whole = 4 * math.pi / 5 if symmetry == "spherical" else math.pi / 2
    assert result.series["mass"][-1] == pytest.approx(whole)


def across_an_interface(dimension, course, rate):
    """u = g sin x on one side and g K (c + m (x − ½)) on the other, times waves in y and z."""
    k, a, h = 3, 0.2, 1.5
    c, m = math.sin(0.5) + math.cos(0.5) / h, math.cos(0.5) / (a * k)
    waves = "".join(f" * cos(pi*{axis})" for axis in "yz"[: dimension - 1])
    left, right = f"sin(x){waves}", f"{k} * ({c} + {m} * (x - 0.5)){waves}"
    bend = (dimension - 1) * math.pi**2
    equation = {
        "alpha": 1,
        "partition": {"a": 1, "b": k},
        "diffusivity": {"a": 1, "b": a},
        "exact": f"{course} * (step(0.5 - x) * {left} + step(x - 0.5) * {right})",
        "source": {
            "a": f"({rate} + {1 + bend} * {course}) * {left}",
            "b": f"({rate} + {a * bend} * {course}) * {right}",
        },
    }
    ends = {"xmin": {"value": 0}, "xmax": {"value": f"{course} * {right}"}, "default": CLOSED}
    return equation, {"boundary": ends, "interface": {"a": {"b": {"transfer": h}}}}


@pytest.mark.parametrize(("dimension", "degree"), [(1, 1), (1, 3), (2, 1), (2, 2)])
def test_a_partition_and_a_contact_resistance_keep_the_order_in_space(dimension, degree):
    equation, sections = across_an_interface(dimension, "t", "1")
    sections["solver"] = {"tolerance": 1e-12}
    found = order_in_space(equation, box(dimension, 16, degree=degree, layers=HALVES), **sections)
    assert found == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.parametrize("alpha", [0.4, 1])
@pytest.mark.parametrize("bath", [{"bath": 2}, {"bath": 2, "transfer": "1 + t"}])
def test_baths_interfaces_and_events_have_order_two_in_time(alpha, bath):
    def read(steps):
        result = solve(
            equation={"alpha": alpha, "source": {"a": 1, "b": 0}, "partition": {"a": 1, "b": 2}},
            mesh=box(1, 2, layers=HALVES),
            interface={"a": {"b": {"transfer": "2 - t"}}},
            boundary={"xmin": CLOSED, "xmax": bath},
            time={"steps": steps, "grid": "graded"},
            output={"events": {"e": "mass - 0.3"}},
        )
        return result.series["bath_xmax"][:: steps // 16], result.summary["events"]["e"]

    (coarse, middle, fine), events = zip(*map(read, (16, 32, 64)), strict=True)
    gaps = np.abs([coarse - middle, middle - fine]).max(axis=1)
    assert order(gaps) == pytest.approx(2, abs=0.25)
    assert abs(events[1] - events[2]) < 2 / 32**2
