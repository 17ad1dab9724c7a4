"""Run under mpirun by test_parallel.py: each case on all ranks and on one."""

from types import SimpleNamespace

import numpy as np
import pytest

import app
from app.runtime import environment

environment.prepare()
from dolfinx import mesh  # noqa: E402
from mpi4py import MPI  # noqa: E402

from tests.support import ROOT, assert_same_series, box, case  # noqa: E402

WORLD = MPI.COMM_WORLD
NONLINEAR = {"kirchhoff": "1 + s + integral^2 + l2_norm", "memory": 1}
MIXED = {
    "xmin": {"value": "t"},
    "xmax": {"transfer": 2, "ambient": 1},
    "default": {"inflow": "sin(x*t)"},
}
CASES = [
    {"equation": NONLINEAR | {"exact": "t^alpha*x*(1-x)*y*(1-y)"}, "mesh": box(2, 90)},
    {
        "equation": NONLINEAR | {"initial": "x*y"},
        "boundary": MIXED,
        "mesh": box(2, [5, 3], degree=3),
    },
    {"equation": {"source": 1}, "boundary": MIXED, "mesh": box(3, 3), "solver": {"method": "full"}},
    {"equation": {"source": "x"}, "boundary": MIXED, "mesh": box(1, 2, degree=2)},
    {"equation": {"initial": "x*(1-x)"}, "mesh": box(1, 1, degree=3)},
    {"equation": {"source": 1}, "boundary": MIXED, "mesh": box(2, 1)},
    {"equation": {"source": 1}, "mesh": {"shape": "disk", "divisions": 4, "degree": 2}},
    {
        "equation": {"source": {"liner": 1, "default": 0}},
        "mesh": {"file": ROOT / "examples/clay.msh", "refine": 1},
    },
]


def on_all_and_on_one(problem):
    alone = None
    if WORLD.rank == 0:
        result = app.simulate(problem, comm=MPI.COMM_SELF)
        alone = SimpleNamespace(series=result.series, summary=result.summary)
    return app.simulate(problem), WORLD.bcast(alone)


for sections in CASES:
    dimension = {"interval": 1, "cube": 3}.get(sections["mesh"].get("shape"), 2)
    problem = case(time={"steps": 30}, output={"probes": {"p": [0.5] * dimension}}, **sections)
    together, alone = on_all_and_on_one(problem)
    assert (together.summary["ranks"], alone.summary["ranks"]) == (WORLD.size, 1)
    assert_same_series(together.series, alone.series)

chosen = case(equation={"source": "step(t - 0.5) * x"})
ends = [run.series["l2_norm"][-1] for run in on_all_and_on_one(chosen)]
np.testing.assert_allclose(*ends, rtol=1e-6)

sweep = case(equation={"source": "exp(-300 * ((x - t)^2 + (y - sin(5*t)^2)^2))"})
together, alone = on_all_and_on_one(sweep)
assert together.summary["steps"] == alone.summary["steps"]
np.testing.assert_allclose(together.series["time"], alone.series["time"], rtol=1e-6)

ghosted = mesh.create_unit_square(WORLD, 8, 8)
given, built = app.simulate(chosen, mesh=ghosted, output="given"), app.simulate(chosen)
np.testing.assert_allclose(
    given.series["amount_xmin"][-1], built.series["amount_xmin"][-1], rtol=1e-6
)


def fails_on_the_last_rank(x, t):
    if WORLD.rank == WORLD.size - 1 and t > 0.5:
        raise ZeroDivisionError
    return x[0]


for time in ({"steps": 9}, {"tolerance": 1e-3}):
    with pytest.raises(app.SolveError, match="ZeroDivisionError"):
        app.simulate(case(equation={"source": fails_on_the_last_rank}, time=time))
print("agreed")
