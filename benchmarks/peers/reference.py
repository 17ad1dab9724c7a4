"""The norms of decay.toml without an error in time, sharing no code with either timed program.

At α = 1/2, a mode with the eigenvalue λ decays like erfcx(λ √t). The modes come from the Krylov
space of K⁻¹M and the initial value.

    python benchmarks/peers/reference.py CELLS_OR_MESH_FILE
"""

import json
import sys
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from mpi4py import MPI
from scipy.linalg import eigh
from scipy.sparse.linalg import splu
from scipy.special import erfcx

TIMES = 0.01, 0.1, 1.0
VECTORS = 40  # twice as many change the norms by under 1e-10


def decayed(mass: Any, stiffness: Any, factors: Any, initial: Any) -> list[float]:
    basis, new = np.zeros((VECTORS, initial.size)), initial
    for row in basis:
        for _ in range(2):
            new = new - basis @ (mass @ new) @ basis
        row[:] = new / np.sqrt(new @ mass @ new)
        new = factors.solve(mass @ row)
    rates, modes = eigh(basis @ (stiffness @ basis.T))
    shares = basis @ (mass @ initial) @ modes
    return [float(np.linalg.norm(shares * erfcx(rates * t**0.5))) for t in TIMES]


def exact_norms(cells: str) -> dict[str, list[float]]:
    """For each side's own start: we take the bump's Ritz projection, the peer its interpolant."""
    if cells.isdigit():
        grid = mesh.create_unit_square(MPI.COMM_SELF, int(cells), int(cells))
    else:
        grid = io.gmsh.read_from_msh(cells, MPI.COMM_SELF, gdim=2).mesh
    space = fem.functionspace(grid, ("Lagrange", 1))
    points = space.tabulate_dof_coordinates()[:, :2]
    inside = abs(points - 0.5).max(axis=1) < 0.5 - 1e-9
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass, stiffness = (
        fem.assemble_matrix(fem.form(form * ufl.dx)).to_scipy()[inside][:, inside]
        for form in (u * v, ufl.inner(ufl.grad(u), ufl.grad(v)))
    )
    factors = splu(stiffness.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    x, y = ufl.SpatialCoordinate(grid)
    bump = 16 * x * (1 - x) * y * (1 - y) * ufl.exp(-40 * ((x - 0.3) ** 2 + (y - 0.3) ** 2))
    load = fem.form(ufl.inner(ufl.grad(bump), ufl.grad(v)) * ufl.dx(degree=6))
    nodal = fem.Function(space)
    nodal.interpolate(fem.Expression(bump, space.element.interpolation_points))
    starts = {
        "ours": factors.solve(fem.assemble_vector(load).array[inside]),
        "theirs": nodal.x.array[inside],
    }
    return {side: decayed(mass, stiffness, factors, start) for side, start in starts.items()}


if __name__ == "__main__":
    print(json.dumps(exact_norms(sys.argv[1])))
