"""How far a system magnifies round-off, how that is avoided, and what is left of it.

A row of a stiffness matrix adds up to 0 only to round-off. That acts as a reaction of ε times the
rate of diffusion across a cell, and shows wherever the solution changes far more slowly than that.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from app.base.arrays import Array
from app.base.errors import SolveError
from app.runtime.parallel import dot, greatest
from app.solvers.krylov import Krylov
from app.solvers.residual import EPSILON, FAINT
from app.system.matrix import Combination, Operator, times
from app.system.system import System

ROUGHLY = 1e-2  # the KSP reduction for what is only an estimate
CRIPPLING = 0.01  # from this share of u on, a factorisation may have lost its slowest modes
MIXABLE = 1e10  # a basis mixes all nodes, and beyond this contrast leaves the slow ones only noise
NAMED = "Round-off stops the run"


class RoundOff:
    """`share` is about the most of u that round-off can move. It is 0 if that is negligible.

    It comes from one implicit step as long as the run, without the terms that could make u grow.
    `in_entries` is the part of it that lies in the matrices' entries, and that no product avoids.
    A contrast that does no harm on the mesh may still be one that `spoils_a_basis`.
    """

    def __init__(
        self,
        system: System,
        krylov: Krylov,
        kappa: float,
        rate: float,
        tolerance: float,
        start: Array,
    ) -> None:
        """`rate` is that of the fastest mode, and `tolerance` what the solver may leave."""
        self.system, self.krylov, self.share = system, krylov, 0.0
        self.in_entries, self.spoils_a_basis = 0.0, False
        usual = system.at_usual_size(kappa)
        self._step = [pair for pair in usual if _is_steady(pair[1], system)]
        bound = EPSILON * rate * system.end**system.leading_order
        self.may_show = bound > tolerance and not system.fields  # whose units would be mixed
        if not self.may_show:
            return
        moving = [(factor, part) for factor, part in self._step if not part.inertial]
        sizes = [np.abs(factor * part.matrix.diagonal) for factor, part in moving]
        response = self._solved(sum(sizes, np.zeros(system.size)))
        self.share = bound if response is None else EPSILON * greatest(system.comm, abs(response))
        if self.share > tolerance:
            for _, part in moving:
                part.matrix.multiply_differences()
            slow = [start] if response is None else [start, response / (self.share / EPSILON)]
            self.in_entries = max(map(self._cancelled, slow))
        else:
            self.spoils_a_basis = self._contrast(moving) > MIXABLE

    def _contrast(self, moving: Combination) -> float:
        """Return the greatest stiffness of a node over the least."""
        stiff = (f * part.matrix.diagonal for f, part in moving if part.matrix.traits.derivatives)
        sizes, comm = np.abs(sum(stiff, np.zeros(self.system.size))), self.system.comm
        return greatest(comm, sizes) * greatest(comm, 1 / sizes[sizes > 0].clip(FAINT))

    def _cancelled(self, u: Array) -> float:
        """Return the share of u's energy that is round-off, as it is along very thin cells."""
        sizes = sum(factor * part.matrix.energy_in_size(u) for factor, part in self._step)
        energy = abs(dot(self.system.comm, u, times(self._step, u)))
        return float(EPSILON * sizes / max(energy, EPSILON * sizes)) if sizes else 0.0

    def _solved(self, rhs: Array) -> Array | None:
        with suppress(SolveError):
            return self.krylov.solve(self._step, rhs, ROUGHLY)
        return None

    def error_from(self, residual: Array) -> Array | None:
        """Return the error that this residual leaves if it lasts, or None if that cannot be found.

        KSP has the shape of a slow mode even where it has lost the size. The products have that.
        """
        if (shape := self._solved(residual)) is None:
            return None
        comm = self.system.comm
        if not (energy := dot(comm, shape, times(self._step, shape))):
            return shape
        return shape * max(abs(dot(comm, shape, residual) / energy), 1)

    @property
    def cause(self) -> str:
        """This says why round-off shows, and what may be done about it."""
        return (
            f"across some cells u evens out about {self.share / EPSILON:.0e} times as fast as it "
            "changes in the whole, and a number has 16 digits. Try fewer cells across the fastest "
            "material or the thinnest side, or make that slower."
        )

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name round-off in a failure that it may have caused. The failure keeps its type."""
        try:
            yield
        except SolveError as error:
            if self.share > CRIPPLING and NAMED not in str(error):
                error.args = (f"{NAMED}: {self.cause}{self._other_cause(error)}",)
            raise

    def _other_cause(self, error: SolveError) -> str:
        """Return the failure's own message, unless nothing but round-off can have caused it."""
        system = self.system
        moves = all(part.inertial or part.matrix.traits.conservative for part in system.operators)
        return "" if moves and system.is_linear else f" Or else: {error}"


def _is_steady(part: Operator, system: System) -> bool:
    """Return False for a source's Jacobian, which changes much and may have either sign."""
    return part in system.operators or bool(part.matrix.traits.derivatives)
