"""The keys that say where a table is, and how to read it."""

import datetime
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, FiniteFloat, InstanceOf

from app.base.arrays import listed
from app.base.clock import SECONDS_IN, unit_named
from app.base.errors import InputError, shorten


def _date_as_text(value: Any) -> Any:
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value


def _in_order(rows: tuple[int, int]) -> tuple[int, int]:
    if rows[0] > rows[1]:
        raise ValueError
    return rows


Count = Annotated[int, Field(ge=1)]
Text = Annotated[str, Field(min_length=1)]
File = Annotated[Path, BeforeValidator(lambda f: Path(f) if f and isinstance(f, str) else f)]
Column = Count | Text  # a number from 1, or a header
Columns = Annotated[tuple[Column, ...], Field(min_length=1), BeforeValidator(listed)]
Lines = Annotated[tuple[Count, Count], BeforeValidator(listed), AfterValidator(_in_order)]
Deviation = Annotated[InstanceOf[float], Field(gt=0, lt=math.inf)]  # a whole number is a column
Marks = Annotated[tuple[float | str, ...], BeforeValidator(listed)]
Unit = Annotated[str, BeforeValidator(lambda word: unit_named(str(word)))]
Separator = Annotated[str, Field(pattern=r"^[\t !$&-/:-@\[-`{-~]$")]  # no letter, digit, ", # or %
Origin = Annotated[FiniteFloat | str, BeforeValidator(_date_as_text)]
_COLUMNS = "a header, a column's number from 1, or a list of them"


class Source(pydantic.BaseModel, frozen=True, strict=True, defer_build=True):
    """The keys of a table. What is left out is found from the file, or else asked for."""

    file: File | None = Field(None, description="a path")
    data: Text | None = Field(None, description="the table itself")
    sheet: Column | None = Field(None, description="a name, or a number from 1")
    separator: Separator | None = Field(None, description='one character, such as ";" or "\\t"')
    header: Count | None = Field(None, description="the number of its line")
    rows: Lines | None = Field(
        None, description="the first and the last line of the data, as in [5, 40]"
    )
    time: Columns = Field((), description=_COLUMNS)
    value: Columns = Field((), description=_COLUMNS)
    sd: Column | Deviation | None = Field(
        None, description="a header, a column's number from 1, or a positive number with a point"
    )
    missing: Marks | None = Field(None, description="numbers or words")
    decimal: Literal[".", ","] | None = Field(None, description='"." or ","')
    unit: Unit | None = Field(None, description=f"one of {', '.join(SECONDS_IN)}")
    origin: Origin | None = Field(None, description="a date, a clock time or a number")
    day_first: bool | None = Field(None, description="true or false")
    format: Text | None = Field(None, description='a pattern such as "%Y-%j", or "number"')
    hold: bool = Field(False, description="true or false")

    @property
    def lines(self) -> slice:
        """The first and the last line in which the data may stand."""
        first, last = self.rows or (1, None)
        return slice(max(first, 1 + (self.header or 0)), last)

    @property
    def pattern(self) -> str | None:
        """The user's own pattern of a date, as `strptime` takes it."""
        return None if self.format == "number" else self.format


def source_from(given: Mapping[str, Any]) -> Source:
    """Check the values of a table's keys. `keys.normalise` has refused any unknown key."""
    if ("file" in given) == ("data" in given):
        raise InputError('a table is given as { file = "name.csv" }, or else by its `data`.')
    try:
        return Source(**given)
    except pydantic.ValidationError as error:
        key = min((str(fault["loc"][0]) for fault in error.errors()), key=list(given).index)
        expected = Source.model_fields[key].description
        raise InputError(f"{key} must be {expected}, not {shorten(repr(given[key]))}.") from None
