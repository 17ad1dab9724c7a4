"""Fields of a mesh file, as functions of the point."""

from collections.abc import Mapping
from typing import Any

from app.base.errors import InputError
from app.formulas.symbols import Expr


def read_field(given: Mapping[str, Any], scale: float) -> tuple[Expr, ...]:
    """One expression in x, y and z for each component."""
    raise InputError("fields cannot be read from a file.")
