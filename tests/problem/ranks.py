"""Run under mpirun by test_terms_on_ranks.py, in a directory that holds runs stopped half-way."""

import sys

import numpy as np
import pytest

import app
from app.runtime import environment

environment.prepare()
from dolfinx import fem, mesh  # noqa: E402
from mpi4py import MPI  # noqa: E402

from tests.mixes import CLOSED, MIXES, RESUMED, TIME, L1ByHand  # noqa: E402
from tests.support import assert_same_series, box, case  # noqa: E402

WORLD = MPI.COMM_WORLD


def on_all_and_on_one(make):
    together = app.simulate(**make(WORLD))
    if WORLD.rank == 0:
        assert_same_series(together.series, app.simulate(**make(MPI.COMM_SELF)).series)


for name in sys.argv[1:]:
    app.simulate(case(**RESUMED[name]), output=f"{name}/resumed", resume=True)
    app.simulate(case(**RESUMED[name]), output=f"{name}/ranks")


def quarters(comm):
    """Four regions meet at a point, and the ranks' borders cross their interfaces."""
    square = mesh.create_unit_square(comm, 4, 4)
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(square, 2, cells).T
    tags = mesh.meshtags(square, 2, cells, (1 + (x > 0.5) + 2 * (y > 0.5)).astype(np.int32))
    problem = case(
        equation={"source": "x + 2*y", "partition": {"1": 1, "2": 2, "3": 1, "4": 3}},
        mesh={"degree": 2},
        interface={"1": {"2": {"transfer": 1}, "3": {"transfer": "2 + x"}}},
        time=TIME,
    )
    return {"case": problem, "mesh": square, "cell_tags": tags}


def computed_flow(comm):
    other = mesh.create_unit_square(comm, 3, 3)
    velocity = fem.Function(fem.functionspace(other, ("Lagrange", 2, (2,))))
    velocity.interpolate(lambda x: np.array([1 + x[1] ** 2, x[0]]))
    problem = case(
        equation={"velocity": velocity, "source": lambda u: -(u**2)},
        boundary={"default": {"feed": 1}},
        time=TIME | {"derivative": L1ByHand()},
    )
    return {"case": problem, "comm": comm}


def two_baths(comm):
    baths = {"xmin": {"bath": 1, "ambient": 2}, "xmax": {"bath": 2, "transfer": 1}}
    return {"case": case(mesh=box(1, 2), boundary=baths, time=TIME), "comm": comm}


def narrow_data(comm):
    """A spot and a skin that cross the ranks' borders, a well and a spill, and a weak contact."""
    problem = case(
        equation={"source": "1e8 * exp(-1e8 * ((x - 0.5)^2 + (y - 0.5)^2))"},
        boundary={"default": {"inflow": "1e5 * exp(-1e5 * abs(x - 0.3))"}},
        point={
            "well": {"at": [0.5, 0.25], "rate": "-t"},
            "spill": {"at": [0.7, 0.6], "initial": 2},
        },
        output={"probes": {"p": [0.6, 0.6]}},
        time=TIME,
    )
    return {"case": problem, "comm": comm}


def stiff_with_a_sink(comm):
    problem = case(
        equation={"diffusivity": 1e6, "initial": "1 + cos(pi*x)"},
        mesh=box(1, 6),
        boundary={"default": CLOSED},
        point={"sink": {"at": 0.5, "rate": "-u^2"}, "leak": {"at": 0.9, "rate": "-u"}},
        time=TIME,
    )
    return {"case": problem, "comm": comm}


for make in (quarters, computed_flow, two_baths, narrow_data, stiff_with_a_sink):
    on_all_and_on_one(make)

equation = {"diffusivity": "1 - u", "source": "50 * step(x - 0.9)"}
with pytest.raises(app.SolveError, match="turned negative"):
    app.simulate(case(equation=equation, mesh=box(1, 10), boundary={"default": CLOSED}, time=TIME))
with pytest.raises(app.InputError, match="lies on an interface"):
    app.simulate(case(**MIXES["tied_bath"] | {"output": {"probes": {"p": [0.7, 0.5]}}}))
print("agreed")
