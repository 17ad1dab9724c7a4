"""The inflow through each reported boundary, taken from the equation itself.

Where a condition gives the inflow, it is that boundary's terms. Where values are given, it is what
the equation lacks at those nodes: its residual, tested with a function z that is 1 there, and 0
on the other such parts.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from app.base.arrays import Array
from app.base.instant import Instant
from app.model.assembly import Assembler
from app.model.constraints import Constraints
from app.model.couplings import Coupling
from app.model.data import Data
from app.model.functional import Functional, stack
from app.model.matrix import Matrix
from app.model.operators import LinearTerms
from app.runtime.parallel import total
from meshes.domain import Group

type Extension = Callable[[Array], Array]
"""Carries values at the constrained nodes smoothly into the domain."""


class Inflows:
    """After the boundaries come two more values: what the balance lacks, and the whole load.

    At first z is zero at all other nodes. That costs nothing, but the inflow then carries the
    solver's own residual, which a very long run or a very high contrast adds up. With an
    `extension` z is smooth, and that error is of second order.
    """

    def __init__(
        self,
        assembler: Assembler,
        constraints: Constraints,
        linear: LinearTerms,
        load: Data,
        boundaries: Sequence[Group],
        extension: Extension | None = None,
    ) -> None:
        self._parts = assembler, constraints, linear, load, boundaries
        self._assembler, self._load, self._boundaries = assembler, load, boundaries
        self._size, comm = assembler.unknowns.size, assembler.comm
        self._linear, self._constraints = linear, constraints
        tests = (self._test_function(group.marks, extension) for group in boundaries)
        self._tests = stack(tests, self._size)
        self._untested = self._free() if extension is None else np.zeros(self._size)
        self.rows = [
            Functional(comm, stack(self._rows(operator.matrix), self._size))
            for operator in linear.operators
        ]
        self._of_vectors = total(comm, self._of_load(load.vectors))

    def extended(self, extension: Extension) -> "Inflows":
        return Inflows(*self._parts, extension)

    def _free(self) -> Array:
        free = np.ones(self._size)
        free[self._constraints.nodes] = 0
        return free

    def _test_function(self, marks: frozenset[int], extension: Extension | None) -> Array:
        held = self._constraints.marks
        shares = self._constraints.shares(marks)
        if extension is None or not marks & held:
            return shares
        return shares + self._free() if held <= marks else extension(shares)

    def _rows(self, matrix: Matrix) -> Iterator[Array]:
        for row, group in enumerate(self._boundaries):
            z = self._tests[[row]].toarray()[0]
            yield self._tested(matrix, z) - self._leaving(matrix, group.marks)
        yield self._tested(matrix, self._untested)
        yield np.zeros(self._size)

    def _tested(self, matrix: Matrix, z: Array) -> Array:
        """Aᵀ z. Where Aᵀ 1 is zero, that is known better than round-off can compute it."""
        mostly_one = self._assembler.comm.allreduce(float((z - 0.5).sum())) > 0
        if matrix.traits.conservative and mostly_one:
            return -matrix.transposed_times(1 - z)
        return matrix.transposed_times(z)

    def _leaving(self, matrix: Matrix, marks: frozenset[int]) -> Array:
        entry = next(e for operator, e in self._linear.entries.items() if operator.matrix is matrix)
        part = {place: c for place, c in entry.coefficient.items() if place.boundary in marks}
        if part and isinstance(entry.operator, Coupling):
            return entry.operator.leaving(self._assembler, part)
        return self._assembler.load(part)

    def _of_load(self, vectors: Array) -> Array:
        """This rank's share, for rows that have a load's tail."""
        body, entering = vectors[:, : self._size], vectors[:, self._size :]
        inflows = entering - (self._tests @ body.T).T
        return np.column_stack([inflows, -body @ self._untested, body.sum(axis=1)])

    def of_loads(self, instant: Instant, nonlinear_load: Array | None) -> Array:
        """The right side's part. `rows`, applied to a step's operands, give the rest."""
        inflows = self._load.weights(instant) @ self._of_vectors
        unsplit = [self._load.remainder(instant)] if self._load.rest else []
        if nonlinear_load is not None:
            unsplit.append(nonlinear_load)
        if unsplit:
            inflows += total(self._assembler.comm, self._of_load(np.array(unsplit)).sum(axis=0))
        return inflows
