"""A fit's results as JSON, as rows and on the terminal."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from app.base.arrays import Array, Record
from app.studies.fitting.model import Variables
from app.studies.fitting.request import Measurements
from app.studies.fitting.statistics import Uncertainty
from app.studies.study import Study
from app.studies.study_files import as_text_cell


def by_name(variables: Variables, point: Array, spread: Uncertainty) -> Record:
    def named(entries: Any) -> Record:
        return dict(zip(variables.names, entries, strict=True))

    return {
        "values": variables.values(point),
        "errors": named((spread.errors * variables.slopes(point)).tolist()),
        "intervals": named(map(tuple, spread.intervals(variables, point).tolist())),
        "correlation": named(map(named, spread.correlation.tolist())),
    }


def as_json(report: Record) -> str:
    return json.dumps(_strict(report), indent=2) + "\n"


def _strict(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, Mapping):
        return {key: _strict(part) for key, part in value.items()}
    if isinstance(value, tuple):
        return [_strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def residual_rows(data: Measurements, predicted: Array) -> Iterator[list[object]]:
    yield ["column", "time", "data", "sd", "fit", "residual"]
    for column, table in data.curves.items():
        own = predicted[data.parts[column]]
        sd = [""] * len(own) if table.sd is None else table.sd.tolist()
        numbers = table.times.tolist(), table.values.tolist(), sd, own.tolist()
        for time, value, deviation, fitted in zip(*numbers, strict=True):
            yield [as_text_cell(column), time, value, deviation, fitted, value - fitted]


def show(study: Study, report: Record) -> None:
    names = list(report["values"])
    rows = [["", "value", "standard error", "95 % interval", "correlation"]]
    for index, name in enumerate(names):
        low, high = report["intervals"][name]
        earlier = " ".join(f"{report['correlation'][name][n]:5.2f}" for n in names[:index])
        cells = f"{report['values'][name]:.6g}", f"{report['errors'][name]:.3g}"
        rows.append([name, *cells, f"{low:.5g} to {high:.5g}", earlier.ljust(6 * len(names) - 7)])
    study.show(rows)
    quality = f"rms {report['rms']:.5g} over {report['points']:,} points, AIC {report['aic']:.1f}"
    own = ", ".join(f"{size:.2g} in {kind}" for kind, size in report["solver_error"].items())
    lines = [("Residuals", quality), ("Solver's error", f"rms {own}" if own else "unknown")]
    study.terminal.lines([*lines, study.describe_cost()])
