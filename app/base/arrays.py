"""Names for the arrays that pass between the parts."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]
type Map = Callable[[Array], Array]
"""A change of coordinates, for one row or many."""
type Mask = NDArray[np.bool_]
type Record = dict[str, Any]
"""Nested dictionaries of numbers, text and arrays: a value in the form that it is stored in."""


def leading(holds: Mask) -> int:
    """How many entries are true before the first that is not."""
    return len(holds) if holds.all() else int(holds.argmin())
