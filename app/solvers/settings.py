"""What the user chooses about the solvers."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Settings(NamedTuple):
    method: str  # "auto", "subspace" or "full"
    tolerance: float
    petsc: Mapping[str, Any]
