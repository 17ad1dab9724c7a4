"""The fast path against the full method with exact history, and against a direct solve."""

from itertools import chain

import numpy as np
import pytest
from mpi4py import MPI

import app
from app.solvers import workspace
from app.system.count_sketch import CountSketch
from tests.support import box, case, solve, start_run

NONLINEAR = {"kirchhoff": "1 + s", "memory": 1}
ORBIT = "20 * exp(-100 * ((x - 0.5 - cos(2*pi*t)/4)^2 + (y - 0.5 - sin(2*pi*t)/4)^2))"
PROBLEMS = {
    "paper": {"equation": NONLINEAR | {"exact": "t^alpha*x*(1-x)*y*(1-y)"}, "mesh": box(2, 80)},
    "rough": {"equation": NONLINEAR | {"initial": "step(0.5 - x)"}, "mesh": box(2, 80)},
    "heat": {"equation": {"alpha": 1, "initial": 1}, "mesh": box(3, 8)},
    "moving source": {"equation": NONLINEAR | {"source": ORBIT}, "mesh": box(2, 24)},
    "moving boundary": {
        "equation": {"alpha": 0.1, "reaction": "5*x", "capacity": "1 + y"},
        "boundary": {"xmin": {"value": "sin(y + 4*t)"}, "default": {"transfer": 2, "ambient": "t"}},
        "mesh": box(2, 12, degree=2),
    },
    "no dirichlet part": {"equation": {"source": "x*t"}, "boundary": {"default": {"inflow": "y"}}},
}
ORACLE = {"method": "full", "history": "exact", "tolerance": 1e-12}


def greatest_differences(sections, first, second):
    """In L² and of the gradient, over all steps, each over the solution's greatest."""
    sections = {"time": {"steps": 100}} | sections
    runs = [start_run(case(solver=solver, **sections), MPI.COMM_SELF) for solver in (first, second)]
    runs[1].plan, system = runs[0].choose_steps(), runs[0].system
    matrices = [matrix for ((_, matrix),) in (system.norm, system.seminorm)]
    norms = []
    for steps in zip(*(chain.from_iterable(run.blocks()) for run in runs), strict=True):
        u, v = (run.solver.on_mesh(s.u, s.coordinates) for run, s in zip(runs, steps, strict=True))
        norms.append([abs(w @ (matrix @ w)) ** 0.5 for w in (u - v, v) for matrix in matrices])
    greatest = np.max(norms, axis=0)
    return greatest[:2] / greatest[2:], runs[0]


@pytest.mark.parametrize("method", ["subspace", "full"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_both_methods_match_the_oracle(name, method):
    differences, run = greatest_differences(PROBLEMS[name], {"method": method}, ORACLE)
    assert run.solver.method.name == method
    assert differences.max() < 1e-7


def test_handing_over_in_mid_run_does_not_change_the_answer(monkeypatch):
    monkeypatch.setattr(workspace, "most_vectors", lambda *_: 12)
    for name in ("paper", "moving boundary"):
        differences, run = greatest_differences(PROBLEMS[name], {}, ORACLE)
        assert run.solver.method.name == "full"
        assert differences.max() < 1e-7


def test_a_source_that_sweeps_the_domain_leaves_the_basis_bounded():
    source = "exp(-500 * ((x - 0.5 - sin(20*pi*t)/2.5)^2 + (y - t)^2))"
    result = solve(
        equation={"source": source}, mesh=box(2, 32), time={"steps": 300, "grid": "uniform"}
    )
    assert result.summary["method"] == "full"


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize(
    "inclusion", ["1e-9 * (1 + 1e6 * inside)", "1e-9 * (1 - 0.999999 * inside)"]
)
def test_high_contrast_in_si_units_matches_a_direct_solve(dimension, inclusion):
    sections = {
        "parameters": {"inside": "step(x - 2.5e-4) * step(7.5e-4 - x)"},
        "equation": {"alpha": 0.7, "diffusivity": inclusion},
        "mesh": box(dimension, 200 if dimension == 1 else 32, size=1e-3),
        "boundary": {"xmin": {"value": 1}, "xmax": {"value": 0}, "default": {"inflow": 0}},
        "time": {"end": 1e6, "steps": 100},
    }
    direct = ORACLE | {"petsc": {"ksp_type": "preonly", "pc_type": "lu"}}
    differences, _ = greatest_differences(sections, {}, direct)
    assert differences.max() < 1e-6


def test_the_number_of_solves_does_not_grow_with_the_steps():
    for name in ("paper", "rough"):
        counts = [
            solve(**PROBLEMS[name], time={"steps": n}).summary["ksp_solves"] for n in (300, 3000)
        ]
        assert max(counts) <= 70


def test_trial_passes_share_one_space():
    case = app.load_case(None, {"time.tolerance": 1e-6})
    assert app.simulate(case).summary["ksp_solves"] <= 80


@pytest.mark.parametrize("size", [2_000, 100_000, 1_000_000])
def test_folding_keeps_the_norm_of_smooth_rough_and_concentrated_vectors(size):
    random = np.random.default_rng(5)
    fold, colliding = CountSketch(MPI.COMM_SELF, np.ones(size)), np.zeros((2, size))
    colliding[:, 7], colliding[:, 7 + fold.lengths[0]] = 1, [1, -1]
    assert fold.lengths[0] * fold.lengths[1] > size  # so no two entries meet twice
    for vector in (np.ones(size), np.sin(np.arange(size)), random.normal(size=size)):
        assert np.linalg.norm(fold(vector)) == pytest.approx(np.linalg.norm(vector), rel=0.04)
    assert min(1.25 * np.linalg.norm(fold(pair)) for pair in colliding) > np.sqrt(2)
