"""The arrays of a snapshot that are in the space's coordinates."""

from collections.abc import Callable
from typing import Any

from app.base.arrays import Record


def with_rows(record: Record, change: Callable[[Any], Any]) -> Record:
    """A copy with everything under a key "rows" changed, in the order in which it stands."""
    changed = {}
    for key, part in record.items():
        if key == "rows":
            changed[key] = change(part)
        else:
            changed[key] = with_rows(part, change) if isinstance(part, dict) else part
    return changed
