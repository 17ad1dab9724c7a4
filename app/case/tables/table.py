"""A measured table, as data to fit or as a function of time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.base.clock import Calendar, unit_named
from app.base.errors import InputError
from app.case.tables.source import Source, source_from
from app.case.text import read_bytes

MAX_MEGABYTES = 50


@dataclass(frozen=True, eq=False)
class Table:
    """Measurements in the order of time, with any replicates."""

    times: Array
    values: Array
    sd: Array | None
    lines: Array  # where each one stands in the file
    place: str  # the file, and the sheet
    time_label: str
    value_label: str
    unit: str | None  # of the times, if the keys or the header tell
    holds: bool  # as a function, it keeps each value until the next row
    unused_sd: str | None  # a column that looks like one of standard deviations
    notices: tuple[str, ...]
    calendar: Calendar | None  # if the times were dates
    has_origin: bool  # else a calendar begins at the first row

    def as_function(self) -> tuple[Array, Array]:
        """Return rising times, and one value for each. A row that is repeated counts once."""
        if self.times[0] == self.times[-1]:
            raise InputError(f"{self.place} needs values at two times at least.")
        repeated = np.diff(self.times) == 0
        clashes = repeated & (self.values[1:] != self.values[:-1])
        if clashes.any():
            clash = clashes.argmax()
            lines = " and ".join(map(str, np.unique(self.lines[clash : clash + 2])))
            raise InputError(
                f"{self.place} has two values for the time {self.times[clash]:g} (line {lines}). "
                "Such replicates can be fitted, but a function of time needs one value: average "
                "them, or list all columns of the time in `time`. For jumps, give hold = true."
            )
        kept = np.append(True, ~repeated)
        return self.times[kept], self.values[kept]

    def unit_doubt(self, unit_of_the_case: str, others: Iterable["Table"]) -> str | None:
        """Return a sentence if the times are in another unit than the case's or another table's."""
        for other in (unit_named(unit_of_the_case), *(table.unit for table in others)):
            if self.unit and other and other != self.unit:
                return (
                    f"{self.place}: the times of {self.time_label} are {self.unit}s, but the case "
                    f'also has {other}s. Give its unit to convert them, as in unit = "{other}"; '
                    f'or unit = "{self.unit}" to keep them.'
                )
        return None

    def __str__(self) -> str:
        rows = f"{len(np.unique(self.lines)):,} rows"
        lines = f"lines {self.lines.min()} to {self.lines.max()}"
        return (
            f"{self.place}, {rows} in {lines}; "
            f"time {self.time_label}, {self.times[0]:g} to {self.times[-1]:g}; "
            f"value {self.value_label}, {self.values.min():g} to {self.values.max():g}"
        )


def read_table(given: Mapping[str, Any]) -> Table:
    """Read the table that these keys describe. A fault is reported with the file's name."""
    source = source_from(given)
    content = read_bytes(source.file, MAX_MEGABYTES) if source.file else source.data
    try:
        return _read(source, content, isinstance(source.sd, float))
    except InputError as error:
        joint = "," if str(error).startswith("line ") else ":"
        raise InputError(f"{source.file or 'the table'}{joint} {error}") from None


@lru_cache(maxsize=32)  # a sweep or a fit builds its case many times
def _read(source: Source, content: bytes | str, _has_constant_sd: bool) -> Table:
    """Read a table once. The flag keeps sd = 3, a column, apart from sd = 3.0 in the cache."""
    from app.case.tables.reader import read  # pandas is slow to import

    return read(source, content)
