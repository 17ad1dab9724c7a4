"""decay.toml in Yonderdrake, for the Python of its own environment. Prints the three norms.

    python yonderdrake_decay.py CELLS_OR_MESH_FILE FIRST GRADING DECADE MODES LAG

FIRST graded steps lead to t = 0.01, and DECADE geometric ones to each of 0.1 and 1. A step is one
solve with a Cholesky factor that is renewed every LAG steps. It starts from the parabola through
the last three values, which makes up for the factor's age at less cost than a second iteration.
"""

import json
import sys

import firedrake as fd
import numpy as np
from yonderdrake import CaputoDerivative, Cayley, TimeMemoryStepper


def norms(cells: str, first: int, grading: int, decade: int, modes: int, lag: int) -> list[float]:
    if cells.isdigit():
        mesh = fd.UnitSquareMesh(int(cells), int(cells), diagonal="right")
    else:
        mesh = fd.Mesh(cells)
    space = fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    bump = 16 * x * (1 - x) * y * (1 - y) * fd.exp(-40 * ((x - 0.3) ** 2 + (y - 0.3) ** 2))
    u, v = fd.Function(space).interpolate(bump), fd.TestFunction(space)
    t, dt = fd.Constant(0.0), fd.Constant(1.0)
    stepper = TimeMemoryStepper(
        (CaputoDerivative(u, 0.5) * v + fd.inner(fd.grad(u), fd.grad(v))) * fd.dx,
        Cayley(modes, power=2, rate_scale=100),
        t,
        dt,
        u,
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        solver_parameters={
            "snes_type": "ksponly",
            "snes_lag_jacobian": lag,
            "snes_lag_jacobian_persists": True,
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "cholmod",
        },
    )
    early = 0.01 * np.linspace(0, 1, first + 1) ** grading
    times = np.append(early[:-1], np.geomspace(0.01, 1, 2 * decade + 1))
    past, found = 3 * [u.dat.data_ro.copy()], []
    for step in range(1, times.size):
        t.assign(times[step - 1])
        dt.assign(times[step] - times[step - 1])
        u.dat.data[:] = past[0] + 3 * (past[2] - past[1])
        stepper.advance()
        past = [*past[1:], u.dat.data_ro.copy()]
        if step in (first, first + decade, first + 2 * decade):
            found.append(fd.norm(u))
    return found


if __name__ == "__main__":
    print(json.dumps(norms(sys.argv[1], *map(int, sys.argv[2:]))))
