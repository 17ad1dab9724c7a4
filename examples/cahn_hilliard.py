"""A mixture unmixes:  D^α c = Δμ,  μ = c³ − c − ε² Δc,  in a closed square.

The mass ∫c is kept, and the energy never rises above its first value.
"""

import numpy as np
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import TestFunctions, dx, grad, inner, split

import app

ALPHA, WIDTH = 0.8, 0.015


def main(cells: int = 128, end: float = 0.01) -> app.Result:
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    linear = element("Lagrange", "triangle", 1)
    w = fem.Function(fem.functionspace(square, mixed_element([linear, linear])))
    (c, mu), (q, v) = split(w), TestFunctions(w.function_space)

    # Waves, as noise at the nodes would differ with the mesh and the ranks. μ needs no start.
    random = np.random.default_rng(1)
    waves, phases = random.uniform(-40, 40, (60, 3)), random.uniform(0, 2 * np.pi, (60, 1))
    w.sub(0).interpolate(lambda x: 0.01 * np.cos(waves @ x + phases).sum(axis=0) - 0.1)

    F = app.caputo(c * q * dx, ALPHA) + inner(grad(mu), grad(q)) * dx
    F += (mu - c**3 + c) * v * dx - WIDTH**2 * inner(grad(c), grad(v)) * dx
    energy = ((1 - c**2) ** 2 / 4 + WIDTH**2 / 2 * inner(grad(c), grad(c))) * dx
    return app.simulate_form(
        F,
        w,
        end=end,
        tolerance=1e-2,
        names=["c", "mu"],
        quantities={"mass": c * dx, "energy": energy},
        output="results",
        progress=True,
    )


if __name__ == "__main__":
    main()
