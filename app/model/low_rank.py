"""Data that are no sum Σ g(t)·φ(x) as written, but are one to the solver's tolerance.

A source that moves smoothly is a combination of a few dozen of its own snapshots. They are chosen
from many candidate times by a pivoted QR factorisation of cheap samples. In every step the samples
are fitted again. They hold the formula's value at every node, so a pulse, however brief, shows as
a misfit, and that step then assembles its data as they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array, Mask
from app.base.instant import Instant
from app.model.folding import Folding

EVEN_TIMES, EARLY_TIMES = 240, 24  # candidates: spread over the run, and crowded towards t = 0
EARLIEST = 1e-6
MOST_RANK = 120  # half of the even times: a rank near their number says nothing of those between
# Misfits, as shares of the tolerance: at the candidates, and in a step.
CHOSEN, ACCEPTED = 0.01, 0.3
FAINT = 1e-100


class Unsplit(NamedTuple):
    """A vector at any time, and samples that determine it and cost less."""

    vector: Callable[[Instant], Array]
    samples: Callable[[Instant], Array] | None = None  # else the vector is its own samples


class Fit(NamedTuple):
    samples: Callable[[Instant], Array]  # folded
    span: Array  # orthonormal rows
    tolerance: float

    def __call__(self, instants: list[Instant]) -> tuple[Array, Mask]:
        """At each, the weights of the vectors, and whether they leave nothing that matters."""
        samples = np.array(list(map(self.samples, instants)))
        weights, sizes = samples @ self.span.T, np.linalg.norm(samples, axis=1)
        misfits = np.linalg.norm(samples - weights @ self.span, axis=1)
        holds = (misfits <= ACCEPTED * self.tolerance * sizes + FAINT) & (sizes < np.inf)
        return np.where(holds[:, None], weights, 0.0), holds


def low_rank(
    comm: MPI.Comm, data: Unsplit, end: float, tolerance: float
) -> tuple[Fit, Array] | None:
    """The fit and its vectors, unless the rank is too high to pay."""
    from scipy.linalg import qr, solve_triangular  # slow to import

    shares = np.r_[np.geomspace(EARLIEST, 1 / EVEN_TIMES, EARLY_TIMES), 1 - _chebyshev()]
    candidates = [Instant.within(0.0, share * end, end) for share in shares.tolist()]
    unfolded = data.samples or data.vector

    def samples(instant: Instant) -> Array:
        return fold(unfolded(instant))

    with np.errstate(all="ignore"):
        fold = Folding(comm, np.ones(len(unfolded(candidates[-1]))))
        table = np.array(list(map(samples, candidates)))
        sizes = np.linalg.norm(table, axis=1)
    (usable,) = np.nonzero((sizes > FAINT) & (sizes < np.inf))
    q, r, pivots = qr((table[usable] / sizes[usable, None]).T, mode="economic", pivoting=True)
    rank = int(np.count_nonzero(np.abs(r.diagonal()) > CHOSEN * tolerance))
    if not 0 < rank <= MOST_RANK:
        return None
    snapshots = np.array([data.vector(candidates[i]) / sizes[i] for i in usable[pivots[:rank]]])
    fit = Fit(samples, np.ascontiguousarray(q[:, :rank].T), tolerance)
    return fit, solve_triangular(r[:rank, :rank], snapshots, trans="T", check_finite=False)


def _chebyshev() -> Array:
    """On [0, 1), crowded towards the ends, where interpolation is at its worst."""
    return (1 - np.cos(np.pi * np.arange(EVEN_TIMES) / EVEN_TIMES)) / 2
