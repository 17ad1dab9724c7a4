"""A system from UFL forms alone, for two fields: it needs no case, and no scalar unknown."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI

from app.runtime.monitor import Monitor
from app.solvers.residual import Settings
from app.solvers.step_solver import StepSolver
from app.solvers.workspace import Workspace
from app.stepping import grids
from app.stepping.caputo import Alikhanov
from app.stepping.equation import DiscreteTerm, Equation
from app.stepping.laws import VALUE, Caputo
from app.stepping.schemes import Implicit, Integrator
from app.stepping.stepper import Stepper, march
from app.system.data import Data
from app.system.matrix import Matrix, Operator, Traits
from app.system.system import Constraints, Initial, System
from tests.one_mode import inverse_laplace

ALPHA, COMM = 0.6, MPI.COMM_SELF
DIFFUSIVITIES, EXCHANGE = np.diag([0.1, 0.02]), np.array([[2.0, -0.5], [-2.0, 0.5]])


class One:
    takes_arrays, matrices = False, []

    def __call__(self, products, u, instant):
        return 1.0


def two_species(domain):
    """D^α u − D u″ + R u = 0 in a closed interval, from u = (cos πx, 0)."""
    space = fem.functionspace(domain, basix.ufl.element("P", "interval", 3, shape=(2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

    def matrix(integrand, traits):
        mat = petsc.assemble_matrix(fem.form(integrand * ufl.dx))
        mat.assemble()
        return Matrix(mat, traits)

    flux = ufl.as_matrix(DIFFUSIVITIES) * ufl.grad(u)
    mass = matrix(ufl.inner(u, v), Traits(symmetric=True))
    stiffness = matrix(ufl.inner(flux, ufl.grad(v)), Traits(derivatives=2, symmetric=True))
    exchange = matrix(ufl.inner(ufl.as_matrix(EXCHANGE) * u, v), Traits())
    mode = np.cos(np.pi * space.tabulate_dof_coordinates()[:, 0])
    size, laws = 2 * len(mode), (Caputo(ALPHA), VALUE, VALUE)
    none = np.zeros(0, np.int32), Data(COMM, "a value", 0, [], []), np.zeros((0, size))
    system = System(
        equation=Equation([DiscreteTerm(*term) for term in enumerate(laws)], kirchhoff_has_u=False),
        operators=[Operator(mass, inertial=True), Operator(stiffness), Operator(exchange)],
        typical=np.array([[1.0, 1, 1], [0, 0, 0]]),
        load=Data(COMM, "the load", size, [], []),
        constraints=Constraints(COMM, *none, anchored=False),
        kirchhoff=One(),
        end=1.0,
        leading_order=ALPHA,
        order_blocks=np.ones((1, size)),
        dimension=1,
        mass=[(1.0, Operator(mass, inertial=True))],
        norm=[(1.0, mass)],
        seminorm=[(1.0, stiffness)],
        measure=2.0,
        pattern=lambda: (mass.mat.duplicate(), mass.mat.Structure.SAME_NONZERO_PATTERN),
    )
    return system, mode


def exact_amplitude(field):
    rates = np.pi**2 * DIFFUSIVITIES + EXCHANGE

    def transform(s):
        (a, b), (c, d) = rates.tolist()
        a, d = a + s**ALPHA, d + s**ALPHA
        return s ** (ALPHA - 1) * (d, -c)[field] / (a * d - b * c)

    return inverse_laplace(transform, 1)


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_two_species_that_turn_into_each_other_follow_their_laplace_transform(method):
    domain = mesh.create_unit_interval(COMM, 24)  # it owns the communicator of the matrices
    system, mode = two_species(domain)
    start, settings = Initial(np.outer(mode, [1, 0]).ravel()), Settings(method, 1e-9, {})
    solver = StepSolver(system, start, settings, Workspace(Monitor(COMM)), pytest.fail)
    integrator = Integrator(Implicit(), Alikhanov(), system.equation.orders)
    grid = grids.Grid((grids.TimeSegment(0.0, 1.0, grids.graded(1.0, 400, 2 / ALPHA)),))
    *_, steps = march(Stepper(system.equation, integrator, solver), grid)
    found = solver.on_mesh(steps[-1].u, steps[-1].coordinates).reshape(-1, 2)
    assert solver.method.name == method
    assert found == pytest.approx(
        np.outer(mode, [exact_amplitude(0), exact_amplitude(1)]), abs=1e-5
    )
