"""The yardstick for cases/allen_cahn.toml, in plain DOLFINx. It shares no code with the solver.

A step sums the whole history in one BLAS call, and runs Newton's method from an extrapolated guess.
Only the reaction and its Jacobian are assembled again.

    python -m benchmarks.plain_allen_cahn CELLS STEPS
"""

import math
import sys

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from benchmarks.plain import SAME, WORLD, Array, Poisson, l2_1sigma, norms, report

ALPHA, DIFFUSIVITY, END = 0.7, 5e-4, 20.0
THETA = 1 - ALPHA / 2
TOLERANCE = 1e-8  # of the residual, against the reaction: the solver's own default
MOST_ITERATIONS = 20
COARSE = 10_000  # cells: up to here the solver integrates the reaction exactly, so this does too
# With Jacobi: faster here than SSOR or multigrid. A correction needs only a few digits.
SOLVER = {"pc_type": "jacobi", "ksp_rtol": "1e-5"}


def length(vector: Array) -> float:
    return math.sqrt(WORLD.allreduce(vector @ vector))


def initial_value(grid: Poisson, mass: object) -> Array:
    """The L² projection, refined to round-off."""
    x, y = ufl.SpatialCoordinate(grid.mesh)
    ripples = ufl.cos(3 * math.pi * x) * ufl.cos(4 * math.pi * y) + ufl.sin(11 * x * y)
    load = grid.load(fem.form(0.1 * ripples * grid.v * grid.dx))
    u = np.zeros_like(load)
    for _ in range(3):
        u += grid.solve(mass, load - grid.apply(mass, u), 0 * u)
    return u


def march(grid: Poisson, steps: int) -> dict[str, float]:
    mass, middle = grid.matrix(grid.u * grid.v * ufl.dx), fem.Function(grid.space)
    rule = 4 if grid.mesh.topology.index_map(2).size_global <= COARSE else 2
    form = (middle - middle * middle * middle) * grid.v * ufl.dx(degree=rule)
    reaction, slope = fem.form(form), fem.form(ufl.derivative(form, middle))
    u, jacobian = initial_value(grid, mass), mass.duplicate()
    tau = np.diff(END * np.linspace(0, 1, steps + 1) ** (2 / ALPHA))
    increments = np.empty((steps, u.size))

    def newton(c: float, past: Array, delta: Array) -> Array:
        for _ in range(MOST_ITERATIONS):
            middle.x.array[: u.size] = values = u + THETA * delta
            middle.x.scatter_forward()
            source = grid.load(reaction)
            residual = source - grid.apply(mass, c * delta + past)
            residual -= DIFFUSIVITY * grid.apply(grid.stiffness, values)
            if length(residual) <= TOLERANCE * length(source):
                return delta
            jacobian.zeroEntries()
            petsc.assemble_matrix(jacobian, slope)
            jacobian.assemble()
            jacobian.scale(-THETA)
            jacobian.axpy(THETA * DIFFUSIVITY, grid.stiffness, SAME)
            jacobian.axpy(c, mass, SAME)
            delta = delta + grid.solve(jacobian, residual, 0 * u)
        raise RuntimeError("Newton's method does not converge.")

    for n in range(steps):
        c = l2_1sigma(tau[: n + 1], ALPHA)
        ahead = tau[n] / tau[n - 1] * increments[n - 1] if n else 0 * u
        increments[n] = newton(c[n], c[:n] @ increments[:n], ahead)
        u += increments[n]
    return norms(grid, mass, u)


if __name__ == "__main__":
    cells, steps = map(int, sys.argv[1:])
    square = Poisson(2, cells, False, **SOLVER)
    report(square, march(square, steps))
