"""The Mittag-Leffler function, which SciPy does not have."""

import math

import numpy as np
from numpy.typing import ArrayLike

from app.base.arrays import Array

# The upper half of Weideman and Trefethen's parabola, with midpoint nodes.
_NODES = 32
_ANGLES = np.pi * (2 * np.arange(_NODES // 2) + 1) / _NODES
_CONTOUR = _NODES * (0.1309 - 0.1194 * _ANGLES**2 + 0.25j * _ANGLES)
_WEIGHTS = 2 * np.exp(_CONTOUR) * (0.25 + 0.2388j * _ANGLES)

_GREATEST_B = 2.0  # beyond it the transform is too singular at the origin for the contour
_ENCLOSED = 0.1  # a pole this near the origin is safely inside the contour


def mittag_leffler(a: float, b: float, argument: ArrayLike) -> Array:
    """Return E_{a,b}(z) = Σ z^k / Γ(ak + b), for real z, 0 < a ≤ 2 and b > 0."""
    z = np.asarray(argument, dtype=float)
    if b <= _GREATEST_B:
        return _by_inversion(a, b, z)
    near = np.abs(z) <= b**a  # up to here the terms of the series fall from the first on
    series = _by_series(a, b, np.where(near, z, 0.0))
    return np.where(near, series, _by_recurrence(a, b, np.where(near, b**a, z)))


def _by_series(a: float, b: float, z: Array) -> Array:
    """Sum the series until its terms change nothing."""
    total, term, k = np.zeros_like(z), np.full_like(z, 1 / math.gamma(b)), 0
    while (total + term != total).any():
        total, k = total + term, k + 1
        term = term * z * math.exp(math.lgamma(a * (k - 1) + b) - math.lgamma(a * k + b))
    return total


def _by_recurrence(a: float, b: float, z: Array) -> Array:
    """Climb by E_{a,b+a}(z) = (E_{a,b}(z) − 1/Γ(b)) / z, from a b that the contour can serve."""
    lower = [b - k * a for k in range(math.ceil((b - _GREATEST_B) / a), 0, -1)]
    value = _by_inversion(a, lower[0], z)
    for each in lower:
        value = (value - 1 / math.gamma(each)) / z
    return value


def _by_inversion(a: float, b: float, argument: Array) -> Array:
    """Invert the Laplace transform s^(a−b) / (s^a − z), at the time 1.

    Poles are taken out and added back as residues, so one contour serves every z.
    """
    z = argument[..., None]
    if a == 1 and b == 1:
        return np.asarray(np.exp(z[..., 0]))
    with np.errstate(all="ignore"):
        has_poles = (z > 0) | ((z < 0) & (a > 1))
        pole = np.where(has_poles, np.abs(z) ** (1 / a) * np.exp(1j * np.pi / a * (z < 0)), 0)
        has_poles &= np.abs(pole) > _ENCLOSED
        residue = np.where(has_poles, pole ** (1 - b) / a * np.where(z > 0, 0.5, 1), 0)
        transform = _CONTOUR ** (a - b) / (_CONTOUR**a - z)
        transform -= residue / (_CONTOUR - pole) + np.conj(residue) / (_CONTOUR - np.conj(pole))
        value = (transform @ _WEIGHTS + 2 * (residue * np.exp(pole))[..., 0]).real
    return np.where(argument == 0, 1 / math.gamma(b), value)
