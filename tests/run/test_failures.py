from pathlib import Path

import pytest

import app
from tests.support import box, case, series, summary

FIXED = {"steps": 40, "grid": "uniform"}


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        (
            {"equation": {"kirchhoff": "1 - 2*t", "source": 1}, "time": FIXED},
            "M is -.*must stay positive",
        ),
        ({"equation": {"kirchhoff": "1 - 2*t", "source": 1}}, "t = 0.5.*must stay positive"),
        (
            {"equation": {"kirchhoff": "1 - s", "source": "100*t"}, "time": FIXED},
            "Kirchhoff coefficient",
        ),
        ({"equation": {"source": "sqrt(0.5 - t)"}}, "t = 0.5.*NaN"),
        ({"equation": {"source": "sqrt(0.5 + x - t)"}, "time": FIXED}, "NaN"),
        ({"equation": {"source": "exp(1000 * t)"}, "time": FIXED}, "overflow"),
        ({"equation": {"source": "1 / (0.7 - t)^2"}}, "blows up.*infinite at t = 0.7"),
        ({"equation": {"source": "tan(2*t)"}}, "blows up.*infinite at t = 0.785"),
        ({"equation": {"alpha": 1, "reaction": -1000, "initial": 1}}, "blows up"),
        ({"equation": {"reaction": -1000, "initial": 1}, "time": FIXED}, "too long"),
        (
            {"equation": {"source": 1}, "solver": {"petsc": {"ksp_max_it": 1, "pc_type": "none"}}},
            "KSP solve diverged: DIVERGED_(ITS|MAX_IT)",
        ),
    ],
)
def test_a_failure_gives_step_time_and_cause_and_keeps_the_output(sections, cause):
    with pytest.raises(app.SolveError, match=cause) as caught:
        app.simulate(case(**sections), output="results")
    assert str(caught.value).startswith("In step ")
    found = summary()
    assert (found["status"], found["message"]) == ("failed", str(caught.value))
    assert len(series()["time"]) == found["steps"] + 1


def test_an_unreachable_tolerance_fails_after_writing_its_best():
    with pytest.raises(app.SolveError, match="cannot be reached"):
        app.simulate(case(equation={"source": 1}, time={"tolerance": 1e-15}), output="results")
    assert summary()["status"] == "failed"
    assert series()["time"][-1] == 1


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"equation": {"initial": "sqrt(x - 0.5)"}}, "equation.initial: it is NaN"),
        ({"equation": {"source": "log(x - 2)"}}, "source or an inflow is NaN"),
        ({"equation": {"memory": "1/t"}}, "integrable"),
        ({"equation": {"exact": "sin(x*t)"}}, "Give equation.source as well"),
        ({"equation": {"exact": "step(t - 0.5) * x"}}, "jumps at t = 0.5"),
        ({"boundary": {"default": {"value": "1/x"}}}, "boundary value is NaN or infinite"),
        ({"solver": {"petsc": {"pc_type": "hyper"}}}, "solver.petsc: .*hyper"),
    ],
)
def test_bad_data_are_refused_before_earlier_results_are_touched(sections, cause):
    app.simulate(case(time={"steps": 1}), output="results")
    with pytest.raises(app.InputError, match=cause):
        app.simulate(case(**sections), output="results")
    assert summary()["status"] == "finished"


def test_a_misspelt_petsc_option_and_a_short_table_are_pointed_out():
    Path("f.csv").write_text("0 0\n0.5 1\n")
    sections = {
        "parameters": {"f": {"file": "f.csv"}},
        "equation": {"source": "f(t)"},
        "mesh": box(1, 8),
    }
    solver = {"petsc": {"pc_tpye": "lu", "pc_type": "gamg"}}
    table, option = app.simulate(case(solver=solver, **sections)).summary["warnings"]
    assert "table covers the times 0 to 0.5" in table
    assert "pc_tpye was not used" in option
