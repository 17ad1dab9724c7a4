"""The named values that formulas may use."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from app.base.errors import InputError, shorten
from app.case.functions import read_field
from app.case.tables.table import Table, read_table
from app.formulas.evaluate import number
from app.formulas.parser import VARIABLES, parse
from app.formulas.symbols import Expr, Varied, opaque, staircase
from app.formulas.tokens import plain_name

RESERVED = {*VARIABLES, "pi", "alpha"}
MAX_CHAIN = 20
MAX_DEPTH = 6  # section, key, list, region, and the rows and columns of a tensor


class AlreadyReportedError(InputError):
    """A formula uses a parameter that has a fault of its own."""


class VariedNumber(float):
    """A value that a study gives to the parameter or the key of this name."""

    name: str


class Parameters:
    """The case's parameters, each worked out once, in whatever order they refer to each other."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        """Work out the parameters of `data`, a whole case with its keys normalised."""
        self.faults: dict[str, str] = {}
        self.varied: dict[Expr, Expr] = {}
        self._scale = data.get("mesh", {}).get("scale", 1)
        equation = data.get("equation", {})
        has_alpha = "alpha" in equation or "kernel" not in equation
        self._given = {"alpha": equation.get("alpha", 0.5)} if has_alpha else {}
        self._values: dict[str, Any] = {}
        self._open: list[str] = []  # those being worked out, each of which needs the next
        self._uses: dict[str | None, set[str]] = defaultdict(set)  # None stands for any key
        for name, value in data.get("parameters", {}).items():
            self._declare(plain_name(name), value)
        self._in_a_study = any(isinstance(value, VariedNumber) for value in leaves(data))
        self.scope = {name: partial(self._value, name) for name in self._given}
        self._symbols = {name: cache(partial(self._symbolic, name)) for name in self._given}
        if "U" in self.scope and not _mentions("U", data):  # then formulas must spell it u
            self.scope["u"], self._symbols["u"] = self.scope["U"], self._symbols["U"]
        for name in self._given:
            self._work_out(name)

    def formula(self, value: Any, columns: bool = False) -> Expr:
        """Return the tree of a number or of a formula's text."""
        if isinstance(value, str):
            return parse(value, self.scope, columns)
        if isinstance(value, bool) or not isinstance(value, int | float | np.number):
            raise InputError(f"expected a number or a formula, not {shorten(repr(value))}.")
        if not -1e308 < (value.item() if isinstance(value, np.number) else value) < 1e308:
            raise InputError("the number must be finite.")
        return number(float(value))

    def constant(self, value: Any) -> float:
        """Return the value of a number, or of a formula that has no variables."""
        expr = self.formula(value)
        if not expr.is_Number:
            raise InputError(f'expected a constant, but "{shorten(value)}" varies.')
        return float(expr)

    def general(self, value: Any, expr: Expr) -> Expr:
        """Return the tree `expr` of this value again, with what a study varies as symbols."""
        if isinstance(value, VariedNumber):
            return self._vary(value.name, expr)
        if isinstance(value, str) and self._in_a_study:
            with suppress(InputError):  # some places need a number, as in mittag_leffler
                return parse(value, self._symbols)
        return expr

    def vector_field(self, value: Any) -> tuple[Expr, ...] | None:
        """Return the components, if the value is the name of a vector field."""
        named = isinstance(value, str) and value.strip() in self.scope
        found = self.scope[value.strip()]() if named else None
        return found if isinstance(found, tuple) else None

    def _from_file(self, given: Mapping[str, Any]) -> Any:
        """Return a table's function; or a field, which is a tuple if it has several components."""
        if "field" not in given:
            return _function(read_table(given))
        if strangers := sorted(given.keys() - {"file", "field"}):
            raise InputError(f"{strangers[0]} is a key of a table, and cannot stand beside field.")
        file = Path(str(given.get("file")))
        version = file.stat().st_mtime_ns if file.is_file() else 0
        scale = self.formula(self._scale)
        if not scale.is_Number:
            raise AlreadyReportedError
        return _field(json.dumps(dict(given), default=str), version, float(scale))

    def unused(self, data: Mapping[str, Any]) -> frozenset[str]:
        """Return the parameters on which nothing depends. All keys must have been read by now."""
        for part in parts_of_a_fit(data):
            self._note_uses(part.get("set"), columns=True)
        by_keys = self._reached()
        ranges = [data.get("sweep"), data.get("fit", {}).get("vary")]
        self._note_uses(ranges, columns=False)
        # A range such as k/2 to 2*k is no use of the k that it varies.
        varied = {plain_name(name) for names in ranges if isinstance(names, dict) for name in names}
        return frozenset(self._given.keys() - by_keys - (self._reached() - varied))

    def _note_uses(self, values: Any, columns: bool) -> None:
        """Read each text among the values as a formula, to learn which parameters it uses."""
        for text in (value for value in leaves(values) if isinstance(value, str)):
            with suppress(InputError):  # it may be a word or a file. A study reports real faults
                self.formula(text, columns)

    def _reached(self) -> set[str]:
        """Return the parameters that the formulas so far use, directly or through others."""
        used: set[str] = set()
        reached = self._uses[None] | {"alpha"}
        while reached:
            used |= reached
            reached = set().union(*(self._uses[name] for name in reached)) - used
        return used

    def _vary(self, name: str, value: Expr) -> Expr:
        """Return the symbol that stands for a varied name, and keep its present value."""
        symbol = Varied(f"varied {name}")
        self.varied[symbol] = value
        return symbol

    def _symbolic(self, name: str) -> Any:
        """Return a parameter's tree, with alpha and what a study varies as symbols."""
        value = self._value(name)
        if name == "alpha":
            return self._vary(name, value)
        return self.general(self._given[name], value)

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
        """Return a parameter's value to a formula, and note that use of it."""
        if name in self._open:
            raise InputError(f"it is defined by itself: {' → '.join([*self._open, name])}.")
        if len(self._open) > MAX_CHAIN:
            raise InputError(f"parameters refer to each other more than {MAX_CHAIN} deep.")
        self._uses[self._open[-1] if self._open else None].add(name)
        self._work_out(name)
        if self._values[name] is None:
            raise AlreadyReportedError
        return self._values[name]

    def _work_out(self, name: str) -> None:
        """Keep a parameter's value, or else None and its fault."""
        if name in self._values:
            return
        self._open.append(name)
        given, value = self._given[name], None
        try:
            if name == "alpha":
                value = self._greatest(given)
            elif isinstance(given, Mapping):
                value = self._from_file(given)
            else:
                value = self.formula(given)
        except AlreadyReportedError:
            pass
        except InputError as error:
            self.faults[name] = str(error)
        self._values[self._open.pop()] = value

    def _greatest(self, orders: Any) -> Expr:
        numbers = [self.formula(order) for order in leaves(orders)]
        if not numbers or not all(order.is_Number for order in numbers):
            raise InputError("expected one or more constant orders.")
        return max(numbers)


def leaves(value: Any, depth: int = MAX_DEPTH) -> Iterator[Any]:
    """Yield whatever stands in nested lists and tables."""
    if depth and isinstance(value, Mapping | list | tuple | np.ndarray):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from leaves(part, depth - 1)
    else:
        yield value


def parts_of_a_fit(data: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return [fit] itself, its experiments and its prediction, as far as they are tables."""
    fit = data.get("fit", {})
    experiments = fit["experiments"].values() if isinstance(fit.get("experiments"), dict) else ()
    return [part for part in (fit, *experiments, fit.get("predict")) if isinstance(part, dict)]


def _mentions(name: str, data: Mapping[str, Any]) -> bool:
    return any(isinstance(text, str) and re.search(rf"\b{name}\b", text) for text in leaves(data))


@lru_cache(maxsize=64)
def _field(keys: str, version: int, scale: float) -> Any:
    """Read a field, once for each version of its file, however many cases a study makes."""
    parts = read_field(json.loads(keys), scale)
    return parts[0] if len(parts) == 1 else parts


@lru_cache(maxsize=64)
def _function(table: Table) -> Any:
    """Return a table's function: lines or steps between its rows, and its end values beyond."""
    times, values = table.as_function()
    if table.holds:
        return staircase(times, values)
    return opaque(lambda t: np.interp(t, times, values), times)
