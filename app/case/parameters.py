"""The named values that formulas may use."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from app.base.errors import InputError, shorten
from app.case.table import read_table
from app.formulas.evaluate import number
from app.formulas.parser import VARIABLES, parse
from app.formulas.symbols import Expr, opaque
from app.formulas.tokens import plain_name

RESERVED = {*VARIABLES, "u", "pi", "alpha"}
MAX_CHAIN = 20


class AlreadyReportedError(InputError):
    """A formula uses a parameter that has a fault of its own."""


class Parameters:
    """Works out each parameter once, in whatever order they refer to each other."""

    def __init__(self, given: Mapping[str, Any], alpha: Any) -> None:
        self.faults: dict[str, str] = {}
        self._given = {"alpha": alpha}
        self._values: dict[str, Any] = {}
        self._open: list[str] = []
        for name, value in given.items():
            self._declare(plain_name(name), value)
        self.scope = {name: partial(self._value, name) for name in self._given}
        for name in self._given:
            self._work_out(name)

    def formula(self, value: Any) -> Expr:
        """The tree of a number or of a formula's text."""
        if isinstance(value, str):
            return parse(value, self.scope)
        if isinstance(value, bool) or not isinstance(value, int | float | np.number):
            raise InputError(f"expected a number or a formula, not {shorten(repr(value))}.")
        if not -1e308 < (value.item() if isinstance(value, np.number) else value) < 1e308:
            raise InputError("the number must be finite.")
        return number(float(value))

    def _declare(self, name: str, value: Any) -> None:
        if name in RESERVED:
            self.faults[name] = f'"{name}" has a meaning of its own. Choose another name.'
        elif not re.fullmatch(r"[^\W\d]\w*", name):
            self.faults[name] = "a name is made of letters, digits and _, and starts with a letter."
        elif name in self._given:
            self.faults[name] = "it is defined twice."
        else:
            self._given[name] = value

    def _value(self, name: str) -> Any:
        if name in self._open:
            raise InputError(f"it is defined by itself: {' → '.join([*self._open, name])}.")
        if len(self._open) > MAX_CHAIN:
            raise InputError(f"parameters refer to each other more than {MAX_CHAIN} deep.")
        self._work_out(name)
        if self._values[name] is None:
            raise AlreadyReportedError
        return self._values[name]

    def _work_out(self, name: str) -> None:
        if name in self._values:
            return
        self._open.append(name)
        given, value = self._given[name], None
        try:
            value = _function(given) if isinstance(given, Mapping) else self.formula(given)
        except AlreadyReportedError:
            pass
        except InputError as error:
            self.faults[name] = str(error)
        self._values[self._open.pop()] = value


def _function(given: Mapping[str, Any]) -> Any:
    """Straight lines between a table's rows, and its end values beyond them."""
    if set(given) != {"file"} or not isinstance(given["file"], str):
        raise InputError('a table is given as { file = "name.csv" }.')
    times, values = read_table(Path(given["file"]))
    return opaque(lambda t: np.interp(t, times, values), times)
