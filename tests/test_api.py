import gc
from itertools import islice
from pathlib import Path

import numpy as np
import psutil
import pytest
import threadpoolctl
from dolfinx import fem, mesh
from mpi4py import MPI

import app
from tests.support import assert_same_series, box, case, solve


def test_the_public_names():
    types = {"Case", "Error", "InputError", "Result", "Snapshot", "SolveError"}
    types |= {"ConvergenceResult", "FitResult", "SweepResult"}
    studies = {"run_convergence", "run_fit", "run_sweep"}
    runs = {"iterate", "load_case", "make_case", "open_results", "simulate"}
    forms = {"caputo", "convolution", "integral", "simulate_form"}
    assert set(app.__all__) == types | studies | runs | forms == set(dir(app)) - {"__version__"}
    assert all(getattr(app, name).__doc__ for name in app.__all__)
    assert all(callable(getattr(app, name)) for name in app.__all__)


def test_nothing_is_printed_or_written_unless_asked(capfd):
    result = solve(equation={"exact": "t * (x + y)"})
    assert isinstance(result.u, fem.Function)
    x = result.u.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(result.u.x.array, x[:, 0] + x[:, 1], atol=1e-7)
    assert (capfd.readouterr(), list(Path().iterdir())) == (("", ""), [])


def test_iterating_gives_the_same_steps_and_fields_that_stay_valid():
    problem = case(equation={"source": 1, "initial": "x"}, time={"steps": 10})
    snapshots, result = list(app.iterate(problem)), app.simulate(problem)
    assert_same_series({k: [s.values[k] for s in snapshots] for k in result.series}, result.series)
    first = snapshots[0].function()
    np.testing.assert_allclose(
        first.x.array, first.function_space.tabulate_dof_coordinates()[:, 0], atol=1e-12
    )


@pytest.mark.parametrize("time", [{"steps": 20}, {"tolerance": 1e-3}])
def test_python_functions_stand_in_for_formulas(time):
    formulas = {
        "source": "x*t",
        "initial": "x*(1-x)*y",
        "diffusivity": "1 + y",
        "kirchhoff": "1 + s",
        "memory": "-1/(1+t)",
    }
    functions = {
        "source": lambda x, t: x[0] * t,
        "initial": lambda x: x[0] * (1 - x[0]) * x[1],
        "diffusivity": lambda x: 1 + x[1],
        "kirchhoff": lambda s: 1 + s,
        "memory": lambda t: -1 / (1 + t),
    }
    first, second = (
        solve(
            equation=equation,
            boundary={"default": {"value": value}},
            mesh=box(2, 4, degree=2),
            time=time,
        )
        for equation, value in ((formulas, "t*y"), (functions, lambda x, t=0: t * x[1]))
    )
    assert second.series["l2_norm"][-1] == pytest.approx(
        first.series["l2_norm"][-1], rel=time.get("tolerance", 1e-7)
    )


def test_a_callers_mesh_with_its_tags():
    own = mesh.create_unit_square(MPI.COMM_SELF, 4, 4, mesh.CellType.quadrilateral)
    cells = mesh.meshtags(own, 2, mesh.locate_entities(own, 2, lambda x: x[0] < 0.51), 3)
    facets = mesh.meshtags(own, 1, mesh.locate_entities_boundary(own, 1, lambda x: x[0] == 0), 9)
    problem = case(
        equation={"diffusivity": {"3": 1, "default": 3}, "alpha": 1},
        boundary={"9": {"value": 1}, "xmax": {"value": 0}, "default": {"inflow": 0}},
        time={"end": 10},
    )
    result = app.simulate(problem, mesh=own, cell_tags=cells, facet_tags=facets)
    assert result.u.function_space.mesh is own
    assert result.summary["final"]["inflows"]["9"] == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_memory_stays_flat_over_the_steps(method):
    problem = case(
        equation={"source": "sin(x*t)"},
        mesh=box(2, 40),
        solver={"method": method},
        time={"steps": 900},
    )
    sizes = {}
    for snapshot in app.iterate(problem):
        if snapshot.step in (400, 900):
            gc.collect()
            sizes[snapshot.step] = psutil.Process().memory_info().rss
    assert sizes[900] - sizes[400] < 3e6  # one vector for each step would be 7e6


@pytest.mark.parametrize(
    "equation",
    [{"source": lambda t: t}, {"source": lambda t, x: t}, {"initial": lambda x, t: t}],
)
def test_a_function_of_the_wrong_arguments_is_refused(equation):
    with pytest.raises(app.InputError, match="x holds the points"):
        case(equation=equation)


def test_dolfinx_objects_that_cannot_be_used_are_named():
    with pytest.raises(app.InputError, match="DOLFINx Function"):
        case(equation={"source": solve(time={"steps": 2}).u})
    with pytest.raises(app.InputError, match="float64"):
        app.simulate(case(), mesh=mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, dtype=np.float32))


def test_the_callers_code_keeps_its_threads_between_and_after_the_steps(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    inside = set()
    problem = case(
        equation={"source": lambda x, t: inside.update(threads()) or t}, time={"steps": 2}
    )
    with threadpoolctl.threadpool_limits(2):
        before, snapshots = threads(), app.iterate(problem)
        assert [threads() for _ in islice(snapshots, 2)] == [before, before]
        app.simulate(problem)
        assert (threads(), inside) == (before, {1})


def test_the_values_of_u_are_in_the_order_of_a_callers_own_space():
    line = "1 + x + 2*y"
    sections = {"equation": {"initial": line}, "boundary": {"default": {"value": line}}}
    u = app.simulate(case(mesh=box(2, 52, degree=2), time={"steps": 2}, **sections)).u
    own = fem.Function(fem.functionspace(u.function_space.mesh, u.function_space.ufl_element()))
    own.interpolate(lambda x: 1 + x[0] + 2 * x[1])
    np.testing.assert_allclose(u.x.array, own.x.array, atol=1e-7)
