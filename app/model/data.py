"""Vectors that depend on time, kept as Σ gᵢ(t) vᵢ wherever they split."""

from collections.abc import Callable, Hashable

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.base.errors import StepError
from app.base.instant import Instant
from app.formulas.calculus import Course


class Data:
    """Both parts remember their last instant, since a step asks for it more than once."""

    def __init__(self, comm: MPI.Comm, name: str, size: int) -> None:
        self.comm, self.name, self.vectors = comm, name, np.zeros((0, size))
        self.courses: dict[Hashable, Course] = {}
        self.rest: list[Callable[[Instant], Array]] = []
        self._weights: tuple[Instant, Array] | None = None
        self._remainder: tuple[Instant, Array] | None = None

    def add(self, key: Hashable, course: Course, vector: Array) -> None:
        """Terms with one key have the same course in time, and share a vector."""
        if key in self.courses:
            self.vectors[list(self.courses).index(key)] += vector
        else:
            self.courses[key], self.vectors = course, np.vstack([self.vectors, vector])

    def weights(self, instant: Instant) -> Array:
        if self._weights is None or self._weights[0] != instant:
            weights = np.array([course(instant) for course in self.courses.values()])
            self._require_finite(weights.sum(), instant)
            self._weights = instant, weights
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
            return self.weights(instant) @ self.vectors
        rest = self.remainder(instant)
        return rest + self.weights(instant) @ self.vectors if self.courses else rest
