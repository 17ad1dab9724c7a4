"""Ordinary cases, drawn at random, finish; and neither units nor an offset change the answer."""

import math

import mpmath
import numpy as np
import pytest
from dolfinx import mesh
from mpi4py import MPI

import app
from tests.support import box, closed_box, long_after, solve

TOLERANCE = 1e-3


def doses(starts, length):
    return " + ".join(f"step(t - {t:.10g}) * step({t + length:.10g} - t)" for t in starts)


def draw(seed, plain=False):
    """A case and its offset. A `plain` one is the same problem in units of 1, with no offset."""
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    hour, metre = pick(1, 1, 1e-3, 60, 3600, 3.15e7), pick(1, 1, 1e-6, 1e-3, 250)
    offset, rise = pick(0, 0, 37, 293.15, 101325), pick(1, 20, 0.01)
    if plain:
        hour, metre, offset = 1, 1, 0
    count, period = pick(1, 2, 3, 10, 12), pick(1, 0.7, 2, 24)
    starts = (
        hour
        * period
        * (np.arange(count) + pick(0, 0, 0.5) + pick(0, 0, 0.2) * random.random(count))
    )
    end = hour * period * (count + pick(0, 1))
    signal = pick(
        doses(starts, hour * period * pick(0.3, 0.1, 0.25, 0.01)),
        doses(starts, hour * period * pick(0.3, 0.5)),
        f"exp(-(t - {0.6 * end:.10g})^2 / {pick(0.012, 0.001) * end**2:.10g})",
        f"min(t / {end / 3:.10g}, 1)",
        f"sin(2*pi*t / {hour * period:.10g})",
    )
    high, low = pick(1, 1, 0.9, 0.7, 0.5), pick(0.1, 0.2, 0.3, 0.45)
    orders = pick(
        {"a": high, "b": high}, {"a": low, "b": low}, {"a": high, "b": low}, {"a": low, "b": high}
    )
    # With ρ = hour^α, a change of the unit of time leaves ρ D^α u as it is.
    equation = {"alpha": orders, "capacity": {name: hour**alpha for name, alpha in orders.items()}}
    if pick(False, False, False, True):
        equation = {"alpha": [high, low], "capacity": [hour**high, 0.5 * hour**low]}
    a = pick(1, 0.05, 30)
    equation |= {
        "initial": offset,
        "diffusivity": {"a": a * metre**2, "b": pick(1, 0.1) * a * metre**2},
    }
    level = f"{offset} + {rise} * ({signal})"
    inlet = pick(
        {"value": level},
        {"transfer": 5 * metre, "ambient": level},
        {"inflow": f"{rise * metre} * ({signal})"},
        None,
    )
    if inlet is None:
        inlet, equation["source"] = {"value": offset}, f"{rise} * ({signal})"
    dimension = pick(1, 1, 1, 2)
    sections = {
        "equation": equation,
        "mesh": box(dimension, [24, 6][dimension - 1], layers={"a": 0.5, "b": 0.5}, scale=metre),
        "boundary": {"xmin": inlet, "xmax": pick({"inflow": 0}, {"value": offset})},
        "time": {"end": end, "tolerance": TOLERANCE},
        "solver": {"method": pick("auto", "auto", "auto", "full")},
        "output": {"samples": [0.97 * end], "probes": {"p": [0.3 * metre] * dimension}},
    }
    sections["boundary"]["default"] = {"inflow": 0}
    return app.make_case(sections), offset


def check(seed):
    (case, offset), (plain, _) = draw(seed), draw(seed, plain=True)
    found, wanted = app.simulate(case), app.simulate(plain)
    size = np.abs(wanted.series["probe_p"]).max() + wanted.series["l2_norm"].max()
    assert found.summary["status"] == "finished"
    assert found.samples["probe_p"] - offset == pytest.approx(
        wanted.samples["probe_p"], abs=2 * TOLERANCE * size
    )


@pytest.mark.parametrize("seed", long_after(8, range(16)))
def test_an_ordinary_case_finishes_with_the_same_answer_in_any_units(seed):
    check(seed)


def test_ten_doses_follow_their_fractional_integral():
    starts, alpha = np.arange(10), 0.7
    times, content = closed_box(alpha, doses(starts, 0.3), end=10)
    on, off = (np.maximum(times[:, None] - t, 0) ** alpha for t in (starts, starts + 0.3))
    exact = (on - off).sum(axis=1) / math.gamma(1 + alpha)
    assert content == pytest.approx(exact, abs=1e-4 * exact.max())


def test_ten_doses_between_held_ends_follow_their_laplace_transform():
    def transform(s):
        """Of ∫u under a source of 1."""
        half = s**0.35 / 2
        return (1 - mpmath.tanh(half) / half) / s**1.7

    on, off = (
        [mpmath.invertlaplace(transform, 10 - t - lag) for t in range(10)] for lag in (0, 0.3)
    )
    equation = {"alpha": 0.7, "source": doses(range(10), 0.3)}
    result = solve(equation=equation, mesh=box(1, 64, degree=2), time={"end": 10})
    assert result.series["integral"][-1] == pytest.approx(float(sum(on) - sum(off)), rel=0.01)


def test_a_pulse_that_starts_below_the_round_off_of_its_offset_is_solved():
    def amount(offset):
        inlet = {"transfer": 5, "ambient": f"{offset} + 20*exp(-(t-3)^2/0.3)"}
        return solve(
            equation={"alpha": 0.6, "initial": offset},
            mesh=box(1, 64),
            boundary={"xmin": inlet, "xmax": {"inflow": 0}},
            time={"end": 5},
        ).series["amount_xmin"][-1]

    assert amount(293.15) == pytest.approx(amount(0), rel=1e-3)


def test_a_formula_in_coordinates_far_from_the_origin_is_solved():
    def mass(north):
        square = mesh.create_rectangle(MPI.COMM_WORLD, [[0, north], [2, north + 1]], [16, 10])
        inlet = {"transfer": 3, "ambient": f"t + (y - {north})"}
        boundary = {"xmin": inlet, "xmax": {"value": 0}, "default": {"inflow": 0}}
        case = app.make_case(
            {"equation": {"alpha": 0.85, "diffusivity": 0.4}, "boundary": boundary}
        )
        return app.simulate(case, mesh=square).series["mass"][-1]

    assert mass(4_500_000) == pytest.approx(mass(0), rel=1e-3)


@pytest.mark.parametrize(("time", "within"), [({}, 1e-3), ({"steps": 400}, 1e-2)])
def test_a_jump_at_the_start_is_not_magnified_where_orders_lie_far_apart(time, within):
    def transform(s):
        """Of u at the probe. `back` is the distance from the interface."""
        a, b, back = s**0.5, s**0.05, 0.27
        ratio = b / a / mpmath.tanh(b / 2)
        at_probe, at_wall = (mpmath.cosh(a * x) + ratio * mpmath.sinh(a * x) for x in (back, 0.5))
        return at_probe / at_wall / s

    result = solve(
        equation={"alpha": {"a": 1, "b": 0.1}},
        mesh=box(1, 64, layers={"a": 0.5, "b": 0.5}),
        boundary={"xmin": {"value": 1}, "xmax": {"value": 0}},
        output={"probes": {"p": 0.23}},
        time=time,
    )
    exact = float(mpmath.invertlaplace(transform, 1))
    assert result.series["probe_p"][-1] == pytest.approx(exact, rel=within)
    assert np.abs(result.series["probe_p"]).max() < 1
