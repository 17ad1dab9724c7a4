"""A fit from its case to its files."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array, Record
from app.base.errors import InputError, shorten
from app.case.load import make_case, with_values
from app.case.schema import Case
from app.case.studies import Unknown, measured_curves, unknowns
from app.job.job import check
from app.output.tables import as_csv
from app.studies.fitting import diagnosis
from app.studies.fitting.data import Data
from app.studies.fitting.search import Optimum, Search
from app.studies.fitting.solver_error import solver_errors
from app.studies.fitting.statistics import Mask, Uncertainty, akaike, rms, uncertainty
from app.studies.fitting.variables import Variables
from app.studies.progress import Progress
from app.studies.runner import Outcome
from app.studies.study import Place, Study, conduct, place_for
from app.studies.study_files import StudyFiles, as_text_cell, problem_of

IDLE = 1e-6  # of a curve's size: a smaller response to a step of 1 in a variable is round-off


@dataclass(frozen=True)
class FitResult:
    """The entries of fit.json; the case with the fitted values; and its series and summary."""

    values: dict[str, float]
    errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlation: dict[str, dict[str, float]]
    rms: float
    aic: float
    warnings: list[str]
    residuals: dict[str, Array]  # data − fit, by column, in the order of time
    case: Case
    series: dict[str, Array]
    summary: dict[str, Any]


def run_fit(
    case: Case,
    *,
    comm: MPI.Comm | None = None,
    output: str | Path | None = None,
    resume: bool = False,
    progress: bool = False,
) -> FitResult:
    """Fit the values under [fit] to its curves. Read `warnings` before you trust them."""
    return fit(case, place_for(comm, output, resume, progress))


def fit(given: Case, place: Place) -> FitResult:
    request = Request(given)
    place.terminal.lines(request.describe())
    case, start = request.case, request.start

    def work(study: Study) -> Record:
        return _Fit(request, study).run()

    found = conduct(case, start, request.problem(), place, work)
    return FitResult(**found, case=with_values(case, found["values"]))


def check_fit(given: Case, place: Place) -> None:
    request = Request(given)
    place.terminal.lines(request.describe())
    for notice in request.notices:
        place.terminal.warn(notice)
    check(request.case, place.comm, place.terminal)


class Request:
    """What [fit] asks for. Its case lasts at least until the last measurement."""

    def __init__(self, given: Case) -> None:
        if not given.fit:
            raise InputError("the case has no [fit], with its keys vary and data.")
        self.unknowns: list[Unknown] = unknowns(given)
        self.start = {unknown.name: unknown.start for unknown in self.unknowns}
        self.data = Data(measured_curves(given))
        self.notices = list(self._notices())
        points = sum(len(np.unique(table.times)) for table in self.data.curves.values())
        if points < len(self.start) or len(self.data.measured) <= len(self.start):
            raise InputError(
                f"fit: {len(self.data.measured)} measurements at {points} times are too few for "
                f"{len(self.start)} unknowns."
            )
        self.case = self._long_enough(given, float(self.data.times[-1]))

    def describe(self) -> Iterator[tuple[str, str]]:
        for each in self.unknowns:
            yield "Vary", f"{each.name} from {each.start:g}, within {each.low:g} to {each.high:g}"
        for column, table in self.data.curves.items():
            weights = "" if table.sd is None else f"; sd {table.sd.min():g} to {table.sd.max():g}"
            yield "Data", f"{shorten(column)}: {table}{weights}"

    def problem(self) -> Record:
        bounds = [(each.name, each.low, each.high) for each in self.unknowns]
        return problem_of(self.case) | {"fit.vary": bounds, "fit.data": self.data.digest()}

    def _notices(self) -> Iterator[str]:
        for column, table in self.data.curves.items():
            yield from (f"fit.data.{column}: {notice}" for notice in table.notices)
            if table.unused_sd:
                yield (
                    f"fit.data.{column}: all points weigh alike. If {table.unused_sd} holds "
                    "standard deviations, name it with `sd`."
                )

    def _long_enough(self, given: Case, last: float) -> Case:
        if "time.end" in self.start:
            raise InputError("fit.vary.time.end: no measurement depends on when the run ends.")
        if isinstance(given.time.grid, tuple):
            if last > given.time.end:
                raise InputError(f"time.grid ends at {given.time.end:g}, and the data at {last:g}.")
            return given
        stated = "end" in given._given.get("time", {})
        if stated and last > given.time.end:
            self.notices.append(
                f"time.end is raised from {given.time.end:g} to {last:g}, for the data."
            )
        wanted = max(
            last,
            *given.output.samples,
            *(given.output.times or ()),
            given.time.end if stated else 0,
        )
        return make_case(given, {"time.end": wanted}) if wanted != given.time.end else given


class _Fit:
    def __init__(self, request: Request, study: Study) -> None:
        self.request, self.study, self.data = request, study, request.data
        self.variables = Variables(request.unknowns)
        self.progress = Progress(study.terminal)
        self.iterations = len(study.earlier)

    def run(self) -> Record:
        study, start = self.study, self.request.start
        for notice in self.request.notices:
            study.warn(notice)
        self._refuse_two_kinds_of_mesh()
        if study.earlier:
            start = min(study.earlier, key=lambda entry: entry["misfit"])["values"]
            study.terminal.lines([("Resumed", f"after iteration {self.iterations}")])
        search = Search(study.team, self.data, self.variables, self._report)
        optimum = search.optimum(start)
        plain = search.run(optimum.point, {})
        case = with_values(self.request.case, self.variables.values(optimum.point))
        report = self._assess(case, optimum, plain)
        residuals = self.data.measured - optimum.predicted
        if study.files:
            self._write(study.files, case, report, optimum, plain)
        summary = study.summary(plain.summary)
        if study.files:
            study.files.write_summary(summary)
        self._show(report)
        by_column = {column: residuals[part] for column, part in self.data.parts.items()}
        del report["solver_error"], report["points"]
        return report | {"residuals": by_column, "series": plain.series, "summary": summary}

    def _refuse_two_kinds_of_mesh(self) -> None:
        request = self.request
        if request.case.accuracy.tolerance:
            nearby = self.variables.point(request.start) + np.array([[-0.1], [0.1]])
            values = np.array([self.variables.numbers(point) for point in nearby]).T.tolist()
            others = dict(zip(self.variables.names, values, strict=True))
            for name in self.study.team.runner.reshaping(request.start, others):
                raise InputError(
                    f"fit.vary.{name} changes the mesh, and so does accuracy.tolerance. Remove "
                    "the tolerance: the fit still says if the mesh is too coarse."
                )

    def _report(self, values: dict[str, float], residuals: Array) -> None:
        self.iterations += 1
        self.study.note({"values": values, "misfit": rms(residuals / self.data.first_noise())})
        place = ", ".join(f"{name} = {value:.5g}" for name, value in values.items())
        text = f"rms {rms(residuals):.4g}, {place}"
        self.progress.say(f"Iteration {self.iterations}", text, always=self.iterations == 1)

    def _assess(self, case: Case, optimum: Optimum, plain: Outcome) -> Record:
        study, data, variables, point = self.study, self.data, self.variables, optimum.point
        residuals, weights = data.measured - optimum.predicted, 1 / optimum.noise
        idle = self._idle(optimum)
        jacobian = optimum.derivatives * weights[:, None]
        spread = uncertainty(jacobian, residuals * weights, data.has_sd, idle)
        for text in plain.summary["warnings"]:
            study.warn(text)
        if not optimum.converged:
            study.warn(
                "The search has not converged. Fit again from these values, or fewer of them."
            )
        errors = solver_errors(case, optimum, plain.summary["unknowns"], study.warn)
        floor = sum((np.abs(error) for error, _ in errors.values()), np.zeros_like(residuals))
        for text in (
            *diagnosis.about_values(variables, point, spread, idle),
            *diagnosis.about_residuals(data, residuals, floor, len(point)),
            *diagnosis.about_solver(data, errors.values(), residuals, weights, spread),
        ):
            study.warn(text)
        return _values(variables, point, spread) | {
            "rms": rms(residuals),
            "aic": akaike(data, residuals, len(point)),
            "warnings": list(study.warnings),
            "points": len(residuals),
            "solver_error": {kind: rms(error) for kind, (error, _) in errors.items()},
        }

    def _idle(self, optimum: Optimum) -> Mask:
        """Which variables no curve responds to."""
        responses = [
            np.abs(optimum.derivatives[part]).max(axis=0) / self.data.size(column)
            for column, part in self.data.parts.items()
        ]
        return np.asarray(np.max(responses, axis=0) < IDLE)

    def _write(
        self, files: StudyFiles, case: Case, report: Record, optimum: Optimum, plain: Outcome
    ) -> None:
        files.write_text("fit.json", json.dumps(_strict(report), indent=2) + "\n")
        files.write_text("fit-residuals.csv", as_csv(self._rows(optimum.predicted)))
        files.write_case(case, output="fitted")
        files.write_run(".", plain)

        def draw(path: Path) -> None:
            from app.studies.pictures import draw_fit

            residuals = self.data.measured - optimum.predicted
            draw_fit(case, self.data, plain.series, residuals, report, path)

        self.study.draw("fit.png", draw)

    def _rows(self, predicted: Array) -> Iterator[list[object]]:
        yield ["column", "time", "data", "sd", "fit", "residual"]
        for column, table in self.data.curves.items():
            own = predicted[self.data.parts[column]]
            sd = [""] * len(own) if table.sd is None else table.sd.tolist()
            numbers = table.times.tolist(), table.values.tolist(), sd, own.tolist()
            for time, value, deviation, fitted in zip(*numbers, strict=True):
                yield [as_text_cell(column), time, value, deviation, fitted, value - fitted]

    def _show(self, report: Record) -> None:
        names = self.variables.names
        rows = [["", "value", "standard error", "95 % interval", "correlation"]]
        for index, name in enumerate(names):
            low, high = report["intervals"][name]
            earlier = " ".join(f"{report['correlation'][name][n]:5.2f}" for n in names[:index])
            cells = f"{report['values'][name]:.6g}", f"{report['errors'][name]:.3g}"
            rows.append(
                [name, *cells, f"{low:.5g} to {high:.5g}", earlier.ljust(6 * len(names) - 7)]
            )
        self.study.show(rows)
        quality = (
            f"rms {report['rms']:.5g} over {report['points']:,} points, AIC {report['aic']:.1f}"
        )
        own = ", ".join(f"{size:.2g} in {kind}" for kind, size in report["solver_error"].items())
        lines = [("Residuals", quality), ("Solver's error", f"rms {own}" if own else "unknown")]
        self.study.terminal.lines([*lines, self.study.describe_cost()])


def _values(variables: Variables, point: Array, spread: Uncertainty) -> Record:
    def by_name(entries: Any) -> Record:
        return dict(zip(variables.names, entries, strict=True))

    return {
        "values": variables.values(point),
        "errors": by_name((spread.errors * variables.slopes(point)).tolist()),
        "intervals": by_name(map(tuple, spread.intervals(variables, point).tolist())),
        "correlation": by_name(map(by_name, spread.correlation.tolist())),
    }


def _strict(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, Mapping):
        return {key: _strict(part) for key, part in value.items()}
    if isinstance(value, tuple):
        return [_strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
