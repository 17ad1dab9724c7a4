"""The Mittag-Leffler function, which SciPy does not have."""

import numpy as np
from numpy.typing import ArrayLike

from app.base.arrays import Array

# The upper half of Weideman and Trefethen's parabola, with midpoint nodes.
_NODES = 32
_ANGLES = np.pi * (2 * np.arange(_NODES // 2) + 1) / _NODES
_CONTOUR = _NODES * (0.1309 - 0.1194 * _ANGLES**2 + 0.25j * _ANGLES)
_WEIGHTS = 2 * np.exp(_CONTOUR) * (0.25 + 0.2388j * _ANGLES)


def mittag_leffler(a: float, b: float, argument: ArrayLike) -> Array:
    """E_{a,b}(z) for real z and 0 < a ≤ 2, by inverting its transform s^(a−b) / (s^a − z).

    Poles are taken out and added back as residues, so one contour serves every z.
    """
    z = np.asarray(argument, dtype=float)[..., None]
    if a == 1 and b == 1:
        return np.asarray(np.exp(z[..., 0]))
    with np.errstate(all="ignore"):
        has_poles = (z > 0) | ((z < 0) & (a > 1))
        pole = np.where(has_poles, np.abs(z) ** (1 / a) * np.exp(1j * np.pi / a * (z < 0)), 0)
        has_poles &= np.abs(pole) > 0.1  # nearer the origin, the contour encloses them safely
        residue = np.where(has_poles, pole ** (1 - b) / a * np.where(z > 0, 0.5, 1), 0)
        transform = _CONTOUR ** (a - b) / (_CONTOUR**a - z)
        transform -= residue / (_CONTOUR - pole) + np.conj(residue) / (_CONTOUR - np.conj(pole))
        value = (transform @ _WEIGHTS + 2 * (residue * np.exp(pole))[..., 0]).real
    return np.where((z[..., 0] == 0) & (b == 1), 1.0, value)
