"""Names for the arrays that pass between the parts, and small tools for arrays and lists."""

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
    """Count the entries that are true before the first that is not."""
    return len(holds) if holds.all() else int(holds.argmin())


def is_list(value: Any) -> bool:
    """Tell whether a user has given several values, in a file or from Python."""
    return isinstance(value, list | tuple | np.ndarray)


def listed(value: Any) -> tuple[Any, ...]:
    """Return the entries of a list. A lone value counts as a list of one."""
    return tuple(value) if is_list(value) else (value,)
