"""Sources that move or hold u, on many cells at once, against the compiled forms."""

from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

from app.accel import assembly, tabulated
from app.base.instant import Instant
from tests.support import box, case, command, start_run

PROBLEMS = {
    "line": {"mesh": box(1, 9, degree=2), "equation": {"source": "exp(u) / (2 + u^2)"}},
    "square": {"mesh": box(2, 12, size=[2, 0.5]), "equation": {"source": "u - u^3"}},
    "cubic": {"mesh": box(2, 5, degree=3), "equation": {"source": "(1 - u)^2 * sqrt(u)"}},
    "cube": {"mesh": box(3, 4, degree=2), "equation": {"source": "tanh(u^2)^2"}},
    "moving": {"mesh": box(2, 12), "equation": {"source": "sqrt(1 + x * t + y^2)^-3"}},
    "kinked": {"mesh": box(3, 4), "equation": {"source": "u^2 * x * cos(t + z) + abs(3 + y * t)"}},
    "regions": {
        "mesh": box(2, 9, layers={"a": 1, "b": 0.3, "c": 2}),
        "equation": {"source": {"a": "u^2", "b": 0, "c": "-3 * log(u)"}},
        "interface": {"a": {"b": {"transfer": 2}}},
    },
}


def loads_of(sections, comm):
    run = start_run(case(time={"steps": 2}, **sections), comm)
    x, y, z = run.discretisation.unknowns.points
    u, now = 2 + np.sin(3 * x + 2 * y - z), Instant.plain(0.3)
    return [term(u, now) for term in run.system.nonlinear] + [f(now) for f in run.system.load.rest]


def compare(sections, comm, batch=100):
    with (
        mock.patch.object(tabulated, "BATCH", batch),
        mock.patch.object(assembly, "Tabulated", wraps=tabulated.Tabulated) as made,
    ):
        found = loads_of(sections, comm)
    assert made.call_count == len(found) > 0
    with mock.patch.object(assembly, "can_be_tabulated", return_value=False):
        np.testing.assert_allclose(found, loads_of(sections, comm), rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_load_is_that_of_the_compiled_form(name):
    compare(PROBLEMS[name], MPI.COMM_SELF)


def test_batches_may_be_longer_than_the_loops_take_at_once():
    compare(PROBLEMS["square"], MPI.COMM_SELF, batch=1500)


def test_without_the_loops_the_form_is_compiled(monkeypatch):
    found = loads_of(PROBLEMS["square"], MPI.COMM_SELF)
    monkeypatch.setattr(tabulated, "loops_beside", lambda *_: None)
    np.testing.assert_allclose(found, loads_of(PROBLEMS["square"], MPI.COMM_SELF), rtol=1e-11)


@pytest.mark.long
def test_so_it_is_on_three_ranks():
    command(__file__, ranks=3)


if __name__ == "__main__":
    for problem in PROBLEMS.values():
        compare(problem, MPI.COMM_WORLD)
