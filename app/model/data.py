"""Vectors that depend on time, kept as Σ gᵢ(t) vᵢ wherever they split."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.base.errors import StepError
from app.base.instant import Course, Instant
from app.formulas.evaluate import at_instant
from app.formulas.symbols import Expr
from app.model.coefficients import with_values

type Unsplit = Callable[[Instant], Array]


class Separable(NamedTuple):
    course: Course
    vector: Array


def merged(parts: Iterable[tuple[Expr, Array]], varied: Mapping[Expr, Expr]) -> list[Separable]:
    """Vectors whose courses are the same formula are added up."""
    vectors: dict[Expr, Array] = {}
    for course, vector in parts:
        vectors[course] = vectors[course] + vector if course in vectors else vector
    return [Separable(at_instant(with_values(g, varied)), v) for g, v in vectors.items()]


class Data:
    """Both parts remember their last instant, since a step asks for it more than once."""

    def __init__(
        self, comm: MPI.Comm, name: str, size: int, parts: list[Separable], rest: list[Unsplit]
    ) -> None:
        self.comm, self.name, self.rest = comm, name, rest
        self.courses = [part.course for part in parts]
        self.vectors = np.reshape([part.vector for part in parts], (len(parts), size))
        self._weights: tuple[Instant, Array] | None = None
        self._remainder: tuple[Instant, Array] | None = None

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.comm.allreduce(self.vectors.sum())))

    def weights(self, instant: Instant) -> Array:
        if self._weights is None or self._weights[0] != instant:
            weights = [course(instant) for course in self.courses]
            self._require_finite(sum(weights), instant)
            self._weights = instant, np.array(weights)
        return self._weights[1]

    def remainder(self, instant: Instant) -> Array:
        """The terms that do not split, if there are any."""
        if self._remainder is None or self._remainder[0] != instant:
            first, *others = (term(instant) for term in self.rest)
            vector = sum(others, first)
            self._require_finite(self.comm.allreduce(vector.sum()), instant)
            self._remainder = instant, vector
        return self._remainder[1]

    def _require_finite(self, total: float, instant: Instant) -> None:
        if not abs(total) < np.inf:
            raise StepError(f"{self.name} is NaN or infinite at t = {instant.time:.6g}.")

    def at(self, instant: Instant) -> Array:
        if not self.rest:
            return np.asarray(self.weights(instant) @ self.vectors)
        rest = self.remainder(instant)
        return np.asarray(rest + self.weights(instant) @ self.vectors if self.courses else rest)
