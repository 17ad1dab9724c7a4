"""Inflows and amounts, taken from the equation itself, and whether they add up to the body's gain.

Where a condition gives the inflow, it is that boundary's terms. Where values are given, it is what
the equation lacks at those nodes: its residual, tested with a function z that is 1 there, and 0
on the other such parts.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import SolveError
from app.fem.model import Model
from app.outputs.linear import stacked
from app.problem.terms import BathTransfer, Term
from app.runtime.parallel import total
from app.solvers.krylov import FINEST, Krylov
from app.solvers.step_solver import StepSolver
from app.stepping.history import LawState
from app.stepping.radau.laws import StageLaw
from app.system.matrix import Functional, Matrix, times
from forms.operators import MASS, Form

type Extension = Callable[[Array], Array]
"""Carries values at the constrained nodes smoothly into the domain."""
type Loads = Sequence[tuple[Array, Array | None]]
"""The arguments of `Inflows.of_loads`, for successive instants."""

PENALTY = 100  # a transfer that is so many times the rest of a row holds its node like a value
DOUBTFUL = 100  # solver tolerances of the amounts: if the balance lacks more, z is made smooth
FAILED = 1e-4  # of the amounts: what the balance may lack without a warning
NEARLY_EXACT = 100 * FINEST  # the KSP reduction for a smooth z
# A row has the boundaries' inflows, then what the balance lacks, and last the whole load.
_LACKING = -2


class Inflows:
    """The inflows are linear in a step's operands and in its load, with a value for each boundary.

    Without an `extension` z is zero at all other nodes. That costs nothing, but the inflow then
    carries the solver's own residual, which a very long run or a very high contrast adds up. With
    one z is smooth, and that error is of second order.
    """

    def __init__(self, model: Model, krylov: Krylov, extension: Extension | None = None) -> None:
        self._assembler, self._load, self._krylov = model.assembler, model.system.load, krylov
        self._operators, self._constraints = model.operators, model.boundary_values
        self._boundaries, self._size = model.regions.inlets, model.system.size
        self._free = np.ones(self._size)
        self._free[self._constraints.nodes] = 0
        tests = (self._test_function(group.marks, extension) for group in self._boundaries)
        self._tests = Functional(model.system.comm, stacked(tests, self._size))
        self._untested = self._free if extension is None else np.zeros(self._size)
        self.rows = [
            Functional(model.system.comm, stacked(self._rows(operator.matrix, term), self._size))
            for operator, term in model.operators.linear.items()
        ]
        self._of_vectors = total(model.system.comm, self._of_load(self._load.vectors))

    def _test_function(self, marks: frozenset[int], extension: Extension | None) -> Array:
        held = self._constraints.marks
        z = self._constraints.shares(marks)
        if extension and marks & held:
            z = z + self._free if held <= marks else extension(z)
        return z + self._at_huge_transfers(marks, z)

    def _at_huge_transfers(self, marks: frozenset[int], z: Array) -> Array | float:
        """Return the change in z at the nodes that a huge transfer holds, as a value would.

        h (ambient − u) is mostly the solver's error there. Testing with z takes that out again, if
        z is the projection of 1 on these marks, and 0 on the others, with the weight h.
        """
        linear, sizes = self._operators.linear, self._operators.typical.sum(axis=0)
        if not any(map(_is_transfer, linear.values())):
            return 0.0
        transfers = []
        own, excess = np.zeros((2, self._size))
        for size, (operator, term) in zip(sizes, linear.items(), strict=False):
            if _is_transfer(term):
                transfers.append((size, operator))
                own += size * self._leaving(term, marks)
                excess += size * operator.matrix.diagonal
            else:
                excess -= PENALTY * size * np.abs(operator.matrix.diagonal)
        others = np.flatnonzero((excess <= 0) | (self._free == 0))
        return self._krylov.invert_mass(transfers, own - times(transfers, z), fixed=others)

    def _rows(self, matrix: Matrix, term: Term) -> Iterator[Array]:
        for row, group in enumerate(self._boundaries):
            yield self._tested(matrix, self._tests.row(row)) - self._leaving(term, group.marks)
        yield self._tested(matrix, self._untested)
        yield np.zeros(self._size)

    def _tested(self, matrix: Matrix, z: Array) -> Array:
        """Return Aᵀ z, as −Aᵀ (1 − z) if Aᵀ 1 = 0 and that has less round-off."""
        mostly_one = self._assembler.comm.allreduce(float((z - 0.5).sum())) > 0
        if matrix.traits.conservative and mostly_one:
            return -matrix.transposed_times(1 - z)
        return matrix.transposed_times(z)

    def _leaving(self, term: Term, marks: frozenset[int]) -> Array:
        part = {place: c for place, c in term.coefficient.items() if place.boundary in marks}
        if isinstance(term.operator, BathTransfer):  # h (u − c)
            wet, bath = self._assembler.sums_by_rule(part), term.operator.bath
            area = self._assembler.comm.allreduce(wet.sum())
            return np.asarray(wet - area * self._assembler.unknowns.of_bath(bath))
        return self._assembler.sums_by_rule(part if isinstance(term.operator, Form) else {})

    def _of_load(self, vectors: Array) -> Array:
        """Return this rank's share of a row for each load vector, which has its tail."""
        body, entering = vectors[:, : self._size], vectors[:, self._size :]
        inflows = entering - (self._tests.rows @ body.T).T
        return np.column_stack([inflows, -body @ self._untested, body.sum(axis=1)])

    def of_loads(self, weights: Array, on_mesh: Array | None) -> Array:
        """Return the right side's part. `rows`, applied to a step's operands, give the rest.

        The load's weights have a row for each instant, and so has any further load on the mesh.
        """
        inflows: Array = weights @ self._of_vectors
        if on_mesh is not None:
            inflows += total(self._assembler.comm, self._of_load(on_mesh))
        return inflows


def _is_transfer(term: Term) -> bool:
    return term.operator == MASS and any(place.boundary is not None for place in term.coefficient)


class Balance:
    """Amounts solve L amount = inflow, for the greatest law L, and so the balance closes."""

    _law_state: LawState | StageLaw

    def __init__(self, model: Model, solver: StepSolver) -> None:
        self.model, self.solver, self.law = model, solver, model.greatest_law
        self.plain = self.inflows = Inflows(model, solver.krylov)
        self._smooth = False
        self._amounts, self._inflow = np.zeros((2, len(model.regions.inlets) + 2))
        self._greatest = 0.0

    def _residuals(self, operands: Array, loads: Loads, lengths: Array) -> Array:
        """Return the inflows where the equation was posed, at instants so far apart."""
        inflows = self._tested(operands, loads)
        if not self._smooth and self.model.boundary_values.marks and self._lacks(lengths, inflows):
            self._smooth_the_tests()
            return self._tested(operands, loads)
        return inflows

    def _tested(self, operands: Array, loads: Loads) -> Array:
        inflows = np.concatenate([self.inflows.of_loads(*load) for load in loads])
        for place, rows in enumerate(self.inflows.rows):
            inflows += self.solver.method.apply(rows, operands[:, place])
        return inflows

    def _reached(self, inflows: Array, amounts: Array) -> tuple[Array, Array]:
        """Note the latest amounts. Return both with the boundaries' columns alone."""
        self._amounts = amounts[-1]
        self._greatest = max(self._greatest, float(_passing(amounts).max()))
        return inflows[:, :_LACKING], amounts[:, :_LACKING]

    def _lacks(self, lengths: Array, inflows: Array) -> bool:
        """Tell whether the solver's residual is about to show in the amounts."""
        spans = 1 / self.law.typical_rate(lengths)
        lacking = abs(self._amounts[_LACKING]) + np.abs(np.cumsum(spans * inflows[:, _LACKING]))
        passing = np.cumsum(spans * _passing(inflows))
        allowed = DOUBTFUL * self.solver.settings.tolerance * (self._greatest + passing)
        return bool((lacking > allowed).any())

    def _smooth_the_tests(self) -> None:
        self._smooth = True
        with suppress(SolveError):  # then the plain tests stay, and the warning tells
            self.inflows = Inflows(self.model, self.solver.krylov, self._harmonic_extension)

    def _harmonic_extension(self, values: Array) -> Array:
        contacts = [part for part in self.solver.steady_operators if part[1].matrix.traits.wide]
        stiffness = self.model.start.stiffness + contacts
        return values - self.solver.krylov.solve(stiffness, times(stiffness, values), NEARLY_EXACT)

    def warning(self, peak: float) -> str | None:
        """Return a warning if the balance fails, on all ranks. `peak` is the greatest ‖u‖."""
        model = self.model
        content = peak * model.capacity / model.measures.size**0.5
        lacking, noise = abs(self._amounts[_LACKING]), DOUBTFUL * self.solver.settings.tolerance
        fails = lacking > FAILED * self._greatest + noise * content
        if model.regions.case.time.is_steady or not fails:
            return None
        return (
            f"The balance fails: {lacking:.3g} is unaccounted for, beside amounts of up to "
            f"{self._greatest:.3g}, so inflows and amounts may be off by as much. Round-off does "
            "this under extreme contrasts and times. Try a lower solver.tolerance."
        )

    def snapshot(self) -> Record:
        """Return the state, for a checkpoint."""
        return {
            "amounts": self._amounts,
            "inflow": self._inflow,
            "derivative": self._law_state.snapshot(),
            "greatest": self._greatest,
            "smooth": self._smooth,
        }

    def restore(self, record: Record) -> None:
        """Take up the state of a snapshot."""
        self._amounts, self._inflow = record["amounts"], record["inflow"]
        self._law_state.restore(record["derivative"])
        self._greatest = record["greatest"]
        if record["smooth"]:
            self._smooth_the_tests()


def _passing(rows: Array) -> Array:
    """Return the greatest of what passes a boundary or comes with the load, in each row."""
    sizes = np.abs(rows)
    sizes[:, _LACKING] = 0
    return np.asarray(sizes.max(axis=1))
