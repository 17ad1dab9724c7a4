"""A fit or a design, from its case to its files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from app.accuracy.mesh_level import starting_case
from app.base.arrays import Array, Record
from app.base.errors import Error, InputError, SolveError
from app.case.dump import as_toml
from app.case.load import with_values
from app.case.schema import Case
from app.driver.driver import check
from app.driver.job import Job
from app.files.tables import as_csv, as_json, as_text_cell, write_columns
from app.outputs.columns import Columns
from app.run.discretisation import Discretisation
from app.runtime.terminal import Progress
from app.studies.fitting import assessment
from app.studies.fitting.measurements import Measurements, Targets
from app.studies.fitting.prediction import Prediction, predict
from app.studies.fitting.request import FitRequest
from app.studies.fitting.result import Findings, FitResult, show
from app.studies.fitting.search import Optimum, Search
from app.studies.fitting.statistics import Uncertainty, rms
from app.studies.fitting.variables import Variables
from app.studies.runner import names_that_change_the_mesh, spell_values
from app.studies.study import Study, conduct
from app.studies.study_files import StudyFiles, with_rule_of_journal

NUDGE = 0.1  # of the search's variables, to see whether one changes the mesh


def run_fit(
    case: Case,
    *,
    comm: MPI.Comm | None = None,
    output: str | Path | None = None,
    resume: bool = False,
    progress: bool = False,
) -> FitResult:
    """Fit the values under a case's [fit] to its data, or find those that hit its target.

        case = app.make_case(case, {"fit": {"vary": {"D": [1e-6, 1]}, "data": {"mass": table}}})
        fit = app.run_fit(case)

    Read the result's `warnings` before you trust its `values`. `output` is a directory for the
    files, `resume` goes on from the best values there, and `progress` prints.
    """
    return fit(case, Job.of_call(comm, output, resume, progress))


def fit(given: Case, job: Job) -> FitResult:
    """Fit the values, judge them, and show and write the results."""
    request = FitRequest(with_rule_of_journal(given, job))
    job.terminal.lines(request.describe())
    first = request.data.experiments[0].own(request.start)
    found = conduct(
        request.cases, first, request.problem(), job, lambda study: _Fit(request, study).run()
    )
    return FitResult.of(request, found)


def check_fit(given: Case, job: Job) -> None:
    """Find what faults can be found without a run, and show how the data are read."""
    request = FitRequest(given)
    job.terminal.lines(request.describe())
    for notice in request.notices:
        job.terminal.warn(notice)
    for experiment in request.with_the_prediction:
        case = with_values(experiment.case, experiment.own(request.start))
        try:
            columns = Columns(Discretisation(starting_case(case)[0], job.monitor).regions)
            check(case, job)
        except InputError as error:
            raise InputError(experiment.message(str(error))) from None
        request.data.refuse_unknown_names(experiment, columns.names, columns.timeless)


class _Fit:
    def __init__(self, request: FitRequest, study: Study) -> None:
        self.request, self.study, self.data = request, study, request.data
        self.search = Search(study.team, self.data, Variables(request.unknowns), self._report)
        self.progress = Progress(study.terminal, "Iteration")
        self.iterations = len(study.earlier)
        self._columns = list(dict.fromkeys(curve.column for curve in self.data.curves.values()))
        self.failure: Error | None = None  # it is raised once the rest has been written

    def run(self) -> Findings:
        """Find the values, and write and show them."""
        study, found = self.study, self._find(self._start())
        if study.files:
            self._write(study.files, found)
        study.write_summary(found.summary)
        show(study, found, self._columns)
        if self.failure:
            raise self.failure
        return found

    def _start(self) -> dict[str, float]:
        """Return the values to start from: the case's, or the best of a resumed fit."""
        study, start = self.study, self.request.start
        for notice in self.request.notices:
            study.warn(notice)
        self._refuse_two_kinds_of_mesh()
        if isinstance(self.data, Targets):
            self.data.take_sizes_from(self.data.read(self.search.plain_runs(start)))
        if study.earlier:
            start = min(study.earlier, key=lambda entry: entry["misfit"])["values"]
            study.terminal.lines([("Resumed", f"after iteration {self.iterations}")])
        return start

    def _find(self, start: dict[str, float]) -> Findings:
        study, data = self.study, self.data
        optimum, prediction = self.search.optimum(start), None
        if isinstance(data, Targets):
            plain = self.search.plain_runs(optimum.values)
            report, self.failure = assessment.assess_design(study, data, optimum, plain)
        else:
            optimum, uncertainty, intervals = assessment.find_intervals(study, self.search, optimum)
            plain = self.search.plain_runs(optimum.values)
            report = assessment.assess_fit(study, data, optimum, uncertainty, plain) | intervals
            prediction = self._predict(optimum, uncertainty, report)
        report |= {"prediction": prediction.timeless} if prediction else {}
        runs = {each.name: run for each, run in zip(data.experiments, plain, strict=True)}
        return Findings(
            report | {"warnings": list(study.warnings)},
            optimum.predicted,
            runs,
            prediction.table if prediction else {},
            study.summary(plain[0].summary),
        )

    def _predict(
        self, optimum: Optimum, uncertainty: Uncertainty, report: Record
    ) -> Prediction | None:
        if not (experiment := self.request.prediction):
            return None
        if "profile" in report["interval_methods"].values():
            self.study.warn(
                experiment.message(
                    "the model is far from linear in these values, so the band is only a guide. "
                    "It is widened to hold the curves at the ends of the profiles."
                )
            )
        try:
            return predict(experiment, optimum, uncertainty, self._columns, self.study.warn)
        except (InputError, SolveError) as error:
            self.failure = type(error)(f"The fit is done, but its prediction failed. {error}")
            return None

    def _refuse_two_kinds_of_mesh(self) -> None:
        variables, start = self.search.variables, self.request.start
        nearby = variables.point(start) + np.array([[-NUDGE], [NUDGE]])
        numbers = np.array([variables.numbers(point) for point in nearby]).T.tolist()
        for each in self.request.with_the_prediction:
            if each.case.accuracy.tolerance:
                others: Any = each.own(dict(zip(variables.names, numbers, strict=True)))
                if names := names_that_change_the_mesh(each.case, each.own(start), others):
                    raise InputError(
                        f"fit.vary.{names[0]} changes the mesh, and so does accuracy.tolerance. "
                        "Remove the tolerance: the fit still says if the mesh is too coarse."
                    )

    def _report(self, values: dict[str, float], residuals: Array) -> None:
        self.iterations += 1
        self.study.note({"values": values, "misfit": rms(residuals / self.data.first_noise())})
        text = f"{self.iterations}, rms {rms(residuals):.4g}, {spell_values(values, digits=5)}"
        self.progress.update(text, always=self.iterations == 1)

    def _write(self, files: StudyFiles, found: Findings) -> None:
        case = with_values(self.request.case, found.report["values"])
        files.write_text("fit.json", as_json(found.report))
        files.write_text("case.toml", as_toml(case, files.directory, "fitted"))
        if not isinstance(self.data, Targets):
            files.write_text("fit-residuals.csv", as_csv(_residual_rows(self.data, found.fitted)))
        for name, run in found.runs.items():
            files.write_run(f"fit-runs/{name}" if name else ".", run)
        if found.prediction:
            with files.writing("prediction.csv") as path:
                write_columns(path, found.prediction)
        self.study.draw("fit", FitResult.of(self.request, found).plot)


def _residual_rows(data: Measurements, predicted: Array) -> Iterator[Sequence[object]]:
    """Yield the rows of fit-residuals.csv. With experiments, a last column names them."""
    has_names = any(experiment.name for experiment in data.experiments)
    yield ["column", "time", "data", "sd", "fit", "residual"] + (
        ["experiment"] if has_names else []
    )
    for label, curve in data.curves.items():
        column, own = as_text_cell(curve.column), predicted[data.parts[label]]
        name = [as_text_cell(curve.experiment.name)] if has_names else []
        sd = [""] * len(own) if curve.sd is None else curve.sd.tolist()
        numbers = curve.times.tolist(), curve.values.tolist(), sd, own.tolist()
        for time, value, deviation, fitted in zip(*numbers, strict=True):
            yield [column, time, value, deviation, fitted, value - fitted, *name]
