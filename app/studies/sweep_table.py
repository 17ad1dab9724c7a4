"""A row for each combination of a sweep: its values, status, final values, events and peaks."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import shorten
from app.case.schema import Case
from app.files.tables import as_csv, as_text_cell
from app.outputs.kinds import AMOUNT, BATH, INTEGRAL, L2_NORM, PROBE, Output
from app.problem.regions import DEFAULT
from app.studies.runner import Values

MOST_ROWS_SHOWN, MOST_COLUMNS_SHOWN = 24, 4
_NOTABLE = (PROBE, BATH, AMOUNT, INTEGRAL, L2_NORM)


class SweepTable:
    """The table is that of sweep.csv. Of two columns with one name, one gets its section's too."""

    def __init__(
        self,
        case: Case,
        combinations: Sequence[Values],
        records: Mapping[int, Record],
        failures: Collection[int],
    ) -> None:
        self._case, self._rows = case, [records.get(i, {}) for i in range(len(combinations))]
        status = [
            "finished" if index in records else "failed" if index in failures else "not run"
            for index in range(len(combinations))
        ]
        self._final, self.events = self._gathered("final"), self._gathered("events")
        results: dict[str, Any] = {"status": np.array(status)}
        for section, columns in (("quantities", self._final), ("events", self.events)):
            results |= {f"{section}.{n}" if n in results else n: c for n, c in columns.items()}
        swept = {name: np.array([each[name] for each in combinations]) for name in combinations[0]}
        self._heading = swept | {"status": results["status"]}
        self.columns = {f"parameters.{n}" if n in results else n: c for n, c in swept.items()}
        self.columns |= results

    def _gathered(self, group: str) -> dict[str, Array]:
        names = dict.fromkeys(name for row in self._rows for name in row.get(group, ()))
        return {
            name: np.array([row.get(group, {}).get(name) for row in self._rows], dtype=float)
            for name in names
        }

    def notable(self) -> list[str]:
        """Return the columns to show, the user's own first, but none that always ends at 0."""
        quantities = self._case.output.own_names
        ranked = [name for name in quantities if name in self._final]
        outputs = [Output.named(name, quantities) for name in self._final]
        if DEFAULT not in self._case.boundary:  # then it is merely the sum of the others
            outputs = [output for output in outputs if output != Output(AMOUNT, DEFAULT)]
        others = [output.name for kind in _NOTABLE for output in outputs if output.kind == kind]
        ranked += [name for name in others if np.nan_to_num(self._final[name]).any()]
        return list(dict.fromkeys(ranked)) or others[-1:]

    def as_csv(self) -> str:
        """Return the whole table, with every digit."""
        header = [as_text_cell(name) for name in self.columns]
        return as_csv([header, *_cells(list(self.columns.values()), repr)])

    def excerpt(self) -> list[list[str]]:
        """Return the first rows and the most notable columns, for the terminal."""
        results = [*self.events.items(), *((name, self._final[name]) for name in self.notable())]
        shown = [*self._heading.items(), *results[:MOST_COLUMNS_SHOWN]]
        cells = _cells([column[:MOST_ROWS_SHOWN] for _, column in shown], "{:.6g}".format)
        more = [["…"] * len(shown)] if len(self._rows) > MOST_ROWS_SHOWN else []
        return [[shorten(name, 30) for name, _ in shown], *cells, *more]


def _cells(columns: list[Any], spell: Callable[[float], str]) -> list[list[str]]:
    """Return the columns as rows of text, with blanks for what is not known."""

    def cell(value: float | str) -> str:
        return value if isinstance(value, str) else "" if math.isnan(value) else spell(value)

    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [[cell(value) for value in row] for row in rows]
