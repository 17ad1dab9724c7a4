"""A leak spreads through an aquifer with gravel channels, in metres and days.

The Darcy flow is plain DOLFINx. The values are for illustration.

    ./run exec python examples/plume.py [CELLS]
    ./run plot results
"""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

import app

LENGTH, WIDTH = 100.0, 50.0
SPEED = 0.2  # of the water, on average


def darcy_velocity(aquifer: mesh.Mesh) -> fem.Function:
    """From the stream function ψ, with ∇·(∇ψ / K) = 0, so that no water is lost in any cell."""
    x, y = ufl.SpatialCoordinate(aquifer)
    conductivity = ufl.exp(2 * ufl.sin(x / 9 + ufl.cos(y / 7)) * ufl.cos(y / 5 - ufl.sin(x / 13)))
    space = fem.functionspace(aquifer, ("Lagrange", 1))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    uniform = fem.Function(space)
    uniform.interpolate(lambda x: SPEED * x[1])
    banks = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], [[0], [WIDTH]]).any(0))
    psi = LinearProblem(
        ufl.dot(ufl.grad(trial), ufl.grad(test)) / conductivity * ufl.dx(degree=2),
        fem.Constant(aquifer, 0.0) * test * ufl.dx,
        bcs=[fem.dirichletbc(uniform, banks)],
        petsc_options_prefix="darcy_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    ).solve()
    vectors = fem.functionspace(aquifer, ("DG", 0, (2,)))
    velocity, curl = fem.Function(vectors), ufl.as_vector([psi.dx(1), -psi.dx(0)])
    velocity.interpolate(fem.Expression(curl, vectors.element.interpolation_points))
    return velocity


def main(cells: int = 80) -> None:
    aquifer = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [LENGTH, WIDTH]], [2 * cells, cells])
    case = app.make_case(
        {
            "equation": {
                "alpha": [1, 0.6],
                "capacity": [1, 0.05],
                "velocity": darcy_velocity(aquifer),
                "dispersivity": [1, 0.1],
                "diffusivity": 1e-4,
            },
            "boundary": {
                "xmin": {"feed": "exp(-((y - 25) / 5)^2) * step(300 - t)"},
                "xmax": {"outflow": True},
                "default": {"inflow": 0},
            },
            "time": {"end": 1000, "tolerance": 1e-3},
            "output": {
                "probes": {"near": [30, 25], "far": [80, 25]},
                "labels": {"u": "c / c₀"},
                "units": {"t": "days", "x": "m"},
            },
        }
    )
    app.simulate(case, mesh=aquifer, output="results", progress=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
