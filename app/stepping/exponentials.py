"""A completely monotone kernel as a sum of exponentials.

What is fitted is its integral K(t) = ∫₀ᵗ k. So a singularity that is too brief for any step keeps
its whole weight, in the fastest modes.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from app.base.arrays import Array
from app.stepping.kernels import Fitted, General

SPACING = 0.25  # of the logarithms of the rates. That fits to round-off
BRIEFEST = 1e-16  # of the run: the earliest time that is fitted
BEYOND = 100.0  # the rates go this far past the inverses of the times, at both ends
# An error counts against at least this share of K at the end: near 0, (1 − exp(−t))/t is noise.
FLOOR = 1e-5
RIDGE = 1e-13  # neighbouring modes are so alike that the search would else cycle at round-off
# A kernel whose rates crowd between two of ours misses by up to this. Signed weights mend it.
NEARLY = 3e-3
_ORIGIN = 1e-100  # of the run: below it, k is taken for a power
_SAMPLES = 4  # for each rate. Every other one is fitted, and all are checked
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def fit(
    function: Callable[[Array], Array],
    end: float,
    reach: float,
    shifts: Sequence[float],
    within: float,
) -> Fitted:
    """Return the best fit until `reach`, which may still be off by more than `within`.

    `shifts` are the rates λ of any factors exp(−λt), near which the modes must crowd.
    """
    from scipy.optimize import nnls  # slow to import

    times = _geometric(BRIEFEST * end, reach, SPACING / _SAMPLES)
    integrals = _integrals(function, end, times)
    offsets = _geometric(1 / (BEYOND * reach), BEYOND / times[0], SPACING)
    near = [shift + side * offsets[offsets < shift] for shift in shifts for side in (1, -1)]
    rates = np.unique(np.concatenate([[0.0, *shifts], offsets, *near]))
    sizes = integrals + FLOOR * np.interp(end, times, integrals)
    if not (sizes > 0).all() or not np.isfinite(sizes).all():
        return Fitted(np.zeros(0), np.zeros(0), General(function), end, reach, math.inf)
    modes = Fitted.means_of_modes(rates, times) * (times / sizes)[:, None]
    norms, wanted = np.linalg.norm(modes, axis=0), integrals / sizes
    modes /= norms
    ridge = RIDGE * np.eye(len(rates))
    weights, _ = nnls(
        np.vstack([modes[::2], ridge]), np.pad(wanted[::2], (0, len(rates))), maxiter=10**5
    )
    if within < np.abs(modes @ weights - wanted).max() < NEARLY:
        weights += np.linalg.lstsq(modes[::2], (wanted - modes @ weights)[::2], rcond=RIDGE)[0]
    misfit, kept = float(np.abs(modes @ weights - wanted).max()), weights != 0
    return Fitted((weights / norms)[kept], rates[kept], General(function), end, reach, misfit)


def _geometric(low: float, high: float, spacing: float) -> Array:
    """Return an odd number of points from low to high, with at most this spacing in log."""
    return np.geomspace(low, high, 1 + 2 * math.ceil(math.log(high / low) / spacing / 2))


def _integrals(function: Callable[[Array], Array], end: float, times: Array) -> Array:
    """Return K at these times, by Gauss's rule in log t, and in closed form below `_ORIGIN`."""
    edges = np.append(_geometric(_ORIGIN * end, times[0], 1.0)[:-1], times)
    widths = np.log(edges[1:] / edges[:-1])[:, None]
    points = edges[:-1, None] * np.exp(widths * (1 + _POINTS) / 2)
    panels = (points * function(points) * widths / 2) @ _WEIGHTS
    first, later = edges[:2] * function(edges[:2])
    power = math.log(later / first) / widths[0, 0] if first > 0 and later > 0 else 1.0
    below = first / power if power > 0 else math.inf
    return np.asarray(below + panels.cumsum()[-len(times) :])
