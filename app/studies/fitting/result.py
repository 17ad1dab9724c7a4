"""What comes of a fit, for a caller and for the terminal."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, override

from app.base.arrays import Array, Record
from app.case.load import with_values
from app.case.schema import Case
from app.driver.display import Displayed
from app.driver.outcome import with_error
from app.files.tables import as_text
from app.runtime.terminal import Line
from app.studies.fitting.request import FitRequest
from app.studies.runner import TaskResult
from app.studies.study import Study

_WEIGHTS = {
    "sd": "by sd",
    "equal": "equal",
    "scatter": "by each curve's scatter",
    "range": "by each curve's range, as some curve is too short to show its scatter",
}


class Findings(NamedTuple):
    """Findings are all that a fit has found, as plain data that one rank can send to another."""

    report: Record  # as in fit.json
    fitted: Array  # the model's values at the measured points
    runs: dict[str, TaskResult]  # by the names of the experiments
    prediction: dict[str, Array]
    summary: Record


@dataclass(frozen=True, repr=False)
class FitResult(Displayed):
    """The outcome of `run_fit`. `plot()` draws it.

    values, errors, intervals   by name: the best value, its standard error, and its 95 % interval.
                                Those of a design are from the solver's own error
    correlation, rms, aic, weights, warnings   as in fit.json, all of which is in `report`
    residuals     data − fit, by curve, in the order of time
    case          the case with the fitted values
    series        of that case; if all data are in experiments, of the first of those
    experiments   the series of each
    prediction    the columns of prediction.csv. Its events are in report["prediction"]
    summary       as in summary.json
    """

    values: dict[str, float]
    errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlation: dict[str, dict[str, float]]
    rms: float
    aic: float
    warnings: list[str]
    residuals: dict[str, Array]
    case: Case
    series: dict[str, Array]
    summary: dict[str, Any]
    weights: str = ""
    experiments: dict[str, dict[str, Array]] = field(default_factory=dict)
    prediction: dict[str, Array] = field(default_factory=dict)
    report: dict[str, Any] = field(default_factory=dict)
    _draw: Callable[[], Any] | None = field(default=None, compare=False)

    @classmethod
    def of(cls, request: FitRequest, found: Findings) -> "FitResult":
        """Return the result of a request."""
        report, residuals = found.report, request.data.measured - found.fitted
        return cls(
            values=report["values"],
            errors=report["errors"],
            intervals=report["intervals"],
            correlation=report.get("correlation", {}),
            rms=report["rms"],
            aic=report.get("aic", math.nan),
            warnings=report["warnings"],
            residuals={label: residuals[part] for label, part in request.data.parts.items()},
            case=with_values(request.case, report["values"]),
            series=next(iter(found.runs.values())).series,
            summary=found.summary,
            weights=report.get("weights", ""),
            experiments={name: run.series for name, run in found.runs.items() if name},
            prediction=found.prediction,
            report=report,
            _draw=partial(_figure, request, found),
        )

    def plot(self) -> Any:
        """Return a Matplotlib figure of the data, the fit, its residuals and any prediction."""
        assert self._draw
        return self._draw()

    @override
    def _shown(self) -> tuple[list[Line], list[str]]:
        lines = [(name, _value(self.report, name)) for name in self.values]
        return [*lines, *_lines(self.report)], self.warnings


def _figure(request: FitRequest, found: Findings) -> Any:
    from app.studies.fitting.picture import draw_fit  # Matplotlib is optional

    return draw_fit(request, found)


def _interval(report: Record, name: str) -> str:
    low, high = report["intervals"][name]
    method = " (profile)" if report["interval_methods"][name] == "profile" else ""
    return f"{low:.5g} to {high:.5g}{method}"


def _value(report: Record, name: str) -> str:
    value, error = report["values"][name], report["errors"][name]
    if "target" in report:
        return with_error(value, error)
    return f"{value:.6g} ± {error:.2g}, or within {_interval(report, name)} at 95 %"


def _lines(report: Record) -> Iterator[Line]:
    for label, target in report.get("target", {}).items():
        reached = with_error(None if math.isnan(target["reached"]) else target["reached"], None)
        yield "Reached", f"{label} = {reached}, for {target['wanted']:g}"
    if "weights" in report:
        quality = f"rms {report['rms']:.5g} over {report['points']:,} points"
        yield "Weights", "; else ".join(_WEIGHTS[kind] for kind in report["weights"].split(" and "))
        yield "Residuals", f"{quality}, AIC {report['aic']:.1f}"
    own = ", ".join(f"{size:.2g} in {kind}" for kind, size in report["solver_error"].items())
    yield "Solver's error", f"rms {own}" if own else "unknown"
    for bands in report.get("prediction", {}).values():
        for name, band in bands.items():
            yield "Predicted", f"{name}: {_band(*band.values())}"


def _band(value: float | None, low: float | None, high: float | None) -> str:
    if value is None:
        return "not reached"
    return f"{value:.5g}, within {low:.5g} to {high:.5g} at 95 %"


def show(study: Study, found: Findings, columns: list[str]) -> None:
    """Print the values, and the last predictions of these columns."""
    report, names = found.report, list(found.report["values"])
    if "target" in report:
        study.terminal.lines(("Design", f"{name} = {_value(report, name)}") for name in names)
    else:
        rows = [["", "value", "standard error", "95 % interval", "correlation"]]
        width = 6 * len(names) - 7  # of the last row's correlations, at five characters and a space
        for index, name in enumerate(names):
            earlier = " ".join(f"{report['correlation'][name][n]:5.2f}" for n in names[:index])
            cells = f"{report['values'][name]:.6g}", f"{report['errors'][name]:.3g}"
            rows.append([name, *cells, _interval(report, name), earlier.ljust(width)])
        study.terminal.paragraph(as_text(rows))
    lines, table = list(_lines(report)), found.prediction
    for column in (column for column in columns if column in table):
        band = _band(*(table[column + side][-1] for side in ("", "_low", "_high")))
        lines.append(("Predicted", f"{column} at t = {table['time'][-1]:g}: {band}"))
    study.terminal.lines([*lines, study.describe_cost()])
