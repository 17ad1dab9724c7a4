"""random(seed): a number for each place, whichever rank asks for it, and in whatever order."""

from functools import cache
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError
from app.formulas.symbols import SPACE, Expr, Opaque, opaque

ON_ONE_MESH = "random(seed) draws other data on each mesh, so they have no error in space."
BITS = 30  # of a point's greatest coordinate. Ranks differ by round-off in the others
_OFF_THE_GRID = 0.6180339887498949  # no node of a regular mesh then lies where a rounding turns
# The multipliers and shifts of SplitMix64 (Steele, Lea and Flood, 2014).
_GOLDEN, _ROUNDS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


class Noise(Opaque):
    """A call of random(seed). Its values are meant for the nodes alone."""


def random(seed: Expr) -> Expr:
    """Return a formula that is uniform in [0, 1), and independent from place to place."""
    if not (seed.is_Number and 0 <= float(seed) < 2**53 and float(seed) % 1 == 0):
        raise InputError("in random(seed), the seed must be a whole number, 0 or greater.")
    return _of_seed(int(seed))(*SPACE)


@cache
def _of_seed(seed: int) -> Any:
    """Make the SymPy function that hashes the seed with the leading bits of a point."""

    def call(*coordinates: Array) -> Array:
        points = _OFF_THE_GRID * np.array(np.broadcast_arrays(*coordinates), dtype=float)
        _, exponents = np.frexp(np.abs(points).max(axis=0))
        state = np.full(exponents.shape, seed, dtype=np.uint64)
        for part in (exponents, *np.rint(np.ldexp(points, BITS - exponents))):
            state = _mixed(_mixed(state) ^ part.astype(np.int64).view(np.uint64))
        return np.asarray((state >> np.uint64(11)) / 2.0**53)

    return opaque(call, kind=Noise, name=f"random{seed}")


def _mixed(state: Any) -> Any:
    """Return SplitMix64's output for each state."""
    with np.errstate(over="ignore"):
        state = state + np.uint64(_GOLDEN)
        for shift, multiplier in _ROUNDS:
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(multiplier)
    return state
