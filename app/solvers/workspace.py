"""What the solvers keep from one run on a mesh to the next: preconditioners and the basis."""

from app.base.arrays import Array
from app.model.model import Model
from app.runtime.memory import available_per_rank
from app.solvers.krylov import Krylov, is_symmetric
from app.solvers.reduced import ReducedBasis, Stored
from app.solvers.residual import Criterion
from app.solvers.settings import Settings

MEMORY_SHARE = 0.3  # of what is free, for the basis
# A step in n vectors costs about n³ / 100 of the time that the full method takes for one unknown.
_CUBES_PER_UNKNOWN = 100
FEWEST, MOST, MOST_IF_ASKED = 200, 400, 1000
MOST_ON_THE_MESH = 96  # for loads that do not split, where each vector costs a pass in each step


def most_vectors(model: Model, method: str) -> int:
    """The most rows worth having: beyond it memory runs short, or the full method is faster."""
    own = model.unknowns / model.comm.size + 1
    fits = MEMORY_SHARE * available_per_rank(model.comm) / (8 * own)
    pays = min(
        max(FEWEST * len(model.zones), (_CUBES_PER_UNKNOWN * model.unknowns) ** (1 / 3)), MOST
    )
    pays += len(model.load.vectors)  # each may need a vector of its own
    limits = {"auto": MOST_ON_THE_MESH if model.load.rest else pays, "subspace": MOST_IF_ASKED}
    return int(min(fits, limits.get(method, 0)))


class Workspace:
    def __init__(self) -> None:
        self._krylov: Krylov | None = None
        self._reduced: ReducedBasis | None = None
        self._kind: object = None

    def krylov(self, model: Model, settings: Settings, convective: bool) -> Krylov:
        wide = any(operator.matrix.traits.wide for operator in model.operators)
        kind = is_symmetric(model), wide, convective, dict(settings.petsc)
        if self._krylov is None or kind != self._kind:
            self._krylov, self._kind = Krylov(model, settings.petsc, convective), kind
        return self._krylov

    def basis(
        self,
        model: Model,
        settings: Settings,
        weights: Array,
        initial: Array,
        stored: Stored | None,
    ) -> ReducedBasis:
        """The last run's, if it serves. Else a new one, which starts from the last one's rows."""
        old = self._reduced
        if stored or not (old is not None and old.serves(model, weights, initial)):
            limit = most_vectors(model, settings.method)
            new = ReducedBasis(Criterion(model, settings, weights), limit, stored or initial)
            if old is not None and not stored and len(old) < limit / 2:
                for row in old.rows[old.lifts :]:
                    new.absorb_free(row)
            self._reduced = new
        assert self._reduced is not None
        if not stored:
            self._reduced.absorb_free(initial)
        return self._reduced

    def forget_basis(self) -> None:
        self._reduced = None
