"""Integrals, totals, extremes, peaks, the flux and a renewed bath, against closed forms."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
from dolfinx import mesh
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.integrate import quad
from scipy.special import erfcx

import app
from app.files.frames import read_frames
from app.outputs.reports.switches import positive_share
from tests.support import ROOT, assert_same_series, box, command, long

RATE = 0.1 * np.pi**2  # of sin(πx), for a = 0.1
HEAT = {"alpha": 1, "diffusivity": 0.1, "initial": "sin(pi*x)"}
CLOSED = {"default": {"inflow": 0}}


def decay(output, **sections):
    plain = {"equation": HEAT, "mesh": box(1, 24, degree=3), "time": {"tolerance": 1e-6}}
    return app.make_case(plain | sections | {"output": {"probes": {"m": 0.5}} | output})


def standing(u, shape, output, **more):
    """u is in the space of the elements, and stays as it is."""
    sections = {"equation": {"exact": u}, "mesh": shape, "time": {"steps": 1}, "output": output}
    return app.simulate(app.make_case(sections), **more)


@given(st.lists(st.integers(-4, 4), min_size=2, max_size=4))
def test_the_positive_share_of_a_simplex_is_that_of_random_points(corners):
    points = np.random.default_rng(0).dirichlet(np.ones(len(corners)), 40_000)
    assert positive_share(np.array(corners, float)) == pytest.approx(
        np.mean(points @ corners > 0), abs=0.01
    )


@pytest.mark.parametrize(
    "time", [{"tolerance": 1e-6}, {"tolerance": 1e-6, "derivative": "l2-1sigma"}]
)
def test_the_columns_of_one_mode_lie_within_their_errors(time):
    output = {
        "samples": [0.3, 1.6],
        "extremes": True,
        "integrals": {"energy": "u_x^2 / 2 + u^4", "wet": "step(u - 0.2)"},
        "quantities": {"hot": "step(probe_m - 0.5)", "mean": "auc / t"},
        "totals": {"auc": "probe_m", "above": "hot", "dose": "2^(10 * probe_m) * step(t - 0.1)"},
    }
    result = app.simulate(decay(output, time=time | {"end": 2}, accuracy={"estimate": True}))
    for row, t in enumerate(output["samples"]):
        top = math.exp(-RATE * t)
        wanted = {
            "energy": np.pi**2 * top**2 / 4 + 3 * top**4 / 8,
            "wet": 1 - 2 * math.asin(0.2 / top) / np.pi,
            "max_u": top,
            "auc": (1 - top) / RATE,
            "mean": (1 - top) / RATE / t,
            "above": min(t, math.log(2) / RATE),
            "dose": quad(lambda s: 2 ** (10 * math.exp(-RATE * s)), 0.1, t)[0],
        }
        for name, value in wanted.items():
            assert result.samples[name][row] == pytest.approx(value, rel=2e-4), name
            assert abs(result.samples[name][row] - value) <= result.estimates[name][row], name
    assert result.series["wet"].min() == result.series["wet"][-1] == 0


@pytest.mark.parametrize(
    ("shape", "u", "wanted"),
    [
        (box(2, 6, degree=2), "1 - x^2 - y^2", np.pi / 8),
        long(box(3, 4, degree=2), "1 - x^2 - y^2 - z^2", np.pi / 6 * 0.5**1.5),
        (box(1, 5, degree=2, symmetry="spherical"), "1 - x^2", 4 / 3 * np.pi * 0.5**1.5),
        long(box(2, 3, symmetry="cylindrical"), "y", np.pi / 2),
        ({"shape": "disk", "divisions": 8, "degree": 2}, "x + 0.5", np.pi / 2),
    ],
    ids=["square", "cube", "sphere", "cylinder", "disk"],
)
def test_the_measure_above_a_limit(shape, u, wanted):
    found = standing(u, shape, {"integrals": {"above": "step(u - 0.5)"}}).series["above"]
    assert found == pytest.approx(wanted, rel=1e-2 if shape["shape"] == "cube" else 1e-3)


def test_gradients_regions_and_parameters_on_quadrilaterals_and_layers():
    quadrilaterals = mesh.create_unit_square(MPI.COMM_WORLD, 3, 2, mesh.CellType.quadrilateral)
    output = {"integrals": {"slope": "u_x * u_y", "corner": "step(1 - 2*x - 3*y)"}}
    final = standing("2*x + 3*y", {}, output, mesh=quadrilaterals).summary["final"]["quantities"]
    assert final == pytest.approx({"slope": 6, "corner": 1 / 12})
    layers = {"shape": "interval", "layers": {"a": 1, "b": 2}}
    output = {"integrals": {"in_b": {"b": "u * u_x * t", "default": 0}}}
    assert standing("x", layers, output).series["in_b"][-1] == pytest.approx(4)
    case = decay({"integrals": {"own": "u_x"}}, parameters={"u_x": 7})
    assert app.simulate(case).series["own"] == pytest.approx(7)


def test_a_narrow_window_or_pulse_is_not_missed():
    windows = ["step(2e-4 - abs(@ - 0.5103))", "step(@ - 0.5101) * step(2*(0.5105 - @))"]
    windows.append("1 - step(2*abs(0.5103 - @) - 4e-4)")
    output = {
        "integrals": {f"in_u{n}": text.replace("@", "u") for n, text in enumerate(windows)},
        "totals": {f"in_t{n}": text.replace("@", "t") for n, text in enumerate(windows)},
    }
    output["totals"]["pulse"] = "4 / sqrt(pi) * exp(-((t - 0.3) / 1e-4)^2)"
    case = app.make_case({"equation": {"exact": "x"}, "mesh": box(1, 10), "output": output})
    found = app.simulate(case).summary["final"]["quantities"]
    assert found == pytest.approx(dict.fromkeys(found, 4e-4), rel=1e-4)


def test_a_total_does_not_depend_on_the_other_samples_and_so_lies_within_its_error():
    def pulse(samples):
        output = {"samples": samples, "totals": {"g": "exp(-((t - 0.3) / 0.02)^2) / 0.02"}}
        time = {"steps": 20, "derivative": "radau"}  # the last step holds the whole pulse
        sections = {"equation": {"exact": "x"}, "mesh": box(1, 2), "time": time, "output": output}
        return app.simulate(app.make_case(sections, {"accuracy.estimate": True}))

    alone, among = pulse([0.38]), pulse([0.29, 0.31, 0.33, 0.38])
    assert among.samples["g"][3] == pytest.approx(alone.samples["g"][0], rel=1e-12)
    assert abs(among.samples["g"][3] - math.sqrt(math.pi)) <= among.estimates["g"][3]


@pytest.mark.parametrize("initial", [1, "step(0.2 - abs(x - 0.43))"])
def test_the_highest_u_ever_is_not_the_overshoot_of_a_rough_start(initial):
    output = {"extremes": True, "peaks": ["max_u"]}
    case = decay(
        output, equation={"alpha": 0.7, "initial": initial}, mesh=box(1, 100, degree=2), time={}
    )
    assert app.simulate(case).summary["peaks"]["max_u"]["value"] == pytest.approx(1, abs=2e-3)


def test_a_formula_that_is_narrower_than_a_cell_is_warned_of():
    result = app.simulate(decay({"integrals": {"spot": "u * exp(-((x - 0.41) / 1e-4)^2)"}}))
    assert "output.integrals.spot: its formula is narrower" in result.summary["warnings"][0]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_an_extreme_is_found_between_the_nodes(dimension):
    place = [0.37, 0.61, 0.52][:dimension]
    u = "2" + "".join(f" - ({x} - {at})^2" for x, at in zip("xyz", place, strict=False))
    found = standing(u, box(dimension, 2, degree=2), {"extremes": True}).summary["extremes"]
    assert found["max_u"]["value"] == pytest.approx(2, abs=1e-7)
    assert found["max_u"]["at"] == pytest.approx(place, abs=3e-4)
    assert found["min_u"]["at"] == pytest.approx([1, 0, 0][:dimension])


def pulsed(source, end, **sections):
    equation, output = {"alpha": 1, "source": source}, {"peaks": ["integral"]}
    plain = {"equation": equation, "mesh": box(1, 2), "boundary": CLOSED, "output": output}
    return app.make_case(plain | {"time": {"end": end}, "accuracy": {"estimate": True}} | sections)


def test_a_peak_has_its_time_and_their_errors():
    peak = app.simulate(pulsed("(1 - 3*t) * exp(-3*t)", 2)).summary["peaks"]["integral"]
    assert abs(peak["value"] - 1 / (3 * math.e)) <= peak["error"] < 1e-4
    assert abs(peak["time"] - 1 / 3) <= peak["time_error"] < 1e-3


def test_of_two_peaks_that_are_as_high_the_time_is_in_doubt():
    peak = app.simulate(pulsed("cos(t)", 9)).summary["peaks"]["integral"]
    assert peak["value"] == pytest.approx(1, abs=1e-4)
    assert peak["time_error"] > 6
    assert "integral still rises" in app.simulate(pulsed(1, 1)).summary["warnings"][0]


def test_a_tolerance_holds_a_brief_peak():
    result = app.simulate(app.load_case(ROOT / "tests/data/reports/peak.toml"))
    peak = result.summary["peaks"]["probe_s"]
    assert abs(peak["value"] - 343.3948) <= peak["error"] < 1e-3 * (343.3948 - 37)


def test_a_tolerance_holds_an_area_and_a_total():
    output = {"integrals": {"wet": "step(u - 0.2)"}, "totals": {"soaked": "wet"}}
    accuracy = {"tolerance": 1e-5, "of": ["wet", "soaked"]}
    final = app.simulate(decay(output, mesh=box(1, 2), time={}, accuracy=accuracy)).series

    def wet(t):
        return 1 - 2 * math.asin(0.2 * math.exp(RATE * t)) / np.pi

    assert final["wet"][-1] == pytest.approx(wet(1), rel=1e-5)
    assert final["soaked"][-1] == pytest.approx(quad(wet, 0, 1)[0], rel=1e-5)


def test_a_sweep_has_the_peaks_and_a_design_can_aim_at_them():
    case = pulsed("(1 - k*t) * exp(-k*t)", 2, parameters={"k": 3}, accuracy={})
    sweep = app.run_sweep(app.make_case(case, {"sweep.k": [2, 4]}))
    assert sweep.table["peak_integral"] == pytest.approx(1 / math.e / np.array([2, 4]), rel=1e-4)
    assert sweep.table["time_of_peak_integral"] == pytest.approx([0.5, 0.25], rel=1e-3)
    assert "time_of_peak_integral" in [axes.get_ylabel() for axes in sweep.plot().axes]
    wish = {"vary": {"k": [0.5, 20]}, "target": {"peak_integral": 0.05}}
    design = app.run_fit(app.make_case(case, {"fit": wish}))
    assert design.values["k"] == pytest.approx(20 / math.e, rel=1e-4)


def test_a_renewed_bath_has_the_known_values():
    samples = app.simulate(app.load_case(ROOT / "tests/data/reports/renewal.toml")).samples
    assert samples["released"] == pytest.approx([0.6188679, 0.8828845], abs=2e-7)
    assert samples["bath_xmax"] == pytest.approx([0.1062647, 0.03911047], abs=2e-7)
    assert 2 * samples["bath_xmax"] + samples["removed_xmax"] == pytest.approx(samples["released"])


@pytest.mark.parametrize(
    ("volume", "more"),
    [(2, {}), (2, {"solver.method": "full"}), (5000, {}), (2, {"time.steps": 400})],
    ids=["basis", "full", "large", "given steps"],
)
def test_a_stirred_body_shares_what_is_left_after_each_renewal(volume, more):
    """The difference of body and bath relaxes as Mittag-Leffler's function, after each jump."""
    bath = {"bath": volume, "transfer": 1, "ambient": 0.2, "renew": {"times": [1], "share": 0.6}}
    sections = {
        "equation": {"alpha": 0.5, "initial": 1, "diffusivity": 1e6},
        "mesh": box(1, 2),
        "boundary": CLOSED | {"xmax": bath},
        "time": {"end": 3},
        "output": {"samples": [1, 1.01, 3]},
    }
    found, rate = app.simulate(app.make_case(sections, more)).samples, 1 + 1 / volume

    def given_off(t):
        return (1 - erfcx(rate * np.sqrt(np.maximum(t, 0)))) / rate

    drop = 0.6 * 0.8 * given_off(1) / volume
    released = 0.8 * given_off(found["time"]) + drop * given_off(found["time"] - 1)
    assert 1 - found["mass"] == pytest.approx(released, rel=2e-4)
    assert found["removed_xmax"] == pytest.approx(volume * drop * np.array([0, 1, 1]), rel=2e-4)
    in_the_bath = released / volume - drop * np.array([0, 1, 1])
    assert found["bath_xmax"] - 0.2 == pytest.approx(in_the_bath, rel=1e-3)


def test_the_flux_is_continuous_where_u_jumps_and_has_the_flow_in_it():
    sections = {
        "equation": {
            "diffusivity": {"a": 1, "b": 4},
            "partition": {"a": 1, "b": 0.5},
            "kirchhoff": 3,
        },
        "mesh": {"layers": {"a": 1, "b": 2}, "divisions": [16, 2]},
        "boundary": CLOSED | {"xmin": {"value": 1}, "xmax": {"value": 0}},
        "time": {"end": "steady"},
        "output": {"fields": ["flux"]},
    }
    app.simulate(app.make_case(sections), output="layers")
    assert read_frames(Path("layers"), "flux").read(0) - [1.5, 0, 0] == pytest.approx(0, abs=1e-6)
    equation = {"exact": "(1 + t) * x", "velocity": "2*t", "diffusivity": 3}
    output = {"fields": "flux", "times": [0.5]}
    app.simulate(
        app.make_case({"equation": equation, "mesh": box(1, 4), "output": output}), output="flow"
    )
    frames = read_frames(Path("flow"), "flux")
    assert frames.read(0)[:, 0] == pytest.approx(1.5 * (frames.points[:, 0] - 3), abs=1e-4)


EVERYTHING = {
    "equation": {
        "alpha": 0.7,
        "initial": {"core": "1 + x*y", "coat": 0},
        "partition": {"core": 1, "coat": 2},
    },
    "mesh": {"layers": {"core": 1, "coat": 0.3}, "divisions": [16, 3], "degree": 2},
    "boundary": CLOSED | {"xmax": {"bath": 2, "renew": {"times": [0.2, 0.5], "share": 0.5}}},
    "time": {"steps": 24},
    "output": {
        "samples": [0.3, 0.5],
        "times": [0.4, 0.5],
        "extremes": True,
        "fields": ["flux"],
        "peaks": ["bath_xmax"],
        "integrals": {"wet": "step(u - 0.7)", "steep": "u_x^2 + u_y^2"},
        "totals": {"exposure": "wet"},
    },
}


def test_all_of_it_is_the_same_on_three_ranks():
    command(__file__, "three", ranks=3)
    alone, three = app.simulate(app.make_case(EVERYTHING), output="one"), app.open_results("three")
    assert_same_series(three.series, alone.series, 1e-6)
    assert three.summary["extremes"]["max_u"]["at"] == pytest.approx(
        alone.summary["extremes"]["max_u"]["at"], abs=1e-3
    )
    fluxes = [read_frames(Path(name), "flux").read(0) for name in ("three", "one")]
    assert fluxes[0] == pytest.approx(fluxes[1], abs=1e-6)


def test_a_run_that_ended_at_a_renewal_goes_on_with_it():
    case = app.make_case(EVERYTHING | {"time": {"tolerance": 1e-4}}, {"mesh.degree": 1})
    shorter = app.make_case(case, {"time.end": 0.5, "boundary.xmax.renew.times": [0.2]})
    first = app.simulate(shorter, output="results")
    again = app.simulate(shorter, output="results", resume=True)
    assert again.summary["extremes"] == first.summary["extremes"]
    resumed, whole = app.simulate(case, output="results", resume=True), app.simulate(case)
    assert_same_series(
        *({c: v for c, v in r.samples.items() if c != "step"} for r in (resumed, whole)), 1e-4
    )
    for name in ("exposure", "removed_xmax", "bath_xmax", "max_u"):
        assert resumed.series[name][-1] == pytest.approx(whole.series[name][-1], rel=1e-4)
    with pytest.raises(app.InputError, match=r"another problem: output\.totals\.exposure"):
        app.simulate(
            app.make_case(case, {"output.totals.exposure": "max_u"}), output="results", resume=True
        )


BATH = {"boundary.default": {"bath": 1, "renew": {"times": [0.3]}}}
REFUSED = {
    'not "u_t"': {"output.integrals.a": "u_t"},
    "it uses u_y, but the mesh is 1D": {"output.integrals.a": "u_y"},
    "output.integrals.mass: this name is taken": {"output.integrals.mass": "u"},
    'output.totals.a: there is no column "probe_n"': {"output.totals.a": "probe_n"},
    "no total can be taken of another": {
        "output": {"totals": {"a": "t", "b": "c"}, "quantities": {"c": "a"}}
    },
    'output.peaks: there is no column "time"': {"output.peaks": "time"},
    "cannot go with equation.memory": {"output.fields": ["flux"], "equation.memory": 1},
    "renew needs boundary.default.bath": {"boundary.default": {"value": 0, "renew": {"times": 1}}},
    'Did you mean "share"': {"boundary.default": {"bath": 1, "renew": {"times": 1, "shares": 1}}},
    "only Radau's method takes boundary.default.renew": BATH | {"time.derivative": "l1"},
    "the steps must start anew there": BATH | {"time": {"tolerance": None, "grid": [0.5, 1]}},
    "a bath that is renewed": BATH | {"time.end": "steady"},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_reported_is_refused(cause):
    with pytest.raises(app.InputError, match=cause):
        app.simulate(app.make_case(decay({}), REFUSED[cause]))


if __name__ == "__main__":
    app.simulate(app.make_case(EVERYTHING), output=sys.argv[1])
