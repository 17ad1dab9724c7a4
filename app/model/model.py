"""The system in time that is left once space is discretised. Nothing in it is a `Case`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.symbols import Expr, Opaque
from app.model.assembly import Assembler
from app.model.coefficients import Coefficient
from app.model.constraints import Constraints
from app.model.data import Data
from app.model.field import Field
from app.model.flow_checks import Flow
from app.model.inflows import Inflows
from app.model.kirchhoff import Kirchhoff, Measures
from app.model.matrix import Combination, Operator
from app.model.nonlinear import NonlinearOperator
from app.model.readings import Readings
from app.stepping.terms import Equation


class Start(NamedTuple):
    """The initial value of the unknown, and the products in which it may be projected."""

    values: Coefficient
    baths: list[float]
    capacity: Coefficient
    mass: Combination
    diffusivity: Coefficient
    stiffness: Combination


@dataclass(frozen=True)
class Model:
    """Σᵢ wᵢ(t) Aᵢ (Lᵢ u) + N(u, t) = load(t), for 0 < t ≤ end."""

    assembler: Assembler
    equation: Equation
    operators: list[Operator]
    nonlinear: list[NonlinearOperator]
    typical: Array  # each operator's usual factor, as two rows for p + κ q
    load: Data
    constraints: Constraints
    start: Start
    kirchhoff: Kirchhoff
    measures: Measures
    check: Callable[[Array, Instant], None]  # fails a step whose u makes a material unusable

    end: float
    orders: tuple[float, ...]
    zones: Array  # a row of 0 and 1 for the unknowns of each leading order
    leading_order: float  # u starts like t to this power, where it is roughest
    drivers: list[Expr]  # the formulas through which time enters
    memory: Expr
    manufactured: bool
    has_transfer: bool
    capacity_in_all: float  # ∫ρ
    flow: Flow | None

    field: Field
    readings: Readings
    boundaries: list[str]
    inflows: Inflows
    exact: Expr | None

    @property
    def comm(self) -> MPI.Comm:
        comm: MPI.Comm = self.assembler.comm
        return comm

    @property
    def size(self) -> int:
        """Of this rank's part of a vector."""
        return self.assembler.unknowns.size

    @property
    def unknowns(self) -> int:
        return self.assembler.unknowns.count

    @property
    def nodes_across(self) -> float:
        """About how many unknowns lie along one side of the domain."""
        return float(self.unknowns ** (1 / self.assembler.mesh.topology.dim))

    @property
    def inertial(self) -> int:
        """How many operators act on a derivative in time. They come first."""
        return sum(operator.inertial for operator in self.operators)

    @property
    def all_operators(self) -> list[Operator]:
        """The linear ones, and then the Jacobians."""
        return self.operators + [operator.jacobian for operator in self.nonlinear]

    @property
    def calls_python(self) -> bool:
        """Whether time or u enters through a caller's function, or a table."""
        return any(expr.has(Opaque) for expr in (*self.drivers, self.kirchhoff.expr))

    @property
    def load_vectors(self) -> Array:
        return self.load.vectors[:, : self.size]
