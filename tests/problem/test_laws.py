"""Waves, kernels and storage: each line of their page against an answer from elsewhere."""

import csv
import math
import re
import tomllib

import mpmath as mp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import ellipk, ndtr

import app
from tests.mixes import CLOSED
from tests.support import ROOT, box, case, solve

CASES = ROOT / "tests/data/laws"
with (CASES / "expected.csv").open() as file:
    EXPECTED = list(csv.DictReader(file))
PAGE = (ROOT / "docs/laws.md").read_text()
MODELS = {
    name: tomllib.loads(keys.replace("`, `", "\n"))
    for name, keys in re.findall(r"(?m)^\| ([^|]+) \| `([^|]+)` \|", PAGE)
}
STRING = {"mesh": box(1, 16, degree=3), "output": {"probes": {"m": 0.5}}}
SPILL = {"at": [0.5, 0.5], "initial": 1}
LAMBDA = mp.pi**2


def relaxed(symbol):
    """The transform of a mode that starts at 1, under a law with the symbol s · symbol(s)."""
    return lambda s: symbol(s) / (s * symbol(s) + LAMBDA)


def truncated(s):
    p = s + 0.1
    return 1 + mp.sqrt(mp.pi / p) * mp.exp(p / 100) * mp.erfc(mp.sqrt(p) / 10)


TRANSFORMS = {
    "diffusion-wave": lambda s: (s**0.5 + s**-0.5) / (s**1.5 + LAMBDA),
    "telegraph, Cattaneo": relaxed(lambda s: 0.1 * s + 1),
    "first-order exchange, two-region": relaxed(lambda s: 1 + 0.9 / (s + 1.5)),
    "multirate exchange": relaxed(lambda s: 1 + 2 / (s + 5) + 0.1 / (s + 0.5)),
    "kinetic binding": lambda s: (1 + 2 * 2 / (s + 2)) / (s + LAMBDA + 4 - 2 * 4 / (s + 2)),
    "tempered derivative": relaxed(lambda s: (s + 3) ** -0.4),
    "truncated power": relaxed(truncated),
    "Caputo-Fabrizio": relaxed(lambda s: 1 / (0.4 * s + 0.6)),
    "Atangana-Baleanu": relaxed(lambda s: s**-0.4 / (0.4 * s**0.6 + 0.6)),
    "distributed order": relaxed(lambda s: (1 - 1 / s) / mp.log(s)),
    "Riemann-Liouville form": lambda s: (1 + 1 / s) / (s + LAMBDA * s**0.4),
    "Rayleigh-Stokes": relaxed(lambda s: 1 + 0.1 * LAMBDA * s**-0.5),
    "Sobolev": relaxed(lambda s: 1 + 0.1 * LAMBDA),
    "dual phase lag": relaxed(lambda s: 0.1 * s + 1 + 0.02 * LAMBDA),
}
STORAGES = {
    "Freundlich sorption": lambda u: u + 2 * u**0.7,
    "Langmuir sorption": lambda u: u + 3 * u / (0.5 + u),
    "latent heat": lambda u: u + 50 * (1 + math.tanh(2 * u)),
    "solubility": lambda u: u + 100 * max(u - 0.5, 0),
}


@pytest.mark.parametrize("name", sorted({row["case"] for row in EXPECTED}))
def test_a_known_answer(name):
    samples = app.simulate(app.load_case(CASES / f"{name}.toml")).samples
    for row in (row for row in EXPECTED if row["case"] == name):
        (found,) = samples[row["column"]][samples["time"] == float(row["time"])]
        assert found == pytest.approx(float(row["value"]), rel=float(row["within"]), abs=0), row


def test_every_line_of_the_page_has_its_test():
    assert set(MODELS) == {*TRANSFORMS, *STORAGES, "Kirchhoff's string", "Burgers"}
    burgers = tomllib.loads((CASES / "term-burgers.toml").read_text())["equation"]
    assert MODELS["Burgers"].items() <= burgers.items()


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_mode_follows_its_laplace_transform(name):
    equation = MODELS[name] | {"initial": "sin(pi*x)"}
    result = solve(equation=equation, time={"end": 0.7, "tolerance": 1e-7}, **STRING)
    exact = float(mp.invertlaplace(TRANSFORMS[name], 0.7, method="dehoog"))
    quadrature = 1e-4 if name == "distributed order" else 0  # of three points over the orders
    assert result.series["probe_m"][-1] == pytest.approx(exact, abs=2e-6 + quadrature)
    jumps = [text for text in result.summary["warnings"] if text.startswith("u jumps at t = 0")]
    assert result.summary["warnings"] == jumps
    assert bool(jumps) == (name in ("Caputo-Fabrizio", "Atangana-Baleanu"))


@pytest.mark.parametrize("name", STORAGES)
def test_a_closed_box_stores_what_its_source_gives(name):
    equation, stored = MODELS[name] | {"source": 3}, STORAGES[name]
    time = {"tolerance": 1e-7}
    found = solve(equation=equation, mesh=box(1, 2), boundary={"default": CLOSED}, time=time).series
    mass = stored(0) + 3 / math.gamma(1.5)
    assert found["mass"][-1] == pytest.approx(mass, rel=1e-6)
    assert found["integral"][-1] == pytest.approx(brentq(lambda u: stored(u) - mass, 0, 9), 1e-5)


@pytest.mark.parametrize(
    ("storage", "source"), [("exp(u)", -2), ("u / (1 + u)", 2), ("min(u, 1)", 2)]
)
def test_a_storage_that_is_full_or_empty_stops_the_run(storage, source):
    equation = {"alpha": 1, "storage": storage, "source": source}
    with pytest.raises(app.SolveError, match=r"t = 0\.(5|499).*blows up: equation.storage"):
        solve(equation=equation, mesh=box(1, 2), boundary={"default": CLOSED})


def test_a_sample_just_after_a_jump_has_jumped():
    equation, output = {"alpha": 1, "viscosity": 0.3}, {"probes": {"m": 0.5}, "samples": [1e-9]}
    boundary = {"xmin": {"value": 1}, "xmax": CLOSED}
    result = solve(equation=equation, mesh=box(1, 200, degree=3), boundary=boundary, output=output)
    jumped = math.cosh(0.5 / math.sqrt(0.3)) / math.cosh(1 / math.sqrt(0.3))
    assert result.samples["probe_m"] == pytest.approx([jumped], rel=1e-4)
    assert result.summary["warnings"][0].startswith("u jumps at t = 0")


def test_a_front_with_an_infinite_slope_keeps_its_balance():
    boundary = {"xmin": {"value": 1}, "xmax": CLOSED}
    equation = {"alpha": 1, "storage": "u + 2 * sqrt(u)"}
    found = solve(equation=equation, mesh=box(1, 20), boundary=boundary, time={"end": 0.1}).series
    assert found["amount_xmin"][-1] > 0.5
    assert found["mass"][-1] - found["mass"][0] == pytest.approx(found["amount_xmin"][-1], 1e-6)


def test_kirchhoffs_string_keeps_its_energy_for_twenty_periods():
    """One mode is Duffing's oscillator. At each turning point, all its energy is in s."""
    hardening, tolerance = math.pi**2 / 2, 1e-6
    period = 4 * ellipk(hardening / (2 + 2 * hardening)) / math.pi / math.sqrt(1 + hardening)
    times = period * np.arange(1, 161) / 8
    result = solve(
        equation=MODELS["Kirchhoff's string"] | {"initial": "sin(pi*x)"},
        mesh=box(1, 48, degree=3),
        time={"end": times[-1], "tolerance": tolerance},
        output={"probes": {"m": 0.5}, "samples": times.tolist()},
    )

    def duffing(_, a):
        return a[1], -(math.pi**2) * (1 + hardening * a[0] ** 2) * a[0]

    exact = solve_ivp(duffing, (0, times[-1]), (1, 0), "DOP853", times, rtol=1e-12, atol=1e-12)
    assert result.samples["probe_m"] == pytest.approx(exact.y[0], abs=3 * tolerance)
    s = hardening * result.samples["probe_m"][3::4] ** 2
    assert s / 2 + s**2 / 4 == pytest.approx(hardening / 2 + hardening**2 / 4, rel=tolerance)


def test_the_put_has_the_price_of_black_and_scholes():
    data = tomllib.loads(re.search(r"(?s)# put.toml\n(.*?)```", PAGE)[1])
    found = app.simulate(app.make_case(data, {"equation.alpha": 1})).series
    d = (0.05 + 0.3**2 / 2) / 0.3
    price = 20 * (math.exp(-0.05) * ndtr(0.3 - d) - ndtr(-d))
    assert found["probe_at_the_money"][-1] == pytest.approx(price, rel=2e-4)


@pytest.mark.parametrize(
    "equation",
    [
        {"alpha": [1.4, 0.5], "kirchhoff": "1 + s"},
        {"kernel": "exp(-t) + 1 / sqrt(t)"},
        {"alpha": 0.6, "viscosity": "1 + x", "viscosity_order": 0.3},
        {"alpha": 1, "storage": "u + u^3", "velocity": "u"},
        {"alpha": 1, "viscosity": 0.1, "diffusivity": "1 + u^2"},
    ],
)
def test_a_source_is_derived_from_an_exact_solution(equation):
    exact = {"exact": "(1 + t + t^2) * (1 + sin(x))"}
    found = solve(equation=equation | exact, time={"tolerance": 1e-7}, **STRING).series
    assert found["probe_m"][-1] == pytest.approx(3 * (1 + math.sin(0.5)), rel=2e-6)


def test_the_error_of_a_wave_is_not_underestimated():
    overrides = {"mesh.divisions": 8, "mesh.degree": 1, "accuracy.estimate": True}
    result = app.simulate(app.load_case(CASES / "law-wave.toml", overrides))
    error = abs(result.series["probe_m"][-1] - 0.07450468)
    assert error <= result.summary["final_errors"]["probe_m"] < 10 * error


@pytest.mark.parametrize(
    "equation", [{"kernel": "exp(-t) / sqrt(t)"}, {"alpha": 1, "memory": "-1 / (1 + t)"}]
)
def test_the_history_of_a_fitted_kernel_is_flat_and_serves_a_later_end(equation, tmp_path):
    def run(name, resume=False, **time):
        sections = {"mesh": box(1, 1000), "solver": {"method": "full"}, "output": {"frames": 0}}
        problem = case(equation=equation | {"source": 1}, time=time, **sections)
        return app.simulate(problem, output=name, resume=resume).series["integral"][-1]

    whole = run("whole", end=3, tolerance=1e-7)
    run("parts", tolerance=1e-7)
    assert run("parts", True, end=3, tolerance=1e-7) == pytest.approx(whole, rel=1e-6)
    sizes = []
    for steps in (20, 200):
        run(str(steps), steps=steps, grid="uniform", derivative="radau")
        sizes.append(sum(p.stat().st_size for p in (tmp_path / str(steps)).glob("checkpoint*")))
    assert 0 < sizes[1] < 2 * sizes[0]


@pytest.mark.parametrize("time", [{"tolerance": 1e-6}, {"steps": 200}])
def test_a_checkpoint_that_kept_every_step_of_a_memory_goes_on_so(time, monkeypatch):
    def run(end, **how):
        equation = {"memory": "0.3 / (1 + t)", "source": 1}
        problem = case(equation=equation, mesh=box(1, 8), time=time | {"end": end})
        return app.simulate(problem, **how).series["integral"][-1]

    with monkeypatch.context() as patch:
        patch.setattr("app.problem.kernels.OF_A_MEMORY", 0)
        run(1, output="results")
    assert run(2, output="results", resume=True) == pytest.approx(run(2), rel=1e-5)


def test_initial_data_may_jump_where_the_sides_are_joined():
    equation = {"alpha": 1, "diffusivity": 0.01, "initial": "x * sin(pi*y)"}
    sections = {
        "mesh": box(2, 16, degree=2, periodic="x"),
        "output": {"probes": {"p": [0.25, 0.5]}},
    }
    found = solve(equation=equation, time={"end": 0.5}, **sections).series["probe_p"][-1]
    k = np.pi * np.arange(1, 30)
    saw = 0.5 - np.sum(np.sin(k / 2) / k * np.exp(-0.02 * k**2))
    assert found == pytest.approx(saw * math.exp(-0.005 * math.pi**2), rel=1e-3)


def test_a_sweep_passes_the_value_at_which_a_storage_is_linear():
    equation = {"alpha": 1, "storage": "u + u^n", "initial": "sin(pi*x)"}
    swept = case(parameters={"n": 1}, sweep={"n": [0.8, 1]}, equation=equation, **STRING)
    found = app.run_sweep(swept).table["probe_m"]
    assert found[1] == pytest.approx(math.exp(-(math.pi**2) / 2), abs=1e-4)


def test_a_source_is_derived_for_a_mittag_leffler_function_of_two_parameters():
    equation = {"alpha": 0.5, "exact": "mittag_leffler(0.5, 2, -sqrt(t)) * sin(pi*x)"}
    assert solve(equation=equation, **STRING).summary["errors"]["l2"] < 1e-4


def test_the_parameters_of_a_kernel_are_fitted():
    times, transform = np.linspace(0.05, 1, 12), TRANSFORMS["tempered derivative"]
    np.savetxt("m.csv", [(t, float(mp.invertlaplace(transform, t))) for t in times])
    equation = {"kernel": "t^(-b) * exp(-w*t) / gamma(1 - b)", "initial": "sin(pi*x)"}
    fit = {"vary": {"b": [0.1, 0.9], "w": [0.1, 10]}, "data": {"probe_m": "m.csv"}}
    problem = case(parameters={"b": 0.4, "w": 1}, equation=equation, fit=fit, **STRING)
    assert app.run_fit(problem).values == pytest.approx({"b": 0.6, "w": 3}, rel=1e-3)


def test_random_data_are_uniform_and_follow_their_seed():
    def drawn(seed):
        problem = case(
            equation={"initial": f"random({seed})"}, mesh=box(2, 60, periodic=["x", "y"])
        )
        return next(app.iterate(problem)).function().x.array.copy()

    first, other = drawn(1), drawn(2)
    assert np.array_equal(first, drawn(1))
    assert np.quantile(first, [0, 0.25, 0.5, 1]) == pytest.approx([0, 0.25, 0.5, 1], abs=0.03)
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.06


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"equation": {"alpha": 2.1}}, "at most 2"),
        ({"equation": {"alpha": 1.5}, "time": {"derivative": "l1"}}, "Radau's.*order above 1"),
        ({"equation": {"storage": "u^3 + u"}, "time": {"scheme": "linearized"}}, "Radau's"),
        ({"equation": {"kernel": "cos(9*t)"}}, "completely monotone.*negative"),
        ({"equation": {"kernel": "exp(-t^2)"}}, "completely monotone.*off by"),
        ({"equation": {"kernel": "exp(-t) / t"}}, "integrable"),
        ({"equation": {"kernel": "exp(-t)", "capacity": 2}}, "write it into the kernel"),
        ({"equation": {"kernel": "exp(-t)"}, "time": {"end": "steady"}}, "steady"),
        ({"equation": {"storage": "u + u^3", "capacity": 2}}, "Write it into the storage"),
        ({"equation": {"storage": "-u^3"}}, "must grow with u"),
        ({"equation": {"storage": "u + step(u - 1)"}}, "must not jump"),
        ({"equation": {"viscosity": -1}}, "viscosity"),
        ({"equation": {"source": "random(1)"}}, "initial data alone"),
        ({"equation": {"initial": "random(0.5)"}}, "whole number"),
        ({"equation": {"initial": "random(1)"}, "point": {"p": SPILL}}, "no point can have"),
        ({"mesh": {"shape": "disk", "periodic": "x"}}, "no two sides"),
        ({"mesh": {"periodic": "x"}, "boundary": {"xmin": CLOSED}}, "takes no condition"),
    ],
)
def test_a_mix_that_cannot_work_is_refused_by_name(sections, message):
    with pytest.raises(app.InputError, match=message):
        solve(**sections)


def test_a_steady_state_does_not_depend_on_the_storage():
    equation = {"alpha": [1, 0.5], "storage": "u + u^3", "source": 8}
    found = solve(equation=equation, time={"end": "steady"}, **STRING).series
    assert found["probe_m"][-1] == pytest.approx(1, rel=1e-6)


def test_a_study_of_a_wave_takes_radau_steps_and_one_of_noise_keeps_its_mesh():
    wave = app.load_case(CASES / "law-wave.toml", {"time.steps": 4})
    (study,) = app.run_convergence(wave, "time", 3).studies
    assert study.rule == "radau"
    with pytest.raises(app.InputError, match="--refine time"):
        app.run_convergence(case(equation={"initial": "random(1)"}))
