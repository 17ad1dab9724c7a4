"""The columns of the series, and the user's formulas in them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sympy import Symbol

from app.base.arrays import Array
from app.base.errors import InputError, shorten, suggestion
from app.base.instant import Instant
from app.case.schema import Case
from app.case.values import Formula
from app.formulas.evaluate import evaluator
from app.formulas.parser import CONSTANTS, check_size
from app.formulas.symbols import Expr, T
from app.outputs.kinds import (
    AMOUNT,
    ERRORS,
    EXTREMES,
    IN_EVERY_SERIES,
    INFLOW,
    L2_NORM,
    OWN_INTEGRAL,
    PEAK,
    PEAK_TIME,
    QUANTITY,
    REMOVED,
    TOTAL,
    Kind,
    Output,
)
from app.outputs.linear import linear_outputs
from app.problem.regions import DEFAULT, MOST_LISTED, Regions

INITIAL = "initial_"
ROUND_OFF = 1e-12  # of a column, after a projection and some steps
RESERVED = ("t", "alpha", *CONSTANTS)
_OWN = {OWN_INTEGRAL: "integrals", TOTAL: "totals", QUANTITY: "quantities"}  # keys of [output]


class Columns:
    """The `computed` columns come from the solution, and the user's quantities follow them.

    A case may mean several boundaries by "default". Then `sums` are two more columns, which add
    those up with the weights `whole_boundary`.
    """

    def __init__(self, regions: Regions) -> None:
        """Refuse formulas whose names mean nothing, or two things."""
        case, crossing = regions.case, (INFLOW, AMOUNT)
        self.whole_boundary = weights = _whole_boundary(regions)
        self.sums = [] if weights is None else [Output(kind, DEFAULT) for kind in crossing]
        self.crossing = [Output(kind, group.name) for kind in crossing for group in regions.inlets]
        self.computed = [
            *map(Output, IN_EVERY_SERIES + (ERRORS if case.equation.exact else ())),
            *self.crossing,
            *linear_outputs(regions),
            *self.sums,
            *(Output(REMOVED, bath.name) for bath in regions.baths if bath.condition.renew),
            *map(Output, EXTREMES if case.output.extremes else ()),
            *(Output(OWN_INTEGRAL, name) for name in case.output.integrals),
            *(Output(TOTAL, name) for name in case.output.totals),
        ]
        self.quantities, self.events = case.output.quantities, case.output.events
        self.peaks = list(dict.fromkeys(case.output.peaks))
        self.outputs = self.computed + [Output(QUANTITY, name) for name in self.quantities]
        self.names = [output.name for output in self.outputs]
        self.places = {name: place for place, name in enumerate(self.names)}
        if faults := list(self._faults(case)):
            raise InputError("\n".join(faults))
        self.totals = {n: self._formula_of_total(n, f) for n, f in case.output.totals.items()}
        """Each total's formula is in the computed columns alone."""

    @property
    def timeless(self) -> list[str]:
        """These are the names of the events, and of the peaks' values and times."""
        peaks = (Output(kind, column).name for column in self.peaks for kind in (PEAK, PEAK_TIME))
        return [*self.events, *peaks]

    def places_of(self, *kinds: Kind) -> list[int]:
        """Return the places of all columns of these kinds."""
        return [place for place, output in enumerate(self.outputs) if output.kind in kinds]

    def read_by(self, name: str) -> Output:
        """Return the column that a name in a formula reads, at any time or at the start."""
        column = name if name in self.places else name.removeprefix(INITIAL)
        return self.outputs[self.places[column]]

    def _faults(self, case: Case) -> Iterator[str]:
        for place in self.places_of(*_OWN):
            output, earlier = self.outputs[place], self.names[:place]
            name, key = output.name, _key(output)
            if name in earlier or name in case.parameters:
                yield f"{key}: this name is taken, by a column or a parameter."
            elif name in RESERVED:
                yield f"{key}: this name has a meaning of its own in formulas."
            elif not (name.isidentifier() and name[0].isalpha()):
                yield f"{key}: a name is made of letters, digits and _, and starts with a letter."
            if output.kind == QUANTITY:
                yield from _unknown_names(key, self.quantities[name], earlier)
            if output.kind == TOTAL:
                yield from _unknown_names(key, case.output.totals[name], self.names)
        for name, formula in self.events.items():
            yield from _unknown_names(f"output.events.{shorten(name)}", formula, self.names)
        may_peak = self.names[self.places["time"] + 1 :]
        for name in self.peaks:
            if name not in may_peak and Output.named(name).kind in EXTREMES:
                yield f"output.peaks: {name} needs output.extremes = true."
            elif name not in may_peak:
                yield _no_column("output.peaks", name, may_peak)
            for taken in {Output(kind, name).name for kind in (PEAK, PEAK_TIME)} & set(self.names):
                yield f'output.peaks: it needs the name "{shorten(taken)}", which a column has.'

    def _spelt_out(self, expr: Expr) -> Expr:
        """Put the formulas of the quantities into this one."""
        for quantity in reversed(self.quantities):
            used = [symbol for symbol in expr.free_symbols if symbol.name == quantity]
            check_size(expr := expr.xreplace(dict.fromkeys(used, self.quantities[quantity].expr)))
        return expr

    def reads_extremes(self, column: str) -> bool:
        """Tell whether a column is max_u or min_u, or a formula of those."""
        if not (extremes := {self.names[place] for place in self.places_of(*EXTREMES)}):
            return False
        return any(
            symbol.name in extremes for symbol in self._spelt_out(Symbol(column)).free_symbols
        )

    def _formula_of_total(self, name: str, formula: Formula) -> Expr:
        expr = self._spelt_out(formula.expr)
        for symbol in sorted(expr.free_symbols - {T}, key=str):
            if symbol.name in self.places and self.read_by(symbol.name).kind == TOTAL:
                raise InputError(
                    f"output.totals.{shorten(name)}: it depends on the total "
                    f'"{shorten(symbol.name)}", and no total can be taken of another.'
                )
        return expr

    def initial_values(self, formula: Expr, first_row: Array) -> dict[str, Any]:
        """Return the values of the formula's names with `initial_`."""
        names = {symbol.name for symbol in formula.free_symbols - {T}} - self.places.keys()
        return {name: first_row[self.places[name.removeprefix(INITIAL)]] for name in names}

    def evaluate(self, formula: Expr, rows: Array, first_row: Array) -> Array:
        """Return the formula's value in each row. Names with `initial_` read the first row."""
        values = self.initial_values(formula, first_row)
        values["t"] = Instant.plain(rows[:, self.places["time"]])
        for name in {symbol.name for symbol in formula.free_symbols} - values.keys():
            values[name] = rows[:, self.places[name]]
        with np.errstate(all="ignore"):
            return np.asarray(evaluator(formula)(values) + np.zeros(len(rows)))

    def round_off(self, formula: Expr, rows: Array, first_row: Array, measure: float) -> Array:
        """Return how far round-off in the columns may move the formula, in each row.

        A column that is a value of u has also that of u's mean size, in a body of this measure.
        """
        values, noise = self.evaluate(formula, rows, first_row), np.zeros(len(rows))
        of_u = rows[:, self.places[L2_NORM.stem]] / measure**0.5
        for name in sorted({symbol.name for symbol in formula.free_symbols} & self.places.keys()):
            moved, place = rows.copy(), self.places[name]
            is_of_u = self.outputs[place].kind.value_of_u
            moved[:, place] += ROUND_OFF * (np.abs(rows[:, place]) + is_of_u * of_u)
            with np.errstate(invalid="ignore"):
                noise += np.abs(self.evaluate(formula, moved, first_row) - values)
        return np.nan_to_num(noise)

    def undefined(self, row: Array) -> Iterator[str]:
        """Yield a warning for each column of the user's that has no value in this row."""
        for place in self.places_of(*_OWN):
            if not np.isfinite(row[place]):
                yield (
                    f"{_key(self.outputs[place])} is NaN or infinite at the end. Does it divide "
                    "by 0, or take the root of what is negative?"
                )


def _key(output: Output) -> str:
    return f"output.{_OWN[output.kind]}.{shorten(output.subject)}"


def _whole_boundary(regions: Regions) -> Array | None:
    """Return the weights that add all inlets up to "default", if the case names no boundary."""
    names = [group.name for group in regions.inlets]
    if DEFAULT in names or any(name.casefold() != DEFAULT for name in regions.case.boundary):
        return None
    return covering(regions, frozenset(regions.conditions))


def covering(regions: Regions, wanted: frozenset[int]) -> Array | None:
    """Return the weights with which the inlets add up to the facets of these marks, if any do."""
    marks = list(regions.conditions)
    holds = np.array([[mark in group.marks for group in regions.inlets] for mark in marks], float)
    if not holds.size:
        return np.zeros(len(regions.inlets))
    target = np.isin(marks, list(wanted))
    weights = np.linalg.lstsq(holds, target)[0].round(12)  # groups may overlap
    return weights if np.allclose(holds @ weights, target) else None


def _unknown_names(place: str, formula: Formula, known: list[str]) -> Iterator[str]:
    for name in sorted(symbol.name for symbol in formula.expr.free_symbols - {T}):
        if name not in known and name.removeprefix(INITIAL) not in known:
            yield _no_column(place, name, known)


def _no_column(place: str, name: str, known: list[str]) -> str:
    listed = ", ".join(map(shorten, known[:MOST_LISTED]))
    hint = suggestion(name, known) or f" There are: {listed}."
    return f'{place}: there is no column "{shorten(name)}".{hint}'
