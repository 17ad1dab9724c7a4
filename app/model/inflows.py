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
from app.model.functional import Functional
from app.model.matrix import Matrix
from app.model.operators import LinearTerms
from app.model.sparse_rows import stack
from app.model.terms import Entry
from app.runtime.parallel import total
from forms.weak import MASS
from meshes.domain import Group

PENALTY = 100  # times the rest of a row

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
            return shares + self._penalised(marks)
        return shares + self._free() if held <= marks else extension(shares)

    def _penalised(self, marks: frozenset[int]) -> Array | float:
        """A transfer that outweighs all else in a node's equation holds that node as a value does.
        h (ambient − u) is then mostly the solver's error, which testing with z takes out again."""
        if not any(map(_is_transfer, self._linear.entries.values())):
            return 0.0
        operators = zip(self._linear.typical.sum(axis=0), self._linear.operators, strict=True)
        own, every, others = np.zeros((3, self._size))
        for size, (matrix, _) in operators:
            if _is_transfer(self._entry(matrix)):
                own += size * self._leaving(matrix, marks)
                every += size * matrix.transposed_times(np.ones(self._size))
            else:
                others += size * np.abs(matrix.diagonal)
        held = (every > PENALTY * others) & (self._free() > 0)
        return np.asarray(np.divide(own, every, out=np.zeros(self._size), where=held))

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

    def _entry(self, matrix: Matrix) -> Entry:
        return next(e for operator, e in self._linear.entries.items() if operator.matrix is matrix)

    def _leaving(self, matrix: Matrix, marks: frozenset[int]) -> Array:
        entry = self._entry(matrix)
        part = {place: c for place, c in entry.coefficient.items() if place.boundary in marks}
        if part and isinstance(entry.operator, Coupling):
            return entry.operator.leaving(self._assembler, part)
        return self._assembler.load(part)

    def _of_load(self, vectors: Array) -> Array:
        """This rank's share, for rows that have a load's tail."""
        body, entering = vectors[:, : self._size], vectors[:, self._size :]
        inflows = entering - (self._tests @ body.T).T
        return np.column_stack([inflows, -body @ self._untested, body.sum(axis=1)])

    def of_loads(self, weights: Array, last: Instant, nonlinear_load: Array | None) -> Array:
        """The right side's part. `rows`, applied to a step's operands, give the rest.

        The load's weights have a row for each step. Only the last may have a load on the mesh.
        """
        load, inflows = self._load, weights @ self._of_vectors
        unsplit = [] if load.splits_at(last) else [load.remainder(last)]
        if nonlinear_load is not None:
            unsplit.append(nonlinear_load)
        if unsplit:
            own = self._of_load(np.array(unsplit)).sum(axis=0)
            inflows[-1] += total(self._assembler.comm, own)
        return inflows


def _is_transfer(entry: Entry) -> bool:
    return entry.operator == MASS and any(place.boundary is not None for place in entry.coefficient)
