"""Vectors that depend on time, kept as Σ gᵢ(t) vᵢ wherever they split."""

from itertools import takewhile
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array, leading
from app.base.errors import StepError
from app.base.instant import Instant, TimeFactor, tabulated
from app.system.low_rank import Fit, Unsplit, low_rank

REMEMBERED = 1024  # instants: several blocks of steps, of passes that run side by side


class Separable(NamedTuple):
    """A separable term is g(t) · v."""

    time_factor: TimeFactor
    vector: Array


class Splitting(NamedTuple):
    """A splitting asks for unsplit data to be split numerically, over a run of this length."""

    end: float
    tolerance: float


def _all_fitted(
    comm: MPI.Comm, terms: list[Unsplit], splitting: Splitting
) -> list[tuple[Unsplit, Fit, Array]]:
    """Fit all terms or none: one that is assembled in every step needs the mesh anyway."""
    fitted = []
    for term in terms:
        if (found := low_rank(comm, term, *splitting)) is None:
            return []
        fitted.append((term, *found))
    return fitted if any(len(rows) for *_, rows in fitted) else []


class _Moment(NamedTuple):
    weights: Array
    unsplit: list[Unsplit]  # the terms that the vectors do not hold at this instant


class Data:
    """The data are Σ gᵢ(t) vᵢ, `weights` times `vectors`, and at times also a `remainder`."""

    def __init__(
        self,
        comm: MPI.Comm,
        name: str,
        size: int,
        parts: list[Separable],
        rest: list[Unsplit],
        splitting: Splitting | None = None,
    ) -> None:
        self.comm, self.name, self.time_factors = comm, name, [part.time_factor for part in parts]
        fitted = _all_fitted(comm, rest, splitting) if splitting else []
        self._fitted = [(term, fit) for term, fit, _ in fitted]
        self.rest = [] if fitted else rest
        """The terms that are never split."""
        vectors = [part.vector for part in parts] + [row for *_, rows in fitted for row in rows]
        self.vectors = np.reshape(vectors, (len(vectors), size))
        self.fitted_rank = len(vectors) - len(parts)
        self._known: dict[Instant, _Moment] = {}
        self._older: dict[Instant, _Moment] = {}
        self._remainder: tuple[Instant, Array] | None = None

    @property
    def finite(self) -> bool:
        """The vectors are finite if no rank has a NaN or an infinity. All ranks must ask."""
        return bool(np.isfinite(self.comm.allreduce(self.vectors.sum())))

    def table(self, instants: Instant) -> Array:
        """Return the weights at many instants, up to the first where they miss some of the data."""
        table = tabulated(self.time_factors, instants)
        if not (len(self.vectors) or self.rest):
            return np.asarray(table)
        count = 0 if self.rest else leading(np.isfinite(table.sum(axis=1)))
        if not self._fitted:
            return np.asarray(table[:count])
        each = instants.each()[:count]
        self._remember([instant for instant in each if not self._recall(instant)])
        moments = takewhile(lambda moment: not moment.unsplit, map(self._moment, each))
        return np.reshape([moment.weights for moment in moments], (-1, len(self.vectors)))

    def _recall(self, instant: Instant) -> _Moment | None:
        return self._known.get(instant) or self._older.get(instant)

    def _remember(self, instants: list[Instant]) -> None:
        if len(self._known) > REMEMBERED:
            self._older, self._known = self._known, {}
        fits = [fit(instants) for _, fit in self._fitted] if instants else []
        for place, instant in enumerate(instants):
            own = [time_factor(instant) for time_factor in self.time_factors]
            self._require_finite(sum(own), instant)
            weights = np.concatenate([own, *(shares[place] for shares, _ in fits)])
            pairs = zip(self._fitted, fits, strict=True)
            misfits = [term for (term, _), (_, holds) in pairs if not holds[place]]
            self._known[instant] = _Moment(weights, self.rest + misfits)

    def _moment(self, instant: Instant) -> _Moment:
        if moment := self._recall(instant):
            return moment
        self._remember([instant])
        return self._known[instant]

    def weights(self, instant: Instant) -> Array:
        """Return the gᵢ(t) of the vectors. Raise StepError if one is not finite."""
        return self._moment(instant).weights

    def splits_at(self, instant: Instant) -> bool:
        """Return whether Σ gᵢ(t) vᵢ is all of the data at this instant."""
        return not self._moment(instant).unsplit

    def remainder(self, instant: Instant) -> Array:
        """Return the data less Σ gᵢ(t) vᵢ, at an instant at which they do not split."""
        if self._remainder is None or self._remainder[0] != instant:
            first, *others = (term(instant) for term in self._moment(instant).unsplit)
            vector = sum(others, first)
            self._require_finite(self.comm.allreduce(vector.sum()), instant)
            self._remainder = instant, vector
        return self._remainder[1]

    def _require_finite(self, total: float, instant: Instant) -> None:
        if not abs(total) < np.inf:
            raise StepError(f"{self.name} is NaN or infinite at t = {instant.time:.6g}.")

    def at(self, instant: Instant) -> Array:
        """Return the whole vector: Σ gᵢ(t) vᵢ and any remainder."""
        split: Array = self.weights(instant) @ self.vectors
        return split if self.splits_at(instant) else split + self.remainder(instant)
