"""The speed code changes no result, and a checkpoint does not depend on it."""

import pytest
from mpi4py import MPI

import app
from app import accel
from app.accel.assembly import FastAssembler
from tests.support import assert_same_series, box, case, start_run

SPOT = "20 * exp(-30 * ((x - t)^2 + (y - 0.5)^2))"
PROBLEMS = {
    "paper": {
        "equation": {"kirchhoff": "1 + s", "memory": 1, "exact": "t^alpha*x*(1-x)*y*(1-y)"},
        "mesh": box(2, 150),
    },
    "moving source": {"equation": {"source": SPOT, "velocity": [3, 1]}, "mesh": box(2, 101)},
    "source of u": {"equation": {"source": "1 + u - u^3"}, "mesh": box(3, 6, degree=2)},
}


def problem(name, end=1.0):
    time = {"end": end, "steps": round(20 * end), "grid": "uniform"}
    return case(**PROBLEMS[name], time=time, output={"frames": 1}, solver={"tolerance": 1e-10})


@pytest.mark.parametrize(
    ("value", "is_on"), [("", True), ("1", True), ("0", False), ("Off", False)]
)
def test_the_switch_chooses_the_assembler(value, is_on, monkeypatch):
    monkeypatch.setenv(accel.SWITCH, value)
    assembler = start_run(case(), MPI.COMM_SELF).discretisation.assembler
    assert isinstance(assembler, FastAssembler) == is_on


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_run_may_change_sides_at_a_checkpoint(name, monkeypatch):
    unbroken = app.simulate(problem(name)).series
    for first, second in ("01", "10"):
        monkeypatch.setenv(accel.SWITCH, first)
        app.simulate(problem(name, end=0.5), output=first)
        monkeypatch.setenv(accel.SWITCH, second)
        assert_same_series(app.simulate(problem(name), output=first, resume=True).series, unbroken)
