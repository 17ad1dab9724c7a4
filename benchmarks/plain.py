"""The yardstick: the paper's linearized scheme in plain DOLFINx, sharing no code with the solver.

Matrices are assembled once. A step assembles its load, sums the whole history in one BLAS call,
and runs one warm-started multigrid solve whose hierarchy is kept while it still fits.

    python benchmarks/plain.py CASE DIMENSION CELLS STEPS

CELLS may be a Gmsh file. With 0 steps it times the floor: one assembly and one Poisson solve.
"""

import json
import math
import resource
import sys
import time
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

Array = NDArray[np.float64]
ALPHA = 0.5
THETA = 1 - ALPHA / 2
WORLD = MPI.COMM_WORLD
SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(16)


def l2_1sigma(tau: Array, alpha: float) -> Array:
    """The weights of the increments, for the steps taken so far and the present one."""
    old, theta = tau[:-1], 1 - alpha / 2
    behind = np.cumsum(old[::-1])[::-1] + theta * tau[-1]
    distance = behind[:, None] - np.outer(old, (1 + POINTS) / 2)
    kernel = distance**-alpha / math.gamma(1 - alpha)
    bend = alpha * old**3 / 8 * ((kernel / distance) @ (WEIGHTS * (1 - POINTS**2)))
    bend /= old + tau[1:]
    newest = (theta * tau[-1]) ** (1 - alpha) / math.gamma(2 - alpha)
    weights: Array = np.append(old / 2 * (kernel @ WEIGHTS) - bend, newest) + np.append(0, bend)
    return weights / tau


class Poisson:
    """Linear elements on the unit square or cube, zero on the boundary, and a multigrid solver."""

    def __init__(self, dimension: int, cells: int | str, walls: bool = True, **solver: str) -> None:
        """Without `walls` the boundary is free. `solver` holds other options for PETSc."""
        build: Any = {2: mesh.create_unit_square, 3: mesh.create_unit_cube}[dimension]
        if isinstance(cells, str):
            from dolfinx.io.gmsh import read_from_msh

            self.mesh = read_from_msh(cells, WORLD, gdim=dimension).mesh
        else:
            self.mesh = build(WORLD, *dimension * [cells])
        self.mesh.topology.create_connectivity(dimension - 1, dimension)
        self.started = time.perf_counter()
        space = fem.functionspace(self.mesh, ("Lagrange", 1))
        outside = mesh.exterior_facet_indices(self.mesh.topology)
        fixed = fem.locate_dofs_topological(space, dimension - 1, outside)
        self.space, self.walls = space, [fem.dirichletbc(0.0, fixed, space)] if walls else []
        self.u, self.v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.dx = ufl.dx(degree=4)
        self.stiffness = self.matrix(ufl.inner(ufl.grad(self.u), ufl.grad(self.v)) * ufl.dx)
        self.rhs = petsc.create_vector(space)
        self.solution, self.given, self.product = (self.rhs.duplicate() for _ in range(3))
        settings = {"ksp_type": "cg", "pc_type": "hypre", "ksp_norm_type": "unpreconditioned"}
        settings |= {"ksp_rtol": "1e-9", "ksp_error_if_not_converged": "1"}
        if dimension == 3:
            tuning = {"strong_threshold": "0.5", "coarsen_type": "HMIS"}
            tuning |= {"interp_type": "ext+i", "P_max": "4"}
            settings |= {f"pc_hypre_boomeramg_{key}": value for key, value in tuning.items()}
        for key, value in (settings | solver).items():
            PETSc.Options().setValue(key, value)
        self.ksp = PETSc.KSP().create(WORLD)
        self.ksp.setFromOptions()
        self.ksp.setInitialGuessNonzero(True)
        self.solves = 0

    def matrix(self, form: Any) -> Any:
        matrix = petsc.assemble_matrix(fem.form(form), self.walls)
        matrix.assemble()
        return matrix

    def load(self, form: Any) -> Array:
        with self.rhs.localForm() as local:
            local.set(0)
        petsc.assemble_vector(self.rhs, form)
        self.rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(self.rhs, self.walls)
        return np.array(self.rhs.array_r)

    def apply(self, matrix: Any, values: Array) -> Array:
        self.given.array[:] = values
        matrix.mult(self.given, self.product)
        return np.array(self.product.array_r)

    def square(self, matrix: Any, values: Array) -> float:
        return float(WORLD.allreduce(values @ self.apply(matrix, values)))

    def solve(self, matrix: Any, rhs: Array, guess: Array) -> Array:
        self.rhs.array[:], self.solution.array[:] = rhs, guess
        self.ksp.setOperators(matrix)
        self.ksp.solve(self.rhs, self.solution)
        self.solves += 1
        return np.array(self.solution.array_r)


def data(case: str, grid: Poisson, t: Any) -> tuple[Any, Array]:
    """The load's form, or None, and the initial value."""
    x = list(ufl.SpatialCoordinate(grid.mesh))
    bubble = math.prod(xi * (1 - xi) for xi in x)
    zero = np.zeros(grid.rhs.getLocalSize())
    if case == "relax":
        bump = 4 ** len(x) * bubble * ufl.exp(-40 * sum((xi - 0.3) ** 2 for xi in x))
        ritz = fem.form(ufl.inner(ufl.grad(bump), ufl.grad(grid.v)) * grid.dx)
        return None, grid.solve(grid.stiffness, grid.load(ritz), zero)
    if case == "orbit":
        dx, dy = (x[i] - 0.5 - f(2 * math.pi * t) / 4 for i, f in enumerate((ufl.cos, ufl.sin)))
        source = 20 * ufl.exp(-100 * (dx**2 + dy**2))
    else:
        kirchhoff = 1 + t ** (2 * ALPHA) / (45 if len(x) == 2 else 900)
        flux = t**ALPHA * (kirchhoff - t / (1 + ALPHA))
        source = math.gamma(1 + ALPHA) * bubble - flux * ufl.div(ufl.grad(bubble))
    return fem.form(source * grid.v * grid.dx), zero


def march(case: str, grid: Poisson, steps: int) -> dict[str, float]:
    """Step to t = 1 on the graded grid, and return the final norms."""
    clock = fem.Constant(grid.mesh, 0.0)
    source, u = data(case, grid, clock)
    mass, stiffness = grid.matrix(grid.u * grid.v * ufl.dx), grid.stiffness
    system = stiffness.duplicate()
    times = np.linspace(0, 1, steps + 1) ** (2 / ALPHA)
    tau = np.diff(times)
    increments, area, fitted = np.empty((steps, u.size)), np.zeros_like(u), math.inf

    def solve(c: float, kappa: float, known: Array, memory: Array, guess: Array) -> Array:
        nonlocal fitted
        stiffness.copy(system, SAME)
        system.scale(THETA * kappa)
        system.axpy(c, mass, SAME)
        keep = abs(math.log2(c / kappa) - fitted) < 1
        fitted = fitted if keep else math.log2(c / kappa)
        grid.ksp.getPC().setReusePreconditioner(keep)
        rhs = known + grid.apply(stiffness, memory - (1 - THETA) * kappa * u)
        return grid.solve(system, rhs, guess)

    for n in range(steps):
        c = l2_1sigma(tau[: n + 1], ALPHA)
        clock.value = times[n] + THETA * tau[n]
        known = grid.apply(mass, c[n] * u - c[:n] @ increments[:n])
        if source is not None:
            known += grid.load(source)
        if n == 0:
            new, kappa = u, math.inf
            while True:
                update = 1 + grid.square(stiffness, u + THETA * (new - u)) - THETA * tau[0]
                if abs(update - kappa) < 1e-10 * update:
                    break
                kappa, new = update, solve(c[0], update, known, area, new)
        else:
            ahead = tau[n] / tau[n - 1] * increments[n - 1]
            kappa = 1 + grid.square(stiffness, u + THETA * ahead)
            new = solve(c[n], kappa, known, area + THETA * tau[n] * u, u + ahead)
            area += tau[n] / 2 * (u + new)
        increments[n], u = new - u, new
    return norms(grid, mass, u)


def norms(grid: Poisson, mass: Any, u: Array) -> dict[str, float]:
    squares = {"l2_norm": grid.square(mass, u), "gradient_norm": grid.square(grid.stiffness, u)}
    return {name: math.sqrt(square) for name, square in squares.items()}


def floor(grid: Poisson) -> dict[str, float]:
    """The seconds for one assembly and one solve, without the mesh or the start of Python."""
    load = grid.load(fem.form(grid.v * ufl.dx))
    grid.solve(grid.stiffness, load, 0 * load)
    return {"seconds": time.perf_counter() - grid.started}


def main(case: str, dimension: int, cells: str, steps: int) -> None:
    grid = Poisson(dimension, int(cells) if cells.isdigit() else cells)
    report(grid, march(case, grid, steps) if steps else floor(grid))


def report(grid: Poisson, final: dict[str, float]) -> None:
    peak = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024
    if WORLD.rank == 0:
        print(json.dumps({"final": final, "peak_mb": peak, "ksp_solves": grid.solves}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3], int(sys.argv[4]))
