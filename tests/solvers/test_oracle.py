"""Both methods against a solver that shares no matrix, load or criterion with them."""

import numpy as np
import pytest

import app
from app.system.low_rank import EVEN_TIMES
from tests.oracle import Square, march
from tests.support import box, case

SOURCES = {
    "3 * x * t + 2": lambda x, y, t: 3 * x * t + 2,
    # abs hides that it splits, and a cubic is integrated exactly by both solvers' rules.
    "abs(9 * (x - sin(3*t))^2 * (y + t))": lambda x, y, t: 9 * (x - np.sin(3 * t)) ** 2 * (y + t),
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_step_matches_an_independent_solver(source):
    square, times = Square(5), np.linspace(0, 1, EVEN_TIMES + 1)
    expected = march(
        square,
        times,
        alpha=0.6,
        f=SOURCES[source],
        rho=lambda x, y: 1 + y,
        q=lambda x, y: 5 * x,
        b=0.5,
        values={"xmin": lambda x, y, t: np.sin(t * y + t)},
        robin={"xmax": (lambda x, y: 2, lambda x, y, t: 1 + t * y)},
    )
    equation = {"alpha": 0.6, "source": source, "capacity": "1 + y", "reaction": "5*x"}
    sections = {
        "equation": equation | {"kirchhoff": "1 + s", "memory": 0.5},
        "boundary": {
            "xmin": {"value": "sin(t*y + t)"},
            "xmax": {"transfer": 2, "ambient": "1 + t*y"},
            "default": {"inflow": 0},
        },
        "mesh": box(2, 5),
        "time": {"steps": EVEN_TIMES, "grid": "uniform"},
    }
    for method in ("subspace", "full"):
        snapshots = list(app.iterate(case(solver={"method": method}, **sections)))
        assert snapshots[-1].warnings == ()
        fields = [snapshot.function() for snapshot in snapshots]
        at_nodes = square.hats(fields[0].function_space.tabulate_dof_coordinates().T[:2])
        found = [field.x.array for field in fields]
        np.testing.assert_allclose(found, expected @ at_nodes.T, rtol=0, atol=1e-7)
