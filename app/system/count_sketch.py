"""Long vectors as short ones of nearly the same lengths and angles.

The entries get random signs, and are summed by their index modulo each of three primes. Every
entry's square still counts in full, two entries meet in at most one fold, and the cross terms
cancel to about 2 %.
"""

import math
from itertools import count, islice

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.runtime.parallel import total
from meshes.domain import count_before

FOLDS = 3
SHORTEST = 500  # of a fold. With L entries in all, a norm is off by about 1 / √(2 L).


def _fold_lengths(unknowns: int) -> list[int]:
    """Return the first primes of which no two have a product below the number of unknowns."""
    odd = count(max(SHORTEST, math.isqrt(unknowns) + 1) | 1, 2)
    primes = (n for n in odd if all(n % factor for factor in range(3, math.isqrt(n) + 1, 2)))
    lengths = list(islice(primes, FOLDS))
    return lengths if unknowns > sum(lengths) else [max(unknowns, 1)]


class CountSketch:
    """A count sketch maps v to a short S W v, with ‖S W v‖ ≈ ‖W v‖ for the diagonal weights W."""

    def __init__(self, comm: MPI.Comm, weights: Array) -> None:
        self.comm, self._first = comm, count_before(comm, len(weights))
        self.lengths = _fold_lengths(comm.allreduce(len(weights)))
        signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], len(weights))
        self._weights = signs * weights / math.sqrt(len(self.lengths))

    def __call__(self, vector: Array) -> Array:
        """Return the folds of a distributed vector, one after another, on every rank."""
        signed, folds = self._weights * vector, []
        for length in self.lengths:
            whole, rest = divmod(len(signed), length)
            fold = np.ones(whole) @ signed[: whole * length].reshape(whole, length)
            fold[:rest] += signed[whole * length :]
            folds.append(np.roll(fold, self._first) if self._first else fold)
        return total(self.comm, np.concatenate(folds))
