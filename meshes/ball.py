"""The map from the cube [−1, 1]^d onto the unit ball, and back. It keeps directions."""

import numpy as np

from meshes.reference import Points
from meshes.shapes import _round as onto_ball

__all__ = ["from_ball", "onto_ball"]

CORE = 0.8  # the scale at the centre, which leaves cells of about one size throughout


def from_ball(points: Points) -> Points:
    """A point at the level ℓ = |p|∞ has the radius r = b ℓ (1 − ℓ) + ℓ², with b = CORE |p| / ℓ."""
    radius = np.linalg.norm(points, axis=1, keepdims=True)
    on_cube = points / np.maximum(np.abs(points).max(axis=1, keepdims=True), 1e-300)
    b = CORE * np.maximum(np.linalg.norm(on_cube, axis=1, keepdims=True), 1)
    return np.asarray(on_cube * 2 * radius / (b + np.sqrt(b**2 + 4 * (1 - b) * radius)))
