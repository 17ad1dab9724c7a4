"""The paper's equation as a UFL form, with the source of its example u = √t x(1 − x) y(1 − y).

./run exec python examples/paper_as_a_form.py [CELLS]
"""

import math
import sys

import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import SpatialCoordinate, TestFunction, dx, grad, inner

import app


def main(cells: int = 64) -> app.Result:
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.functionspace(square, ("Lagrange", 1))
    u, v, t = fem.Function(space), TestFunction(space), fem.Constant(square, 0.0)
    nodes = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x * (1 - x), 0)[:2].any(axis=0))
    wall, (x, y) = fem.dirichletbc(0.0, nodes, space), SpatialCoordinate(square)
    f = math.gamma(1.5) * x * (1 - x) * y * (1 - y)
    f += ((1 + t / 45) * t**0.5 - t**1.5 / 1.5) * 2 * (x * (1 - x) + y * (1 - y))

    F = app.caputo(u * v * dx, 0.5)
    F += (1 + app.integral(inner(grad(u), grad(u)) * dx)) * inner(grad(u), grad(v)) * dx
    F -= app.convolution(inner(grad(u), grad(v)) * dx, "1")
    F -= f * v * dx
    result = app.simulate_form(F, u, end=1, bcs=[wall], time=t, quantities={"mass": u * dx})
    return result  # noqa: RET504


if __name__ == "__main__":
    result = main(*map(int, sys.argv[1:]))
    if MPI.COMM_WORLD.rank == 0:
        print(result.series["mass"][-1], "±", result.estimates["mass"][-1], "in time")
