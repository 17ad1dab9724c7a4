"""A run that should not be trusted says so, and a sound one is silent."""

import pytest

from tests.support import box, solve


@pytest.mark.parametrize(
    ("equation", "time", "cure"),
    [
        (
            {"exact": "10*t^alpha*x*(1-x)*y*(1-y)", "kirchhoff": "1 + s", "memory": 1},
            {"scheme": "linearized", "steps": n},
            '"implicit"',
        )
        for n in (256, 1024)
    ]
    + [
        ({"alpha": a, "initial": "step(0.5 - x)"}, {"grid": "uniform", "steps": 20}, '"resolved"')
        for a in (0.6, 1)
    ]
    + [({"alpha": 1, "initial": "step(0.5 - x)"}, {"grid": "graded", "steps": 20}, '"resolved"')]
    + [({"source": "step(t - 0.5)"}, {"grid": "graded", "steps": 20}, "time.tolerance")],
)
def test_an_untrustworthy_run_says_so_and_names_the_cure(equation, time, cure):
    assert cure in solve(equation=equation, mesh=box(2, 32), time=time).summary["warnings"][0]


@pytest.mark.parametrize(
    ("grid", "steps"),
    [("uniform", n) for n in (6, 15, 55, 150)]
    + [(grid, n) for grid in ("graded", "two-part") for n in (3, 5, 9, 17, 1000)],
)
def test_the_papers_examples_raise_no_alarm(grid, steps):
    for alpha in (0.4, 0.6):
        equation = {
            "alpha": alpha,
            "exact": "t^alpha*x*(1-x)*y*(1-y)",
            "kirchhoff": "1 + s",
            "memory": 1,
        }
        time = {"scheme": "linearized", "grid": grid, "steps": steps}
        assert solve(equation=equation, time=time).summary["warnings"] == []


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"equation": {}}, "zero throughout"),
        ({"equation": {"source": "exp(-1/T)"}}, "T is read as the time"),
        ({"equation": {"source": "1 + exp(-1e6 * (t - 0.77)^2)"}}, "pulse near t = 0.77"),
        ({"equation": {"source": 1, "kirchhoff": "1 + step(s - 9)"}}, "switch that depends on u"),
        ({"equation": {"exact": "t*x"}, "boundary": {"xmax": {"transfer": 1}}}, "ambient is 0"),
        (
            {
                "boundary": {"default": {"inflow": 1e-12}},
                "time": {"end": 1e24, "steps": 20},
                "solver": {"method": "full"},
            },
            "round-off",
        ),
    ],
)
def test_a_likely_mistake_is_pointed_out(sections, words):
    assert words in solve(**{"time": {"steps": 20}} | sections).summary["warnings"][0]
