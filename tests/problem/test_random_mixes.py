"""Terms drawn at random: nothing is lost, and the two methods agree."""

import numpy as np
import pytest

from tests.mixes import LAYERS
from tests.support import assert_same_series, box, long_after, solve

STEPS = 10


def draw(seed):
    """Every mix is linear and splits, so that it has a fast path. One may add a term in u."""
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def by_region(low, high):
        return {name: random.uniform(low, high) for name in LAYERS}

    dimension = pick(1, 2)
    alpha, lower = random.uniform(0.5, 1), random.uniform(0.2, 0.5)
    equation = {"initial": by_region(0, 1), "diffusivity": pick(by_region(0.5, 2), "1 + t*x")}
    equation |= pick(
        {"alpha": alpha, "capacity": by_region(1, 2)},
        {"alpha": 1},
        {"alpha": [alpha, lower], "capacity": [1, by_region(0, 2)]},
        {"alpha": {"core": alpha, "coat": lower}},
    )
    equation |= pick({}, {"partition": by_region(0.5, 2)})
    equation |= pick({}, {"memory": "-exp(-t)"}, {"kirchhoff": "1 + s/(1 + s)"})
    equation |= pick({}, {}, {"reaction": "t"}, {"source": "cos(3*t) * x - u"})
    if dimension == 2:
        equation |= pick({}, {"diffusivity": [[2, 0.5], [0.5, "1 + t"]]})
    conditions = [{"value": "t"}, {"inflow": "t - u"}, {"transfer": "1 + t", "ambient": 1}]
    baths = [{"bath": 2}, {"bath": 0.5, "transfer": 2, "ambient": 0.3}]
    if pick(True, True, False):
        equation["velocity"] = ["(1 + x) * cos(4*t)", "cos(4*t)"][:dimension]
        equation |= pick({}, {"dispersivity": [0.2, 0.1][:dimension]})
        conditions += [{"feed": "1 + t"}, {"outflow": True}]
    shape = pick({}, {}, {"symmetry": "cylindrical", "inner_radius": 0.5})
    return {
        "equation": equation,
        "mesh": box(dimension, 2, layers=LAYERS, **shape),
        "interface": pick({}, {"core": {"coat": {"transfer": "2 + t"}}}),
        "boundary": {"xmax": pick(*conditions, *baths, *baths), "default": pick(*conditions)},
        "time": {
            "steps": STEPS,
            "grid": "graded",
            "derivative": pick("l2-1sigma", "l2-1sigma", "l1"),
        },
    }


def assert_nothing_is_lost(sections, result):
    """With one order and no source, amounts are the change in mass. Else the run's own check."""
    equation, series = sections["equation"], result.series
    assert not [text for text in result.summary["warnings"] if "balance" in text]
    if isinstance(equation["alpha"], float | int) and not {"source", "reaction"} & equation.keys():
        entered = sum(series[f"amount_{name}"] for name in result.summary["final"]["amounts"])
        np.testing.assert_allclose(entered, series["mass"] - series["mass"][0], atol=1e-6)
    if volume := sections["boundary"]["xmax"].get("bath"):
        gained = volume * (series["bath_xmax"] - series["bath_xmax"][0])
        np.testing.assert_allclose(gained, -series["amount_xmax"], atol=1e-6)


def by_rule(seed, radau):
    sections = draw(seed)
    if radau:
        sections["time"] |= {"derivative": "radau", "grading": 3}
    return sections


@pytest.mark.parametrize("radau", [False, True])
@pytest.mark.parametrize("seed", long_after(6, range(16)))
def test_the_fast_path_agrees_with_the_full_method_and_both_balance(seed, radau):
    sections = by_rule(seed, radau)
    methods = ("subspace", "full")
    fast, full = (solve(**sections, solver={"method": m, "tolerance": 1e-9}) for m in methods)
    assert (fast.summary["method"], full.summary["method"]) == methods
    for result in (fast, full):  # at t = 0 it may be the root of round-off
        result.series["gradient_norm"] **= 2
    assert_same_series(fast.series, full.series)
    assert_nothing_is_lost(sections, fast)
    assert_nothing_is_lost(sections, full)


@pytest.mark.parametrize("seed", long_after(3, range(8)))
def test_chosen_radau_steps_agree_with_many_of_the_papers_scheme(seed):
    sections = draw(seed) | {"time": {"tolerance": 1e-6}}
    chosen = solve(**sections)
    assert_nothing_is_lost(sections, chosen)
    coarse, fine = (
        solve(**sections | {"time": {"steps": n, "grid": "graded"}}) for n in (1000, 2000)
    )
    for name in ("l2_norm", "mass", "amount_xmax", "inflow_xmax"):
        limit = (4 * fine.series[name][-1] - coarse.series[name][-1]) / 3
        size = np.abs(fine.series[name][fine.series["time"] > 0.1]).max()
        assert chosen.series[name][-1] == pytest.approx(limit, abs=3e-5 * size), name


@pytest.mark.parametrize("radau", [False, True])
@pytest.mark.parametrize("seed", long_after(3, range(100, 106)))
def test_a_diffusivity_in_u_keeps_the_balance(seed, radau):
    sections = by_rule(seed, radau)
    sections["equation"]["diffusivity"] = "1 + u^2"
    assert_nothing_is_lost(sections, solve(**sections))
