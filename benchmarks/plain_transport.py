"""The yardstick for cases/transport.toml, in plain DOLFINx. It shares no code with the solver.

Matrices and the load are assembled once. A step sums the whole history in one BLAS call, and runs
one warm-started solve.

    python -m benchmarks.plain_transport CELLS STEPS
"""

import sys

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.plain import SAME, Poisson, l2_1sigma, norms, report

ALPHA, IMMOBILE, DIFFUSIVITY, END = 0.6, 0.5, 0.01, 2.0
THETA = 1 - ALPHA / 2
GRADING = 2
SOLVER = {"ksp_type": "bcgs", "pc_type": "bjacobi"}  # with ILU: faster here than multigrid


def march(grid: Poisson, steps: int) -> dict[str, float]:
    trial, v = grid.u, grid.v
    _, y = ufl.SpatialCoordinate(grid.mesh)
    velocity = ufl.as_vector([4 * y * (1 - y), 0])
    outward, ds = ufl.dot(velocity, ufl.FacetNormal(grid.mesh)), ufl.ds(degree=4)
    flux = DIFFUSIVITY * ufl.grad(trial) - velocity * trial
    transport = grid.matrix(
        ufl.dot(flux, ufl.grad(v)) * ufl.dx + ufl.max_value(outward, 0) * trial * v * ds
    )
    feed = grid.load(fem.form(ufl.max_value(-outward, 0) * ufl.exp(-50 * (y - 0.4) ** 2) * v * ds))
    mass, system = grid.matrix(trial * v * ufl.dx), transport.duplicate()
    tau = np.diff(END * np.linspace(0, 1, steps + 1) ** GRADING)
    u, increments = np.zeros_like(feed), np.empty((steps, feed.size))
    for n in range(steps):
        c = IMMOBILE * l2_1sigma(tau[: n + 1], ALPHA)
        c[n] += 1 / tau[n]
        ahead = np.zeros_like(u)
        if n:  # u' at t_{n−σ}, from the parabola through the last three values
            curve = (2 * THETA - 1) * tau[n] / (tau[n] + tau[n - 1])
            c[n] += curve / tau[n]
            c[n - 1] -= curve / tau[n - 1]
            ahead = tau[n] / tau[n - 1] * increments[n - 1]
        transport.copy(system, SAME)
        system.scale(THETA)
        system.axpy(c[n], mass, SAME)
        known = feed + grid.apply(mass, c[n] * u - c[:n] @ increments[:n])
        new = grid.solve(system, known - (1 - THETA) * grid.apply(transport, u), u + ahead)
        increments[n], u = new - u, new
    return norms(grid, mass, u)


if __name__ == "__main__":
    cells, steps = map(int, sys.argv[1:])
    square = Poisson(2, cells, False, **SOLVER)
    report(square, march(square, steps))
