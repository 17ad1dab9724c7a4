"""The growing basis of the fast method. It outlives a run, and serves any with the same matrices.

It begins with the lifts, which live on the constrained nodes. The equation is tested against all
later rows. Where the system conserves something, such as ∫ρu, the first of those is its test
function. Rows are only ever added, so coordinates stay valid when padded with zeros.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Mask
from app.runtime.parallel import dot, greatest, total
from app.solvers.basis import Basis, by_order_block
from app.solvers.residual import MAX_CORRECTIONS, Criterion, Sizes
from app.solvers.sketch import Sketch
from app.stepping.step_equation import Solution
from app.system.matrix import Functional, Matrix
from app.system.system import System

STARTING_ROWS = 7  # for u₀ and its rate, their traces on the boundary, and three to spare
SIMILAR_WEIGHTS = 30  # the spread of two sets of row weights, up to which one norm serves both
IN_THE_SPAN = 1e-13


class Stored(NamedTuple):
    """A checkpoint has this basis. Without lifts, its coefficients were on the mesh."""

    rows: Iterable[Array] = ()
    size: int = 0
    lifts: int | None = None


def _matrices_of(system: System) -> list[Matrix]:
    """Return the operators' matrices, and then those of the norms."""
    operators = [operator.matrix for operator in system.operators]
    norms = [matrix for _, matrix in system.norm + system.seminorm] + system.kirchhoff.matrices
    return operators + [matrix for matrix in dict.fromkeys(norms) if matrix not in operators]


class ReducedBasis:
    """The basis V keeps each V A Vᵀ, and a sketch of the residual in each order block."""

    def __init__(self, criterion: Criterion, limit: int, start: list[Array] | Stored) -> None:
        system, self._criterion, self.limit = criterion.system, criterion, limit
        self.system, self.weights = system, criterion.weights
        constraints = system.constraints
        fixed_rows = len(constraints.values.vectors) + len(constraints.modes) + STARTING_ROWS
        fixed_rows += len(system.renewals)
        held = start.size if isinstance(start, Stored) else 0
        room = max(limit, held) + len(system.order_blocks) * (fixed_rows + MAX_CORRECTIONS)
        self.basis = Basis(system.comm, system.size, room, _matrices_of(system))
        self.loads = Functional(system.comm, system.load_vectors)
        # Order blocks and modes cut a vector into several rows.
        self._uncut = len(system.order_blocks) == 1 and not len(constraints.modes)
        sizes = len(system.operators), system.inertial, room
        self.sketches = [
            Sketch(system.comm, weights, system.load_vectors, *sizes)
            for weights in criterion.block_weights
        ]
        self.lifts = self._resume(start) if isinstance(start, Stored) else self._begin(start)
        lifts = self.rows[: self.lifts, constraints.nodes]
        self.boundary = total(system.comm, constraints.values.vectors @ lifts.T)
        """The lifts' coordinates of each vector of given values."""
        outside = constraints.values.vectors - self.boundary @ lifts
        self._outside = total(system.comm, outside @ outside.T)

    def __len__(self) -> int:
        return len(self.basis)

    @property
    def rows(self) -> Array:
        """The rows of V are the lifts, and then those that the equation is tested against."""
        return self.basis.vectors.rows

    @property
    def exhausted(self) -> bool:
        """A basis is exhausted once it has more rows beyond the lifts than its limit."""
        return len(self) - self.lifts > self.limit

    def holds(self, weights: Array, tolerance: float) -> Mask:
        """Return whether the lifts span the given values that have these weights.

        Those of a checkpoint may not, if the values were split numerically for a shorter run.
        """
        inside = weights @ self.boundary
        outside = np.vecdot(weights @ self._outside, weights)
        return np.asarray(outside <= tolerance**2 * np.vecdot(inside, inside))

    def _begin(self, initial: list[Array]) -> int:
        constraints = self.system.constraints
        for lift in (*constraints.values.vectors, *map(constraints.trace, initial)):
            self.absorb(constraints.spread(lift))
        lifts = len(self)
        # Each bath has a row to itself. In any other, round-off would let the nodes that are tied
        # to it come apart, and its volume would drown the cells' own.
        for mode in constraints.modes:
            self.absorb(mode)
        if self.system.conserved is not None:
            self.basis.constant_row = lifts if self._uncut else None
            self.absorb_free(self.system.conserved)
        return lifts

    def _resume(self, stored: Stored) -> int:
        assert stored.lifts is not None
        if self.system.conserved is not None and self._uncut:
            self.basis.constant_row = stored.lifts
        for row in stored.rows:
            self.basis.adopt(row)
            self._grown()
        return stored.lifts

    def absorb(self, vector: Array) -> None:
        """Add a row for what is new in the vector, in each order block."""
        for part in by_order_block(self.system, vector):
            before = len(self)
            self.basis.absorb(part)
            if len(self) > before:
                self._grown()

    def add_correction(self, vector: Array) -> None:
        """Add KSP's correction, without Gram-Schmidt unless a row must be free of the modes.

        It solves for a residual that is orthogonal to the basis, so it is seldom near the span.
        """
        if self._uncut and self.basis.add_as_it_is(vector):
            self._grown()
        else:
            self.absorb(vector)

    def absorb_free(self, vector: Array) -> None:
        """Absorb the vector with zeros at the constrained nodes, which lifts and modes hold."""
        constraints = self.system.constraints
        self.absorb(vector - constraints.spread(vector[constraints.nodes]))

    def _grown(self) -> None:
        images = self.basis.images[: len(self.system.operators)]
        magnitudes = self._criterion.magnitudes(self.rows[-1])
        for sketch, of_block in zip(self.sketches, magnitudes.T, strict=True):
            sketch.extend(images, of_block)

    def norms(
        self, operands: Array, load_weights: Array, rest: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the norms of each order block's residual, and of the larger side, by step.

        `rest` is what the load has beyond its vectors, on the mesh.
        """
        rest = None if rest is None else rest[..., : self.system.size]
        norms = np.array([each.norms(operands, load_weights, rest) for each in self.sketches])
        return norms[:, 0], self._criterion.pooled(norms[:, 1])

    def sizes(self, solution: Solution, load_weights: Array, rest: Array | None = None) -> Sizes:
        """Return the sizes that judge a step, from the sketches."""
        norms = self.norms(solution.operands, load_weights, rest)
        return self.sizes_with(*norms, solution, load_weights)

    def sizes_with(
        self, residuals: Array, scale: Array | float, solution: Solution, load_weights: Array
    ) -> Sizes:
        """Return norms that are known with the step's round-off, which is found only on request."""
        return Sizes(
            residuals,
            scale,
            lambda: self._load_noise(load_weights) + [s.noise(solution) for s in self.sketches],
            lambda: float(np.linalg.norm(solution.delta)),
        )

    def _load_noise(self, load_weights: Array) -> Array:
        """Return the size of the load's parts in each order block.

        The basis takes them one by one. So where they cancel, as an ambient value does against the
        offset, their round-off is far above that of their sum.
        """
        return np.abs(load_weights) @ self._load_sizes

    @cached_property
    def _load_sizes(self) -> Array:
        sizes = [self._criterion.norms(vector) for vector in self.system.load_vectors]
        return np.reshape(sizes, (len(sizes), len(self.system.order_blocks)))

    def serves(self, system: System, weights: Array, initial: list[Array]) -> bool:
        """Return whether all that has been projected and sketched holds for this system too."""
        own, comm = self.system, system.comm
        if self.exhausted or self.basis.matrices != _matrices_of(system):
            return False
        same = (
            own.operators == system.operators
            and np.array_equal(own.order_blocks, system.order_blocks)
            and np.array_equal(own.load_vectors, system.load_vectors)
            and np.array_equal(own.constraints.values.vectors, system.constraints.values.vectors)
        )
        if not all(comm.allgather(same)):
            return False
        ratios = weights[weights > 0] / self.weights[weights > 0]
        spread = greatest(comm, ratios) * greatest(comm, 1 / ratios)
        traces = map(system.constraints.trace, initial)
        return spread < SIMILAR_WEIGHTS and all(map(self._lifts_span, traces))

    def _lifts_span(self, trace: Array) -> bool:
        comm, lifts = self.system.comm, self.rows[: self.lifts, self.system.constraints.nodes]
        rest = trace - total(comm, lifts @ trace) @ lifts
        return dot(comm, rest, rest) <= IN_THE_SPAN**2 * dot(comm, trace, trace)
