"""The system in time that is left once space is discretised."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.base.instant import Instant
from app.runtime.parallel import total
from app.stepping.equation import Equation
from app.stepping.renewal import Renewal
from app.system.data import Data
from app.system.fields import Fields
from app.system.matrix import Combination, Matrix, Operator, Products, Quadratic, inner
from meshes.reference import Indices

ROUND_OFF = 1e-12  # of a vector's part along a mode


@dataclass(frozen=True)
class Constraints:
    """The constrained unknowns are those that no KSP solve finds.

    Some have given values. The others move together along a few `modes`, as a bath does with the
    nodes that it wets, and a step finds each mode's share as that of one more basis vector.
    """

    comm: MPI.Comm
    nodes: Indices
    values: Data  # at the nodes, and 0 for those of a mode
    modes: Array  # orthonormal rows over this rank's unknowns
    anchored: bool  # some value is given, on some rank

    def spread(self, values: Array) -> Array:
        """Return a whole vector with these values at the constrained nodes, and 0 elsewhere."""
        vector = np.zeros(self.modes.shape[1])
        vector[self.nodes] = values
        return vector

    def trace(self, u: Array) -> Array:
        """Return u at the constrained nodes, less its part along the modes."""
        if not len(self.modes):
            return np.asarray(u[self.nodes])
        along = self._along_modes(u[self.nodes])
        rest = u[self.nodes] - along
        # The basis scales it up to length 1, so no round-off along a mode may be left in it.
        rest[np.abs(rest) <= ROUND_OFF * np.abs(along)] = 0
        return np.asarray(rest - self._along_modes(rest))

    def _along_modes(self, values: Array) -> Array:
        modes = self.modes[:, self.nodes]
        return np.asarray(total(self.comm, modes @ values) @ modes)


class Nonlinear(Protocol):
    """A nonlinear operator is assembled in every step, and keeps its Jacobian until asked."""

    key: str  # names it in messages
    kinked: bool  # it jumps or bends sharply at some u
    jacobian: Operator
    magnitude: Array | float  # of what it sums, where the Jacobian times u does not show that

    def __call__(self, u: Array, instant: Instant) -> Array:
        """Return N(u, t), with a tail like the load's."""

    def linearise(self, u: Array, instant: Instant) -> None:
        """Assemble the Jacobian at this u."""


class Variable(Protocol):
    """A function of u at each node, in which the equation is nearer to linear."""

    def of(self, u: Array) -> Array:
        """Return the variable, for rows of u."""

    def slopes(self, u: Array) -> Array:
        """Return its derivative by u."""

    def inverse(self, wanted: Array, near: Array) -> Array:
        """Return the u that has these values of the variable."""


class NonlocalCoefficient(Protocol):
    """The scalar κ = M(u, t) multiplies some of the terms."""

    takes_arrays: bool  # it can be found for many steps at once
    matrices: list[Matrix]  # whose products it asks for

    def __call__(self, products: Products, u: Array, instant: Instant) -> Any:
        """Return M. For many instants, u has a row for each."""


class Initial(NamedTuple):
    """An initial value is `rough` if it excites even the fastest modes."""

    values: Array
    projection: str = ""  # how it was found, in words
    rough: bool = False
    rate: Array | None = None  # ∂u/∂t, where an order is above 1

    @property
    def rows(self) -> list[Array]:
        """A basis must hold these vectors."""
        return [self.values] if self.rate is None else [self.values, self.rate]


@dataclass(frozen=True, kw_only=True)
class System:
    """A system is  Σᵢ wᵢ(t, κ) Aᵢ (Lᵢ u) + N(u, t) = load(t),  for 0 < t ≤ end.

    The unknowns may belong to any number of fields. A vector holds those of this rank. A load may
    have a tail of further entries, which the solvers pass over.
    """

    equation: Equation
    operators: list[Operator]  # those that act on a derivative in time come first
    typical: Array  # the usual factor of each, and then of each Jacobian, as rows for p + κ q
    load: Data
    constraints: Constraints
    kirchhoff: NonlocalCoefficient
    end: float
    leading_order: float  # the least of those that lead: under a load, u starts like t to it
    order_blocks: Array  # a row of 0 and 1 for the unknowns of each leading order
    dimension: int  # of the mesh
    mass: Combination  # of the leading derivatives
    norm: Quadratic  # ‖u‖², in which errors are measured. With `fields`, it has a part for each
    seminorm: Quadratic  # ‖∇u‖², in which oscillations show
    measure: float  # ‖1‖²
    pattern: Callable[[], tuple[Any, Any]]  # gives the arguments of a MatrixSum of the operators
    may_jump: bool = False  # no derivative holds u back when its data jump
    nonlinear: Sequence[Nonlinear] = ()
    switches: bool = False  # some term jumps at a value of u, and so at a time that none foresees
    renewals: Sequence[Renewal] = ()  # for Radau's method, whose grid must start anew at each
    is_nonlocal: bool = False  # some Jacobian lacks a part of low rank, from an integral of u
    fields: Fields | None = None  # unless u is one scalar, with a mass in every row
    variable: Variable | None = None  # for Newton's method, in the place of u
    conserved: Array | None = None  # conservative matrices' columns are orthogonal to it
    peclet: float = 0.0  # the greatest cell Péclet number
    check: Callable[[Array, Instant], None] = lambda u, instant: None  # may fail a step's result

    @property
    def comm(self) -> MPI.Comm:
        """The ranks of this communicator share the unknowns."""
        return self.constraints.comm

    @property
    def size(self) -> int:
        """This rank has so many unknowns."""
        return int(self.order_blocks.shape[1])

    @property
    def opening_power(self) -> float:
        """In the first step after a jump in the data, u is about linear in t to this power."""
        return 0.0 if self.may_jump else min(self.leading_order, 1)

    @property
    def is_linear(self) -> bool:
        """Neither a term nor Kirchhoff's coefficient depends on u."""
        return not (self.nonlinear or self.equation.kirchhoff_has_u)

    @cached_property
    def unknowns(self) -> int:
        """All ranks together have so many unknowns."""
        return int(self.operators[0].matrix.mat.size[0])

    @property
    def nodes_across(self) -> float:
        """About so many unknowns lie along one side of the domain."""
        return float(self.unknowns ** (1 / self.dimension))

    @property
    def inertial(self) -> int:
        """This is the number of operators that act on a derivative in time."""
        return sum(operator.inertial for operator in self.operators)

    @property
    def all_operators(self) -> list[Operator]:
        """These are the linear operators, and then the Jacobians."""
        return self.operators + [operator.jacobian for operator in self.nonlinear]

    @property
    def symmetric(self) -> bool:
        """Conjugate gradients apply to a scalar, if every operator and Jacobian is symmetric."""
        return not self.fields and all(part.matrix.traits.symmetric for part in self.all_operators)

    @property
    def load_vectors(self) -> Array:
        """The load combines these rows, which are without their tails."""
        return self.load.vectors[:, : self.size]

    def at_usual_size(self, kappa: float) -> Combination:
        """Return all operators, each with its usual factor over the run."""
        factors = self.typical[0] + kappa * self.typical[1]
        return list(zip(factors, self.all_operators, strict=True))


def field_norms(system: System, products: Products, u: Array) -> Array:
    """Return the norm of each field along a last axis, for one vector or for each row."""
    forms: list[Quadratic] = [[part] for part in system.norm] if system.fields else [system.norm]
    return np.sqrt(np.maximum([inner(products, form, u, u) for form in forms], 0.0)).T
