"""Data that are no sum Σ g(t)·φ(x) as written, but are one to the solver's tolerance.

A source that moves smoothly is a combination of a few dozen of its own snapshots. They are chosen
from many candidate times by Gram-Schmidt with pivoting, on folded copies. In every step the data
are assembled, folded and fitted again. So a pulse, however brief or narrow, shows as a misfit,
and that step then takes its data as they are. A source's values at the nodes would cost less, but
do not determine its load where it is narrower than a cell.
"""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array, Mask
from app.base.instant import Instant
from app.system.count_sketch import CountSketch

EVEN_TIMES, EARLY_TIMES = 240, 24  # candidates: spread over the run, and crowded towards t = 0
EARLIEST = 1e-6
MOST_RANK = 120  # half of the even times: a rank near their number says nothing of those between
# Misfits, as shares of the tolerance: at the candidates, and in a step.
CHOSEN, ACCEPTED = 0.01, 0.3
FAINT = 1e-100

type Unsplit = Callable[[Instant], Array]
"""A vector at any time."""


class Fit(NamedTuple):
    """A fit finds the weights of the chosen snapshots by least squares, on folded copies."""

    samples: Callable[[Instant], Array]  # folded
    span: Array  # orthonormal rows
    tolerance: float

    def __call__(self, instants: list[Instant]) -> tuple[Array, Mask]:
        """Return the weights at each instant, and whether they leave nothing that matters."""
        samples = np.array(list(map(self.samples, instants)))
        weights, sizes = samples @ self.span.T, np.linalg.norm(samples, axis=1)
        misfits = np.linalg.norm(samples - weights @ self.span, axis=1)
        holds = (misfits <= ACCEPTED * self.tolerance * sizes + FAINT) & (sizes < np.inf)
        return np.where(holds[:, None], weights, 0.0), holds


def low_rank(
    comm: MPI.Comm, data: Unsplit, end: float, tolerance: float
) -> tuple[Fit, Array] | None:
    """Return a fit of the data on [0, end] and its vectors, unless the rank is too high to pay."""
    # Chebyshev's points crowd towards the ends, where interpolation is at its worst.
    chebyshev = (1 - np.cos(np.pi * np.arange(EVEN_TIMES) / EVEN_TIMES)) / 2
    shares = np.r_[np.geomspace(EARLIEST, 1 / EVEN_TIMES, EARLY_TIMES), 1 - chebyshev]
    candidates = [Instant.within(0.0, share * end, end) for share in shares.tolist()]

    def samples(instant: Instant) -> Array:
        return fold(data(instant))

    with np.errstate(all="ignore"):
        fold = CountSketch(comm, np.ones(len(data(candidates[-1]))))
        table = np.array(list(map(samples, candidates)))
        sizes = np.linalg.norm(table, axis=1)
    (usable,) = np.nonzero((sizes > FAINT) & (sizes < np.inf))
    directions = table[usable] / sizes[usable, None]
    pivots = _pivots(directions, CHOSEN * tolerance)
    if len(pivots) > MOST_RANK:
        return None
    if not pivots:
        return Fit(samples, table[:0], tolerance), np.zeros((0, 0))
    q, r = np.linalg.qr(directions[pivots].T)
    snapshots = (data(candidates[i]) / sizes[i] for i in usable[pivots])
    return Fit(samples, np.ascontiguousarray(q.T), tolerance), _substituted(r.T, snapshots)


def _pivots(rows: Array, least: float) -> list[int]:
    """Pick, again and again, the row that is furthest from the span of those before.

    SciPy's QR would find the same, but takes longer to import than this does to run.
    """
    rest, pivots = rows.copy(), list[int]()
    while len(rest) and len(pivots) <= MOST_RANK:
        lengths = np.linalg.norm(rest, axis=1)
        pivot = int(lengths.argmax())
        if not lengths[pivot] > least:
            break
        pivots.append(pivot)
        unit = rest[pivot] / lengths[pivot]
        rest -= np.outer(rest @ unit, unit)
        rest[pivot] = 0
    return pivots


def _substituted(lower: Array, rows: Iterator[Array]) -> Array:
    """Solve  lower · X = rows  by forward substitution, without holding both."""
    first = next(rows)
    solved = np.empty((len(lower), len(first)))
    for n, row in enumerate(chain([first], rows)):
        solved[n] = (row - lower[n, :n] @ solved[:n]) / lower[n, n]
    return solved
