"""The names of the series, and the user's formulas in them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten, suggestion
from app.base.instant import Instant
from app.case.schema import Case
from app.case.values import Formula
from app.formulas.evaluate import evaluator
from app.formulas.parser import CONSTANTS
from app.formulas.symbols import T
from app.model.names import DEFAULT, MOST_LISTED
from app.model.readings import reading_names
from app.model.regions import Regions

FIRST = ["step", "time", "l2_norm", "gradient_norm", "kirchhoff", "integral"]
ERRORS = ["l2_error", "gradient_error"]
INITIAL = "initial_"
RESERVED = ("t", "alpha", *CONSTANTS)


class Columns:
    """`computed` are those that come from the solution. The quantities follow them.

    Making one checks the formulas' names.
    """

    def __init__(self, regions: Regions) -> None:
        case, boundaries = regions.case, [group.name for group in regions.boundaries]
        self.computed = FIRST + ERRORS if case.equation.exact else list(FIRST)
        self.computed += [f"{kind}_{name}" for kind in ("inflow", "amount") for name in boundaries]
        self.computed += reading_names(regions)
        self.whole_boundary = _whole_boundary(regions)
        """Weights of the reported boundaries, if they are to be added up as "default"."""
        if self.whole_boundary is not None:
            self.computed += [f"inflow_{DEFAULT}", f"amount_{DEFAULT}"]
        self.quantities, self.events = case.output.quantities, case.output.events
        self.names = self.computed + list(self.quantities)
        self.places = {name: place for place, name in enumerate(self.names)}
        if faults := list(self._faults(case)):
            raise InputError("\n".join(faults))

    def _faults(self, case: Case) -> Iterator[str]:
        known = list(self.computed)
        for name, formula in self.quantities.items():
            place = f"output.quantities.{shorten(name)}"
            if name in known or name in case.parameters:
                yield f"{place}: this name is taken, by a column or a parameter."
            elif name in RESERVED:
                yield f"{place}: this name has a meaning of its own in formulas."
            elif not (name.isidentifier() and name[0].isalpha()):
                yield f"{place}: a name is made of letters, digits and _, and starts with a letter."
            yield from _unknown_names(place, formula, known)
            known.append(name)
        for name, formula in self.events.items():
            yield from _unknown_names(f"output.events.{shorten(name)}", formula, known)

    def evaluate(self, formula: Formula, rows: Array, first_row: Array) -> Array:
        values: dict[str, Any] = {"t": Instant.plain(rows[:, self.places["time"]])}
        for name in (symbol.name for symbol in formula.expr.free_symbols - {T}):
            if name in self.places:
                values[name] = rows[:, self.places[name]]
            else:
                values[name] = first_row[self.places[name.removeprefix(INITIAL)]]
        with np.errstate(all="ignore"):
            return np.asarray(evaluator(formula.expr)(values) + np.zeros(len(rows)))

    def fill_quantities(self, rows: Array, first_row: Array) -> None:
        """In order, so that each may use those before it. `first_row` may be one of the rows."""
        for name, formula in self.quantities.items():
            rows[:, self.places[name]] = self.evaluate(formula, rows, first_row)

    def undefined(self, row: Array) -> Iterator[str]:
        """Warnings of the quantities that have no value in this row."""
        for name in self.quantities:
            if not np.isfinite(row[self.places[name]]):
                yield (
                    f"output.quantities.{shorten(name)} is NaN or infinite at the end. Does it "
                    "divide by a column that is 0?"
                )

    def grouped(self, values: Mapping[str, float], prefix: str) -> dict[str, float]:
        ours = (name for name in self.computed if name.startswith(prefix))
        return {name.removeprefix(prefix): values[name] for name in ours}


def _whole_boundary(regions: Regions) -> Array | None:
    """A case that names no boundary means all of it by "default", whatever parts the mesh has."""
    names = [group.name for group in regions.boundaries]
    if DEFAULT in names or any(name.casefold() != DEFAULT for name in regions.case.boundary):
        return None
    marks = list(regions.conditions)
    holds = np.array(
        [[mark in group.marks for group in regions.boundaries] for mark in marks], float
    )
    if not holds.size:
        return np.zeros(len(names))
    weights = np.linalg.lstsq(holds, np.ones(len(marks)))[0].round(12)  # groups may overlap
    return weights if np.allclose(holds @ weights, 1) else None


def _unknown_names(place: str, formula: Formula, known: list[str]) -> Iterator[str]:
    for name in sorted(symbol.name for symbol in formula.expr.free_symbols - {T}):
        if name not in known and name.removeprefix(INITIAL) not in known:
            listed = ", ".join(map(shorten, known[:MOST_LISTED]))
            hint = suggestion(name, known) or f" There are: {listed}."
            yield f'{place}: there is no column "{shorten(name)}".{hint}'
