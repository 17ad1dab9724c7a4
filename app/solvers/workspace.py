"""What the solvers keep from one run on a mesh to the next: preconditioners and the basis."""

from app.base.arrays import Array
from app.runtime.memory import available_per_rank
from app.runtime.monitor import Monitor
from app.solvers.krylov import WIGGLES, Krylov, MultigridFactory
from app.solvers.reduced import ReducedBasis, Stored
from app.solvers.residual import Criterion, Settings
from app.system.system import System

MEMORY_SHARE = 0.3  # of what is free, for the basis
# A step in n vectors costs about n³ / 100 of the time that the full method takes for one unknown.
_CUBES_PER_UNKNOWN = 100
FEWEST, MOST, MOST_IF_ASKED = 200, 400, 1000


def most_vectors(system: System, method: str) -> int:
    """Return the most rows worth having, before memory runs short or the full method is faster."""
    own = system.unknowns / system.comm.size + 1
    fits = MEMORY_SHARE * available_per_rank(system.comm) / (8 * own)
    break_even = (_CUBES_PER_UNKNOWN * system.unknowns) ** (1 / 3)
    pays = min(max(FEWEST * len(system.order_blocks), break_even), MOST)
    pays += len(system.load.vectors)  # each may need a vector of its own
    limits = {"auto": pays, "subspace": MOST_IF_ASKED}
    return int(min(fits, limits.get(method, 0)))


class CrowdedOutError(Exception):
    """Earlier runs have filled the basis. Starting again on an empty one beats the full method."""


class Workspace:
    """A workspace hands each run the last one's KSP and basis, as far as they serve."""

    def __init__(self, monitor: Monitor, multigrid: MultigridFactory | None = None) -> None:
        self.monitor, self._multigrid = monitor, multigrid
        self.would_start_again = False  # the caller catches CrowdedOutError
        self._krylov: Krylov | None = None
        self._reduced: ReducedBasis | None = None
        self._kind: object = None

    @property
    def vectors(self) -> int:
        """The basis has so many vectors."""
        return 0 if self._reduced is None else len(self._reduced)

    def krylov(self, system: System, settings: Settings) -> Krylov:
        """Return the last run's linear solver, or a new one for another kind of system."""
        wide = any(operator.matrix.traits.wide for operator in system.operators)
        kind = system.symmetric, wide, system.peclet > WIGGLES, dict(settings.petsc)
        if self._krylov is None or kind != self._kind:
            self._krylov = Krylov(system, settings.petsc, self.monitor, self._multigrid)
            self._kind = kind
        return self._krylov

    def basis(
        self,
        criterion: Criterion,
        initial: list[Array],
        stored: Stored | None,
    ) -> ReducedBasis:
        """Return the last run's basis if it serves, or a new one that starts from its rows."""
        system, old = criterion.system, self._reduced
        if old is not None and not stored and old.serves(system, criterion.weights, initial):
            reduced = old
        else:
            limit = most_vectors(system, criterion.settings.method)
            reduced = ReducedBasis(criterion, limit, stored or initial)
            if old is not None and not stored and len(old) < limit / 2:
                for row in old.rows[old.lifts :]:
                    reduced.absorb_free(row)
        self._reduced = reduced
        for row in () if stored else initial:
            reduced.absorb_free(row)
        return reduced

    def forget_basis(self) -> None:
        """Drop the basis, so that its memory is freed and the next run starts an empty one."""
        self._reduced = None
