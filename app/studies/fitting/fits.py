"""A fit from its case to its files."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from app.accuracy.mesh_level import starting_case
from app.base.arrays import Array, Mask, Record
from app.base.errors import InputError
from app.case.dump import as_toml
from app.case.load import with_values
from app.case.schema import Case
from app.driver.driver import check
from app.driver.job import Job
from app.files.tables import as_csv, as_json, as_text
from app.outputs.columns import Columns
from app.run.discretisation import Discretisation
from app.runtime.terminal import Progress
from app.studies.fitting import diagnosis
from app.studies.fitting.model import Variables
from app.studies.fitting.request import FitRequest, Measurements
from app.studies.fitting.search import Optimum, Search
from app.studies.fitting.solver_error import solver_errors
from app.studies.fitting.statistics import Uncertainty, akaike, rms, uncertainty
from app.studies.runner import TaskResult
from app.studies.study import Study, conduct, drawing
from app.studies.study_files import StudyFiles, as_it_began, as_text_cell

IDLE = 1e-6  # of a curve's size: a smaller response to a step of 1 in a variable is round-off


@dataclass(frozen=True)
class FitResult:
    """A result has the entries of fit.json, the fitted case, and its series and summary."""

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
    return fit(case, Job.of_call(comm, output, resume, progress))


def fit(given: Case, job: Job) -> FitResult:
    """Fit the values, judge them, and show and write the results."""
    request = FitRequest(as_it_began(given, job))
    job.terminal.lines(request.describe())
    case, start = request.case, request.start
    found = conduct(case, start, request.problem(), job, lambda study: _Fit(request, study).run())
    return FitResult(**found, case=with_values(case, found["values"]))


def check_fit(given: Case, job: Job) -> None:
    """Find what faults can be found without a run, and show how the data are read."""
    request = FitRequest(given)
    job.terminal.lines(request.describe())
    for notice in request.notices:
        job.terminal.warn(notice)
    regions = Discretisation(starting_case(request.case)[0], job.monitor).regions
    request.data.refuse_other_columns(Columns(regions).names)
    check(with_values(request.case, request.start), job)


class _Fit:
    def __init__(self, request: FitRequest, study: Study) -> None:
        self.request, self.study, self.data = request, study, request.data
        self.variables = Variables(request.unknowns)
        self.progress = Progress(study.terminal, "Iteration")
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
        study.write_summary(summary)
        _show(study, report)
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
        text = f"{self.iterations}, rms {rms(residuals):.4g}, {place}"
        self.progress.update(text, always=self.iterations == 1)

    def _assess(self, case: Case, optimum: Optimum, plain: TaskResult) -> Record:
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
        return _by_name(variables, point, spread) | {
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
        self, files: StudyFiles, case: Case, report: Record, optimum: Optimum, plain: TaskResult
    ) -> None:
        files.write_text("fit.json", as_json(report))
        files.write_text("fit-residuals.csv", as_csv(_residual_rows(self.data, optimum.predicted)))
        files.write_text("case.toml", as_toml(case, files.directory, "fitted"))
        files.write_run(".", plain)
        with files.writing("fit.png") as path, drawing(path.name, self.study.warn):
            from app.studies.pictures import draw_fit

            residuals = self.data.measured - optimum.predicted
            draw_fit(case, self.data, plain.series, residuals, report, path)


def _by_name(variables: Variables, point: Array, spread: Uncertainty) -> Record:
    def named(entries: Any) -> Record:
        return dict(zip(variables.names, entries, strict=True))

    return {
        "values": variables.values(point),
        "errors": named((spread.errors * variables.slopes(point)).tolist()),
        "intervals": named(map(tuple, spread.intervals(variables, point).tolist())),
        "correlation": named(map(named, spread.correlation.tolist())),
    }


def _residual_rows(data: Measurements, predicted: Array) -> Iterator[list[object]]:
    yield ["column", "time", "data", "sd", "fit", "residual"]
    for column, table in data.curves.items():
        own = predicted[data.parts[column]]
        sd = [""] * len(own) if table.sd is None else table.sd.tolist()
        numbers = table.times.tolist(), table.values.tolist(), sd, own.tolist()
        for time, value, deviation, fitted in zip(*numbers, strict=True):
            yield [as_text_cell(column), time, value, deviation, fitted, value - fitted]


def _show(study: Study, report: Record) -> None:
    names = list(report["values"])
    rows = [["", "value", "standard error", "95 % interval", "correlation"]]
    for index, name in enumerate(names):
        low, high = report["intervals"][name]
        earlier = " ".join(f"{report['correlation'][name][n]:5.2f}" for n in names[:index])
        cells = f"{report['values'][name]:.6g}", f"{report['errors'][name]:.3g}"
        rows.append([name, *cells, f"{low:.5g} to {high:.5g}", earlier.ljust(6 * len(names) - 7)])
    study.terminal.paragraph(as_text(rows))
    quality = f"rms {report['rms']:.5g} over {report['points']:,} points, AIC {report['aic']:.1f}"
    own = ", ".join(f"{size:.2g} in {kind}" for kind, size in report["solver_error"].items())
    lines = [("Residuals", quality), ("Solver's error", f"rms {own}" if own else "unknown")]
    study.terminal.lines([*lines, study.describe_cost()])
