"""Every combination of the values under [sweep]."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, override

from mpi4py import MPI

from app.base.arrays import Array, Record
from app.base.errors import Error, InputError
from app.case.dump import as_toml
from app.case.load import with_values
from app.case.schema import Case
from app.case.studies import swept_values
from app.driver.display import Displayed
from app.driver.driver import check
from app.driver.job import Job
from app.files.stored import read_series
from app.files.tables import as_text
from app.outputs.reports.peaks import peaks_by_name
from app.runtime.terminal import Line, Progress
from app.studies.runner import Task, TaskResult, Values, names_that_change_the_mesh, spell_values
from app.studies.study import Study, conduct
from app.studies.study_files import problem_of, with_rule_of_journal
from app.studies.sweep_table import SweepTable

MOST_WARNINGS = 20


@dataclass(frozen=True, repr=False)
class SweepResult(Displayed):
    """The outcome of `run_sweep`. `plot()` draws it.

    table     the columns of sweep.csv, by name. pandas.DataFrame(table) takes them
    series    `series[i]` has the series of row i, or is empty if that run failed
    summary   as in summary.json. Read its "warnings" and "failures"
    """

    table: dict[str, Any]
    series: Sequence[dict[str, Array]]
    summary: dict[str, Any]
    _draw: Callable[[], Any] | None = field(default=None, compare=False)

    def plot(self) -> Any:
        """Return a Matplotlib figure of the curves, and of events and peaks against the values."""
        if len(self.summary["failures"]) == self.summary["runs"]:
            raise InputError('all runs failed, so nothing can be drawn. See summary["failures"].')
        assert self._draw
        return self._draw()

    @override
    def _shown(self) -> tuple[list[Line], list[str]]:
        runs = f"{self.summary['runs']:,}, of which {len(self.summary['failures']):,} failed"
        return [("Runs", runs), ("Columns", ", ".join(self.table))], self.summary["warnings"]


def _figure(case: Case, *drawn: Any) -> Any:
    from app.studies.pictures import draw_sweep  # Matplotlib is optional

    return draw_sweep(case, *drawn)


def run_sweep(
    case: Case,
    *,
    comm: MPI.Comm | None = None,
    output: str | Path | None = None,
    resume: bool = False,
    progress: bool = False,
) -> SweepResult:
    """Run every combination of the values under a case's [sweep].

        sweep = app.run_sweep(app.make_case(case, {"sweep.D": [0.1, 0.2, 0.5]}))

    A run that fails is marked in the table, and not raised. `output` is a directory for the files,
    `resume` does only the runs that are missing there, and `progress` prints.
    """
    return sweep(case, Job.of_call(comm, output, resume, progress))


def sweep(case: Case, job: Job) -> SweepResult:
    """Run every combination, and show and write the table."""
    case = with_rule_of_journal(case, job)
    values = swept_values(case)
    combinations = _combinations_of(values)
    job.terminal.lines(_describe_sweep(values))
    problem = problem_of(case) | {"sweep": list(values.items())}
    first = next(_valid(case, combinations), combinations[0])
    _check_combinations(case, [first])  # it fails only if no combination is valid
    result, drawn = conduct(
        {"": case}, first, problem, job, lambda study: _Sweep(case, values, first, study).run()
    )
    return replace(result, _draw=partial(_figure, case, *drawn))


def check_sweep(case: Case, job: Job) -> None:
    """Check the values of every combination, and the first one against its mesh."""
    values = swept_values(case)
    combinations = _combinations_of(values)
    _check_combinations(case, combinations)
    job.terminal.lines(_describe_sweep(values))
    check(with_values(case, combinations[0]), job)


def _combinations_of(values: dict[str, list[float]]) -> list[dict[str, float]]:
    """Return every combination of the values. The last name changes fastest."""
    return [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]


def _describe_sweep(values: dict[str, list[float]]) -> Iterator[Line]:
    for name, listed in values.items():
        yield "Sweep", f"{name}: {len(listed):,} values, {min(listed):g} to {max(listed):g}"
    yield "Runs", f"{math.prod(map(len, values.values())):,}"


def _check_combinations(case: Case, combinations: Sequence[Values]) -> None:
    for values in combinations:
        try:
            with_values(case, values)
        except InputError as error:
            raise InputError(f"sweep, with {spell_values(values)}: {error}") from None


def _valid(case: Case, combinations: Sequence[Values]) -> Iterator[Values]:
    for values in combinations:
        with suppress(InputError):
            with_values(case, values)
            yield values


def _folder(index: int) -> str:
    return f"sweep-runs/{index + 1:04d}"


class _StoredSeries(Sequence[dict[str, Array]]):
    """The runs' series are read on demand, so that memory does not grow with their number."""

    def __init__(self, directory: Path, count: int, finished: Iterable[int]) -> None:
        self._directory, self._count, self._finished = directory, count, set(finished)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[each] for each in chosen]
        return read_series(self._directory / _folder(chosen)) if chosen in self._finished else {}


class _Sweep:
    def __init__(
        self, case: Case, values: dict[str, list[float]], first: Values, study: Study
    ) -> None:
        self.case, self.values, self.first, self.study = case, values, first, study
        self.combinations = _combinations_of(values)
        self.records: dict[int, Record] = {entry["run"]: entry for entry in study.earlier}
        self.series: list[dict[str, Array]] = [{} for _ in self.combinations]
        self.failures: dict[int, str] = {}
        summaries = (entry["summary"] for entry in study.earlier if "summary" in entry)
        self.first_summary: Record = next(summaries, {})

    def run(self) -> tuple[SweepResult, tuple[Any, ...]]:
        """Return the result and what is drawn of it, which can both be sent to other ranks."""
        files = self.study.files
        if files:
            files.write_text("case.toml", as_toml(self.case, files.directory))
        try:
            self._perform()
        finally:  # what is done is worth a table, even if the rest is not
            table = SweepTable(self.case, self.combinations, self.records, self.failures)
            if files:
                files.write_text("sweep.csv", table.as_csv())
        return self._finish(table)

    def _perform(self) -> None:
        team, count = self.study.team, len(self.combinations)
        left = [index for index in self._order() if index not in self.records]
        if self.records:
            self.study.terminal.lines([("Resumed", f"after {len(self.records):,} runs")])
        outcomes = team.perform([Task(self.combinations[index]) for index in left])
        with Progress(self.study.terminal, "Run", count, done=len(self.records)) as progress:
            for index, outcome in zip(left, outcomes, strict=True):
                if isinstance(outcome, Error):
                    self._note_failure(index, outcome)
                else:
                    self._keep(index, outcome)
                progress.update(done=len(self.records) + len(self.failures))

    def _note_failure(self, index: int, error: Error) -> None:
        self.failures[index] = str(error)
        if len(self.failures) <= MOST_WARNINGS:
            self.study.warn(f"{self._name(index)} failed. {error}")

    def _order(self) -> list[int]:
        """Return the runs in an order in which those that share a mesh follow each other."""
        names = names_that_change_the_mesh(self.case, self.first, self.values)
        keys = [[values[name] for name in names] for values in self.combinations]
        return sorted(range(len(keys)), key=keys.__getitem__)

    def _keep(self, index: int, outcome: TaskResult) -> None:
        if files := self.study.files:
            files.write_run(_folder(index), outcome)
        else:
            self.series[index] = outcome.series
        self.records[index] = record = {
            "run": index,
            "final": {name: float(column[-1]) for name, column in outcome.series.items()},
            "events": outcome.summary["events"] | peaks_by_name(outcome.summary),
            "warnings": outcome.summary["warnings"],
        }
        self.study.note(record if self.first_summary else record | {"summary": outcome.summary})
        self.first_summary = self.first_summary or outcome.summary

    def _name(self, index: int) -> str:
        return f"Run {index + 1} ({spell_values(self.combinations[index])})"

    def _finish(self, table: SweepTable) -> tuple[SweepResult, tuple[Any, ...]]:
        study, files = self.study, self.study.files
        self._pass_on_warnings()
        series: Sequence[dict[str, Array]] = self.series
        if files:
            series = _StoredSeries(files.directory, len(self.combinations), self.records)
        drawn = self.values, series, table.notable(), table.events
        if self.records:
            study.draw("sweep", partial(_figure, self.case, *drawn))
        failures = {str(index + 1): text for index, text in sorted(self.failures.items())}
        verdict = {"status": "failed" if failures else "finished", "failures": failures}
        summary = study.summary(self.first_summary) | verdict | {"runs": len(self.combinations)}
        study.write_summary(summary)
        study.terminal.paragraph(as_text(table.excerpt()))
        study.terminal.lines([study.describe_cost()])
        return SweepResult(table.columns, series, summary), drawn

    def _pass_on_warnings(self) -> None:
        """Give each of the runs' warnings once, and name the runs unless all gave it."""
        runs: dict[str, list[int]] = {}
        for index, record in sorted(self.records.items()):
            for text in record["warnings"]:
                runs.setdefault(text, []).append(index)
        for text, (first, *others) in itertools.islice(runs.items(), MOST_WARNINGS):
            more = f" and {len(others):,} more" if others else ""
            everywhere = len(others) + 1 == len(self.records)
            self.study.warn(text if everywhere else f"{self._name(first)}{more}: {text}")
        if len(runs) > MOST_WARNINGS:
            self.study.warn(f"The runs gave {len(runs) - MOST_WARNINGS:,} further warnings.")
