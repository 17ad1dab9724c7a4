"""Short ways to run the solver, in this process or as a user would."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import app
from app.files.stored import read_series
from app.run.discretisation import Discretisation
from app.run.run import Run
from app.runtime.monitor import Monitor

ROOT = Path(__file__).parents[1]
AXES = {1: "x", 2: "xy", 3: "xyz"}
SHAPES = {1: "interval", 2: "square", 3: "cube"}
ROUND_OFF = 1e-13

# A shell's environment: without what this process set for itself, and kind to crowded cores.
ENVIRONMENT = {k: v for k, v in os.environ.items() if k not in ("OMPI_MCA_pml", "OMPI_MCA_btl")}
ENVIRONMENT |= {"PYTHONPATH": str(ROOT), "OMPI_MCA_mpi_yield_when_idle": "1"}
ENVIRONMENT |= {"PRTE_MCA_hwloc_default_binding_policy": "none"}
# Ranks that only yield wait many times longer in each collective, beside a busy test.
ENVIRONMENT |= {"OMPI_MCA_threads_pthreads_yield_strategy": "nanosleep"}
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command would compile the package again


def long(*values, **options):
    """Parameters that repeat a test at some cost. They run with `-m long`."""
    return pytest.param(*values, marks=pytest.mark.long, **options)


def long_after(count, values):
    """Parameters of which all but the first few are long."""
    values = list(values)
    return values[:count] + [long(value) for value in values[count:]]


def case(**sections):
    return app.make_case({"mesh": {"divisions": 8}} | sections)


def solve(**sections):
    return app.simulate(case(**sections))


def start_run(case, comm):
    return Run(case, Discretisation(case, Monitor(comm)))


def box(dimension, divisions, **more):
    return {"shape": SHAPES[dimension], "divisions": divisions, **more}


def closed_box(alpha, source, parameters=(), **time):
    """∫u is the fractional integral of the source."""
    equation, boundary = {"alpha": alpha, "source": source}, {"default": {"inflow": 0}}
    sections = {"parameters": dict(parameters), "mesh": box(1, 2), "time": time}
    series = solve(equation=equation, boundary=boundary, **sections).series
    return series["time"], series["integral"]


def closed_box_with_a_table(alpha, knots, values):
    """Times, ∫u and its exact value, for a source that starts at 0 and is linear between rows."""
    np.savetxt("f.csv", np.c_[knots, values])
    times, content = closed_box(alpha, "f(t)", {"f": {"file": "f.csv"}})
    turns = np.diff(np.diff(values) / np.diff(knots), prepend=0)
    ramps = np.maximum(times[:, None] - knots[:-1], 0) ** (1 + alpha)
    return times, content, ramps @ turns / math.gamma(2 + alpha)


def mode(dimension):
    return "*".join(f"sin(pi*{x})" for x in AXES[dimension])


def command_line(name, *arguments, ranks=1):
    launcher = [] if ranks == 1 else ["mpirun", "-n", str(ranks)]
    program = ["-m", f"app.{name}"] if str(name).isidentifier() else [str(name)]
    return [*launcher, sys.executable, *program, *map(str, arguments)]


def execute(line, status=0, **options):
    options = {"env": ENVIRONMENT, "timeout": 240} | options
    done = subprocess.run(line, capture_output=True, text=True, stdin=subprocess.DEVNULL, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def command(name, *arguments, ranks=1, status=0, **options):
    return execute(command_line(name, *arguments, ranks=ranks), status, **options)


def sets(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def summary(directory="results"):
    return json.loads((Path(directory) / "summary.json").read_text())


def series(directory="results"):
    return read_series(Path(directory))


def vtk_frames(directory="results"):
    """(time, grid) for every frame, as VTK's Xdmf3 reader sees it."""
    import pyvista

    reader = pyvista.XdmfReader(str(Path(directory) / "solution.xdmf"))
    frames = []
    for time in reader.time_values:
        reader.set_active_time_value(time)
        grid = reader.read()
        frames.append((time, (grid[0] if isinstance(grid, pyvista.MultiBlock) else grid).copy()))
    return frames


def assert_same_series(first, second, tolerance=1e-7):
    assert list(first) == list(second)
    for name in first:
        found, wanted = np.asarray(first[name]), np.asarray(second[name])
        if name == "gradient_norm":  # for a uniform u, it is the root of round-off
            found = np.where(np.maximum(found, wanted) ** 2 < ROUND_OFF, wanted, found)
        size = np.abs(second["l2_norm" if name.endswith("_error") else name]).max()
        slack = 100 if name.startswith("inflow") else 1  # a difference quotient of the solution
        np.testing.assert_allclose(
            found, wanted, rtol=0, atol=slack * tolerance * size + ROUND_OFF, err_msg=name
        )
