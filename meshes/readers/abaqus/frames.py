"""Where an instance or a local system of nodes puts its points."""

from typing import NamedTuple

import numpy as np

from meshes.blocks import Points
from meshes.readers.abaqus.cards import Card, reals


class Frame(NamedTuple):
    """x ↦ rotation · x + shift"""

    rotation: Points = np.eye(3)
    shift: Points = np.zeros(3)

    def apply(self, points: Points) -> Points:
        return np.asarray(points @ self.rotation.T + self.shift)


def of_instance(card: Card) -> Frame:
    """A translation, and then a turn about the axis from a to b."""
    rows = [reals(line) for line in card.lines]
    if not rows or len(rows[0]) > 3:
        rows.insert(0, [])
    shift = _padded(rows[0], 3)
    if len(rows) == 1:
        return Frame(shift=shift)
    *axis, degrees = _padded(rows[1], 7)
    a, b = np.reshape(axis, (2, 3))
    if degrees == 0:
        return Frame(shift=shift)
    from scipy.spatial.transform import Rotation

    rotation = Rotation.from_rotvec(degrees * _unit(b - a, card), degrees=True).as_matrix()
    # A quarter turn must keep a plane mesh plane, and its sides on the axes.
    rotation[np.abs(rotation) < 1e-15] = 0
    return Frame(rotation, rotation @ (shift - a) + a)


def of_system(card: Card) -> Frame:
    """The origin a, a point b on the x axis, and a point c in the xy plane."""
    if not card.lines:
        return Frame()
    first = reals(card.lines[0])
    if len(first) <= 3:
        return Frame(shift=_padded(first, 3))
    a, b = _padded(first, 6).reshape(2, 3)
    if len(card.lines) > 1:
        x = _unit(b - a, card)
        z = _unit(np.cross(x, _padded(reals(card.lines[1]), 3) - a), card)
    else:
        x, z = _unit((b - a) * [1, 1, 0], card), np.array([0.0, 0, 1])
    return Frame(np.column_stack([x, np.cross(z, x), z]), a)


def _padded(values: list[float], count: int) -> Points:
    return np.array([*values, *[0.0] * count][:count])


def _unit(vector: Points, card: Card) -> Points:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise card.fault("its points give no direction.")
    return np.asarray(vector / length)
