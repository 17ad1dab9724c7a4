"""A tolerance is said to be met only of what is right, and what limits an answer is named."""

import csv
import math

import mpmath as mp
import pytest
from scipy.optimize import brentq

import app
from benchmarks.trust import verdict_on
from tests.support import ROOT, box, long_after, solve

CASES = ROOT / "tests/data/trust"
with (CASES / "expected.csv").open() as file:
    EXPECTED = list(csv.DictReader(file))
CLOSED = {"default": {"inflow": 0}}


def run(name, **changes):
    return app.simulate(app.load_case(CASES / f"{name}.toml", changes))


def warnings_of(result):
    return " ".join(result.summary["warnings"])


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["case"])
def test_a_known_answer(row):
    result, (*kind, name) = run(row["case"]), row["column"].split()
    if kind == ["event"]:
        found = result.summary["events"][name]
    else:
        found = result.series[name].max() if kind == ["peak"] else result.series[name][-1]
    assert found == pytest.approx(float(row["value"]), rel=float(row["within"]), abs=0)
    assert result.summary["warnings"] == []


@pytest.mark.parametrize("seed", long_after(3, [1, 35, 45, 67, 154]))
def test_a_problem_of_extreme_scales_is_met_and_right(seed):
    assert verdict_on(seed)[0] == "met"


@pytest.mark.parametrize(
    ("name", "words"), [("locked-front", "has stuck in one cell"), ("thin-strip", "(?i)round-off")]
)
def test_what_cannot_be_met_names_its_cause(name, words):
    with pytest.raises(app.SolveError, match=words):
        run(name)


def test_data_that_make_u_infinite_at_the_start_get_no_estimate():
    result = run("singular-source", **{"accuracy.estimate": True})
    assert "singular at t = 0 that u is infinite there, like t^(-0.45)" in warnings_of(result)
    assert result.estimates == {}


def test_a_value_that_has_no_limit_is_not_met_however_loose_the_tolerance():
    """Where two values meet, the inflow grows like the logarithm of the cells' size."""
    boundary = {"xmin": {"value": 1}, "default": {"value": 0}}
    accuracy = {"tolerance": 0.2, "of": ["inflow_xmin"], "max_unknowns": 8000}
    with pytest.raises(app.SolveError, match="cannot be reached"):
        solve(mesh=box(2, 4), boundary=boundary, time={"end": "steady"}, accuracy=accuracy)


@pytest.mark.long
def test_a_narrow_value_on_the_boundary_is_resolved():
    """Far from it, it acts as a dipole: Poisson's kernel of the square, by its series."""
    bump = "exp(-((x - 0.43) / 1e-3)^2) / (1e-3 * sqrt(pi))"
    result = solve(
        mesh=box(2, 4),
        boundary={"ymin": {"value": bump}, "default": {"value": 0}},
        time={"end": "steady"},
        output={"probes": {"p": [0.5, 0.5]}},
        accuracy={"tolerance": 1e-2, "of": ["probe_p"]},
    )
    modes = (n * math.pi for n in range(1, 30))
    exact = sum(math.sin(0.43 * k) * math.sin(k / 2) / math.cosh(k / 2) for k in modes)
    assert result.series["probe_p"][-1] == pytest.approx(exact, rel=1e-2)


def test_a_smooth_barrier_is_resolved():
    """The resistances of the slab and of the barrier are both 1."""
    result = solve(
        equation={"diffusivity": "1 / (1 + exp(-((x - 0.3) / 1e-7)^2) / (1e-7 * sqrt(pi)))"},
        mesh={"shape": "interval"},
        boundary={"xmin": {"value": 1}, "xmax": {"value": 0}},
        time={"end": "steady"},
        accuracy={"tolerance": 1e-4},
    )
    assert result.series["inflow_xmin"][-1] == pytest.approx(1 / 2, rel=1e-4)


def test_a_named_column_that_is_taken_for_zero_is_named_as_such():
    result = solve(
        equation={"initial": "sin(2*pi*x)"},
        mesh=box(1, 7),
        output={"probes": {"node": 0.5, "crest": 0.25}},
        accuracy={"tolerance": 1e-2, "of": ["probe_node", "probe_crest"]},
    )
    assert result.summary["accuracy"]["zero"] == ["probe_node"]
    assert "probe_node was taken for zero" in warnings_of(result)


def test_a_poor_peak_between_the_samples_is_warned_of():
    changes = {"accuracy.tolerance": None, "accuracy.estimate": True}
    assert "probe_s at its peak near t = 1.00" in warnings_of(run("pulse-peak", **changes))


def swing(events, **sections):
    """u = sin t everywhere."""
    output = {"probes": {"a": 0.5}, "events": events}
    sections = {"time": {"end": 7}, "mesh": box(1, 2), "boundary": CLOSED} | sections
    return solve(equation={"alpha": 1, "source": "cos(t)"}, output=output, **sections)


@pytest.mark.parametrize("time", [{"tolerance": 1e-8}, {"steps": 700, "grid": "uniform"}])
def test_events_are_found_within_steps_and_not_at_a_start_from_zero(time):
    events = {
        "top": "probe_a - 0.99999",
        "band": "abs(probe_a + 0.5) - 1e-9",
        "again": "probe_a + 0.1 - 0.1",
        "never": "probe_a - 1.001",
    }
    found = swing(events, time={"end": 7} | time).summary["events"]
    wanted = {"top": math.asin(0.99999), "band": 7 * math.pi / 6, "again": math.pi, "never": None}
    assert found == pytest.approx(wanted, rel=1e-3)


def test_a_near_miss_is_said_and_a_tolerance_settles_it():
    events, estimate = {"e": "probe_a - 1.000001"}, {"estimate": True}
    rough = swing(events, time={"end": 3, "steps": 20, "derivative": "l1"}, accuracy=estimate)
    assert rough.summary["events"] == {"e": None}
    assert "output.events.e: a near miss. At t = 1." in warnings_of(rough)
    settled = swing(events, time={"end": 3}, accuracy={"tolerance": 1e-2, "of": ["e"]})
    assert settled.summary["events"] == {"e": None}
    assert not settled.summary["warnings"]


def test_an_event_is_found_in_a_window_between_two_stages():
    events = {
        "bell": "exp(-((probe_a - 0.5) / 1e-4)^2) - 0.5",
        "band": "step(probe_a - 0.3) * step(0.3001 - probe_a) - 0.5",
        "pulse": "exp(-((t - 2) / 1e-5)^2) - 0.5",
        "pole": "1 / (t - 1)",
        "small swing": "t * (t - 0.01)",
    }
    half = math.sqrt(math.log(2))
    wanted = [math.asin(0.5 - 1e-4 * half), math.asin(0.3), 2 - 1e-5 * half, None, 0.01]
    found = swing(events, time={"end": 7, "tolerance": 1e-8}).summary["events"]
    assert list(found.values()) == pytest.approx(wanted, rel=1e-6)


def test_the_wiggles_ahead_of_a_front_are_no_event():
    result = solve(
        equation={"alpha": 1},
        mesh=box(1, 64),
        boundary={"xmin": {"value": "cos(3*t)"}, "xmax": {"value": 0}},
        output={"probes": {"p": 0.5}, "events": {"back": "probe_p"}},
    )
    response = inverse_laplace(lambda s: s / (s**2 + 9) / (2 * mp.cosh(mp.sqrt(s) / 2)))
    assert result.summary["events"]["back"] == pytest.approx(brentq(response, 0.5, 0.8), rel=1e-3)


def inverse_laplace(transform):
    return lambda t: float(mp.invertlaplace(transform, t, method="talbot"))


SPIKE = "exp(-((x - 0.503) / 1e-9)^2) / (1e-9 * sqrt(pi))"


@pytest.mark.parametrize(
    ("equation", "end", "uptake"),
    [
        ({"reaction": f"1000 * {SPIKE}"}, "steady", lambda s: 1000),
        ({"source": f"-1000 * u * {SPIKE}"}, "steady", lambda s: 1000),
        ({"capacity": f"1 + 5 * {SPIKE}"}, 1, lambda s: 5 * s),
    ],
    ids=["reaction", "term in u", "capacity"],
)
def test_a_spot_that_takes_u_up_is_refined_for(equation, end, uptake):
    def transform(s):
        k = mp.sqrt(s)
        return 1 / s / (mp.cosh(k) + uptake(s) / k * mp.sinh(0.503 * k) * mp.cosh(0.497 * k))

    result = solve(
        equation={"alpha": 1} | equation,
        mesh={"shape": "interval"},
        boundary={"xmin": {"value": 1}, "xmax": {"inflow": 0}},
        time={"end": end},
        output={"probes": {"p": 1}},
        accuracy={"tolerance": 2e-4, "of": ["probe_p"]},
    )
    exact = inverse_laplace(transform)(100 if end == "steady" else end)
    assert result.series["probe_p"][-1] == pytest.approx(exact, rel=2e-4)


@pytest.mark.long
def test_a_barrier_is_seen_beside_a_factor_in_kelvin():
    result = solve(
        equation={"initial": 300, "diffusivity": f"sqrt(u - 273) / (1 + {SPIKE})"},
        mesh={"shape": "interval"},
        boundary={"xmin": {"value": 309}, "xmax": {"value": 298}},
        time={"end": "steady"},
        accuracy={"tolerance": 1e-2},
    )
    assert result.series["inflow_xmin"][-1] == pytest.approx((6**3 - 5**3) / 3, rel=1e-2)


def test_a_skin_inside_a_function_of_u_is_resolved():
    """All of it leaves through the far end, across a resistance of 1: so u = exp(-u)."""
    result = solve(
        equation={"source": "1e6 * exp(-1e6 * x - u)"},
        mesh={"shape": "interval"},
        boundary={"xmin": {"inflow": 0}, "xmax": {"value": 0}},
        time={"end": "steady"},
        accuracy={"tolerance": 1e-2},
    )
    assert result.series["inflow_xmax"][-1] == pytest.approx(-float(mp.lambertw(1)), rel=1e-2)


@pytest.mark.parametrize(
    ("source", "quantity", "words"),
    [("1 + 1e-6 / abs(x - 0.3)", "mass", "not integrable"), (1, "sqrt(-mass)", "q is NaN")],
)
def test_what_has_no_value_is_not_met(source, quantity, words):
    with pytest.raises(app.SolveError, match=words):
        solve(
            equation={"source": source},
            mesh=box(1, 16),
            time={"end": "steady"},
            output={"quantities": {"q": quantity}},
            accuracy={"tolerance": 1e-2, "of": ["q"]},
        )


def test_a_source_may_have_no_total_where_u_is_given():
    result = solve(
        equation={"source": "x^(-1.25)"},
        mesh={"shape": "interval"},
        time={"end": "steady"},
        output={"probes": {"p": 0.5}},
        accuracy={"tolerance": 1e-2, "of": ["probe_p"]},
    )
    assert result.series["probe_p"][-1] == pytest.approx((0.5**0.75 - 0.5) * 16 / 3, rel=1e-2)
