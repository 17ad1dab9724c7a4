"""A solvent leaks into an aquifer for ten years, and decays to a daughter and a granddaughter.

    Rᵢ D^α cᵢ − D Δcᵢ + v·∇cᵢ + λᵢ cᵢ = λᵢ₋₁ cᵢ₋₁

Lengths are in metres, and times in years.
"""

from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import SpatialCoordinate, TestFunction, conditional, dx, exp, grad, inner

import app

NAMES = ["parent", "daughter", "granddaughter"]
RETARDATIONS, DECAYS = (3.0, 2.0, 1.2), (0.5, 0.25, 0.1)
ALPHA, SPEED, DISPERSION = 0.9, 10.0, 15.0


def main(cells: int = 20) -> app.Result:
    aquifer = mesh.create_rectangle(MPI.COMM_WORLD, [(0, -40), (200, 40)], (5 * cells, 2 * cells))
    space = fem.functionspace(aquifer, ("Lagrange", 1, (3,)))
    c, v, t = fem.Function(space), TestFunction(space), fem.Constant(aquifer, 0.0)
    x, y = SpatialCoordinate(aquifer)

    leak = conditional(t < 10, 1, 0) * exp(-((x - 25) ** 2 + y**2) / 30)
    gains = [leak, DECAYS[0] * c[0], DECAYS[1] * c[1]]
    F = sum(
        app.caputo(RETARDATIONS[i] * c[i] * v[i] * dx, ALPHA)
        + DISPERSION * inner(grad(c[i]), grad(v[i])) * dx
        + (SPEED * c[i].dx(0) + DECAYS[i] * c[i] - gains[i]) * v[i] * dx
        for i in range(3)
    )
    inlet = fem.locate_dofs_geometrical(space, lambda x: x[0] == 0)
    clean = fem.dirichletbc(fem.Constant(aquifer, (0.0, 0.0, 0.0)), inlet, space)
    masses = {f"mass_{name}": RETARDATIONS[i] * c[i] * dx for i, name in enumerate(NAMES)}
    return app.simulate_form(
        F, c, end=20, bcs=[clean], time=t, names=NAMES, quantities=masses,
        output="results", progress=True,
    )  # fmt: skip


if __name__ == "__main__":
    main()
