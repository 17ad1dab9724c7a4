"""Forms against exact answers, on one rank and on three."""

import numpy as np
import pytest
from dolfinx import fem, mesh

import app
from app.accel.levels import lattice_found_in
from tests.support import ROOT, command
from tests.variational import problems
from tests.variational.problems import SELF, WORLD

TOLERANCE = 1e-6
# With the method that each must take, and the share of its values that its mesh may miss.
KNOWN = {
    "a decay chain in a flow": (problems.decay_chain, "subspace", 1e-9),
    "a Cahn-Hilliard mode": (problems.cahn_hilliard_mode, "subspace", 1e-9),
    "creep": (problems.creep, "subspace", 0),
    "Stokes": (problems.stokes, "full", 0),
    "interior penalty": (problems.interior_penalty, "subspace", 1e-9),
    "Raviart-Thomas": (problems.mixed_poisson, "full", 0),
    "a storage": (problems.storage, "full", 0),
    "the time under a derivative": (problems.growing_capacity, "full", 0),
    "a factor outside a derivative": (problems.factor_outside, "full", 0),
    "no derivative": (problems.volterra, "subspace", 0),
    "kernels": (problems.own_kernels, "subspace", 0),
    "an integral of either sign": (problems.logistic, "full", 0),
    "a pulse by update": (problems.pulse_by_update, "subspace", 0),
    "the time by update": (problems.time_by_update, "subspace", 0),
    "a pulse at a field's time": (problems.pulse_at_a_fields_time, "subspace", 0),
    "a heater that wanders": (problems.wandering_heater, "subspace", 0),
    "an integral under a derivative": (problems.integral_under_a_derivative, "full", 0),
    "a pole that is none": (problems.pole_that_is_none, "full", 0),
    "a flow without pressure": (problems.couette, "full", 0),
    "a moving source": (problems.moving_source, "subspace", 1e-9),
    "the time as a boundary value": (problems.rising_wall, "subspace", 0),
}


def check(name, comm):
    make, method, in_space = KNOWN[name]
    problem = make(comm)
    result = problem.solve(tolerance=TOLERANCE)
    problem.check(result, TOLERANCE, in_space)
    assert (result.summary["method"], result.summary["warnings"]) == (method, []), name


@pytest.mark.parametrize("name", KNOWN)
def test_each_quantity_meets_the_tolerance_and_its_own_estimate(name):
    check(name, SELF)


def test_so_it_is_on_three_ranks():
    command(__file__, ranks=3)


@pytest.mark.parametrize("level", [0.35, 0.5, 0.65])
def test_a_switch_in_u_is_crossed_within_the_tolerance(level):
    problem = problems.switch_in_u(SELF, level)
    problem.check(problem.solve(), 1e-4)


@pytest.mark.long
def test_the_brusselator_has_the_published_value():
    problem = problems.brusselator(SELF)
    result = problem.solve(tolerance=1e-6)
    for name, exact in problem.exact.items():
        assert abs(result.series[name][-1] - exact(220)) < result.estimates[name][-1] < 1e-6


def test_the_papers_equation_equals_its_case_file():
    problem = problems.paper(SELF)
    found = problem.solve(tolerance=1e-8)
    settings = {
        "time.tolerance": 1e-8,
        "time.derivative": "radau",
        "output.samples": problems.TIMES,
    }
    case = app.load_case(ROOT / "examples/paper.toml", settings)
    wanted = app.simulate(case, mesh=problem.u.function_space.mesh)
    assert found.summary["method"] == "subspace"
    assert found.samples["mass"] == pytest.approx(wanted.samples["integral"], abs=1e-9)
    assert found.u.x.array == pytest.approx(wanted.u.x.array, abs=1e-9)


@pytest.mark.parametrize("other", [{"swapped": True}, {"unit": 1e-12}, {"unit": 1e12}], ids=str)
def test_neither_a_unit_nor_the_order_of_the_equations_changes_the_steps(other):
    plain = problems.cahn_hilliard_mode(SELF).solve(tolerance=1e-5)
    problem = problems.cahn_hilliard_mode(SELF, **other)
    problem.check(result := problem.solve(tolerance=1e-5), 1e-5)
    assert result.summary["radau"] == plain.summary["radau"]


def test_a_field_without_a_derivative_starts_where_the_others_put_it():
    result = problems.cahn_hilliard_mode(SELF).solve()
    assert result.series["of_mu"][0] == pytest.approx(1 / 2 + np.pi**2 / 10, rel=1e-6)


def test_a_component_that_is_zero_by_cancellation_does_not_hold_the_steps_back():
    problem = problems.creep(SELF, poisson=0)
    problem.check(result := problem.solve(tolerance=1e-8), 1e-8)
    assert np.abs(result.series["thinning"]).max() < 1e-9 * result.series["stretch"].max()


@pytest.mark.parametrize("make", [problems.pulse_in_the_form, problems.named_pulse])
def test_a_very_brief_pulse_is_not_stepped_over(make):
    problem = make(SELF)
    problem.check(problem.solve(tolerance=1e-8), 1e-5)  # the samples see only its faint tail


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "superlu"},
        {
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_precondition": "selfp",
            "fieldsplit_0_pc_type": "lu",
            "fieldsplit_1_pc_type": "lu",
        },
    ],
    ids=["superlu", "fieldsplit"],
)
def test_a_callers_petsc_options_are_laid_over_ours(options):
    problem = problems.stokes(SELF)
    result = problem.solve(tolerance=1e-3, petsc_options=options | {"pc_tpye": "ilu"})
    problem.check(result, 1e-3)
    assert result.summary["warnings"] == [
        "petsc_options.pc_tpye was not used by PETSc. Is it spelt right?"
    ]


def test_a_callers_box_has_the_same_answer_with_the_geometric_cycle_as_without(monkeypatch):
    monkeypatch.setattr("app.solvers.krylov.FACTORISE_UP_TO", {2: 0})
    with_it = problems.paper(SELF, cells=100).solve()
    monkeypatch.setenv("KIRCHHOFF_ACCELERATE", "0")
    assert with_it.u.x.array == pytest.approx(problems.paper(SELF, 100).solve().u.x.array, abs=1e-8)


def test_only_an_evenly_divided_box_is_taken_for_a_lattice():
    square = mesh.create_unit_square(SELF, 30, 30)
    assert lattice_found_in(fem.functionspace(square, ("Lagrange", 1))).lengths.tolist() == [30, 30]
    square.geometry.x[:, 0] **= 1.01
    assert lattice_found_in(fem.functionspace(square, ("Lagrange", 1))) is None


if __name__ == "__main__":
    for name in list(KNOWN)[:6]:
        check(name, WORLD)
