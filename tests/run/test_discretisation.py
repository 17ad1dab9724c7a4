"""What is set up once: for many runs, many regions and many modes."""

import numpy as np
import pytest
from mpi4py import MPI

import app
from app.case.load import with_values
from app.fem import integrals
from app.run.discretisation import Discretisation
from app.run.run import Run
from app.runtime.monitor import Monitor
from tests.support import assert_same_series, box, case, solve


def finished(run):
    list(run.blocks())
    return dict(zip(run.series.columns.names, run.series.rows.T, strict=True))


def test_varied_parameters_change_only_weights_so_later_runs_need_few_solves():
    base = case(
        parameters={"a": 1, "dose": 1},
        equation={"diffusivity": {"in": "a", "out": 1}, "source": "dose * x"},
        mesh=box(2, 12, layers={"in": 0.4, "out": 0.6}),
        time={"steps": 60},
    )
    cases = [
        with_values(base, {"a": a, "dose": dose, "equation.alpha": alpha})
        for a, dose, alpha in ((1, 1, 0.5), (2, 3, 0.7), (1.5, 0.2, 0.6))
    ]
    shared, runs = Discretisation(cases[0], Monitor(MPI.COMM_SELF)), []
    for each in cases:
        runs.append(Run(each, shared))
        assert_same_series(finished(runs[-1]), app.simulate(each).series)
    assert runs[-1].system.operators == runs[0].system.operators
    assert runs[-1].solver.method.reduced is runs[0].solver.method.reduced
    assert runs[-1].ksp_solves < runs[0].ksp_solves / 2


def test_a_run_on_a_shared_basis_reads_its_own_masses_and_probes():
    base = case(
        parameters={"rho": 1},
        equation={"capacity": {"in": "rho", "out": 1}, "source": "x"},
        mesh=box(2, 12, layers={"in": 0.4, "out": 0.6}),
        output={"probes": {"inner": [0.2, 0.5]}},
        time={"steps": 60},
    )
    cases = [with_values(base, {"rho": rho}) for rho in (1.5, 2, 2)]
    shared = Discretisation(cases[0], Monitor(MPI.COMM_SELF))
    runs = []
    for each in cases:
        runs.append(Run(each, shared))
        assert_same_series(finished(runs[-1]), app.simulate(each).series)
    assert runs[-1].solver.method.reduced is runs[0].solver.method.reduced


@pytest.fixture
def forms(monkeypatch):
    made, compile_form = [], integrals.compile_form
    monkeypatch.setattr(integrals, "compile_form", lambda f: made.append(f) or compile_form(f))
    return made


def test_the_number_of_forms_does_not_grow_with_the_regions(forms):
    names = [f"r{k}" for k in range(300)]
    capacities, starts = np.random.default_rng(0).uniform(1, 2, (2, len(names)))
    equation = {
        key: dict(zip(names, values, strict=True))
        for key, values in (("capacity", capacities), ("initial", starts), ("diffusivity", starts))
    }
    sections = {"mesh": box(1, 8, layers=dict.fromkeys(names, 1)), "time": {"steps": 2}}
    series = solve(equation=equation, boundary={"default": {"inflow": 0}}, **sections).series
    assert series["mass"][-1] == pytest.approx(capacities @ starts)
    assert series["mass_r7"][0] == pytest.approx(capacities[7] * starts[7], rel=0.05)
    assert len(forms) < 15


def test_the_number_of_forms_is_linear_in_the_modes_and_their_products_are_right(forms):
    modes = np.arange(1, 21)
    exact = " + ".join(f"(1 + t) ^ {k / 10} * sin({k}*pi*x) / {k}^3" for k in modes)
    equation = {"alpha": 1, "kirchhoff": "1 + s", "exact": exact}
    result = solve(equation=equation, mesh=box(1, 64, degree=3), time={"steps": 100})
    energy = (2 ** (modes / 5) * np.pi**2 / modes**4).sum() / 2
    assert result.series["kirchhoff"][-1] == pytest.approx(1 + energy, rel=1e-4)
    assert 1e-9 < result.summary["errors"]["l2"] < 1e-5
    assert len(forms) < 6 * len(modes)
