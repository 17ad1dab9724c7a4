"""Long vectors as short ones of nearly the same lengths and angles.

The entries get random signs, and are summed by their index modulo each of three primes. Every
entry's square still counts in full, two entries meet in at most one fold, and the cross terms
cancel to about 1 %.
"""

import math

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.runtime.parallel import total
from meshes.domain import count_before

PRIMES = (2039, 2053, 2063)


class Folding:
    def __init__(self, comm: MPI.Comm, weights: Array) -> None:
        self.comm, self._first = comm, count_before(comm, len(weights))
        unknowns = comm.allreduce(len(weights))
        self.lengths = PRIMES if unknowns > sum(PRIMES) else (max(unknowns, 1),)
        signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], len(weights))
        self._weights = signs * weights / math.sqrt(len(self.lengths))

    def __call__(self, vector: Array) -> Array:
        signed, folds = self._weights * vector, []
        for length in self.lengths:
            whole, rest = divmod(len(signed), length)
            fold = np.ones(whole) @ signed[: whole * length].reshape(whole, length)
            fold[:rest] += signed[whole * length :]
            folds.append(np.roll(fold, self._first) if self._first else fold)
        return total(self.comm, np.concatenate(folds))
