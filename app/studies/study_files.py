"""A study's directory: its files, and the journal from which it resumes."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI

from app.base.arrays import Record
from app.base.errors import InputError, shorten
from app.case.dump import as_data, identity, with_rule_of
from app.case.schema import Case
from app.driver.job import Job
from app.files.directory import RESULTS, refuse_foreign_files, set_aside
from app.files.tables import as_json, write_columns, write_table
from app.files.writing import replace_text, writing
from app.runtime.terminal import Terminal
from app.studies.runner import TaskResult

JOURNAL = "journal.jsonl"


class StudyFiles:
    """A study's files are written by rank 0. On a resume, `earlier` has the journal's entries."""

    def __init__(self, directory: Path, problem: Record, resume: bool, terminal: Terminal) -> None:
        self.directory = directory
        problem = json.loads(json.dumps(problem))
        refuse_foreign_files(directory)
        self.earlier = self._read_journal(problem) if resume else []
        if resume and not self.earlier:
            terminal.warn(f"{directory} has nothing to resume from: starting afresh.")
        with self.writing(JOURNAL) as path:
            if not self.earlier:
                set_aside(directory, RESULTS, terminal)
            replace_text(directory / "summary.json", as_json({"status": "running"}))
            replace_text(path, "".join(f"{json.dumps(e)}\n" for e in [problem, *self.earlier]))

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """Give the path of a file, and name it in the error if it cannot be written."""
        with writing(MPI.COMM_SELF, self.directory / name):
            yield self.directory / name

    def note(self, entry: Record) -> None:
        """Append an entry to the journal, and wait until it is on the disk."""
        with self.writing(JOURNAL) as path, path.open("a", encoding="utf-8") as journal:
            journal.write(f"{json.dumps(entry)}\n")
            journal.flush()
            os.fsync(journal.fileno())

    def write_text(self, name: str, text: str) -> None:
        """Replace a file as a whole."""
        with self.writing(name) as path:
            replace_text(path, text)

    def write_run(self, folder: str, outcome: TaskResult) -> None:
        """Write those of a run's series, samples and estimates that it has."""
        for name, table in (("series", outcome.series), ("samples", outcome.samples)):
            if len(table["time"]):
                with self.writing(f"{folder}/{name}.csv") as path:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    write_table(path, list(table), np.column_stack(list(table.values())))
        if outcome.estimates:
            with self.writing(f"{folder}/estimates.csv") as path:
                write_columns(path, outcome.estimates)

    def _read_journal(self, problem: Record) -> list[Record]:
        """Return the journal's entries, or refuse another study's. A kill may cut the last."""
        path, entries = self.directory / JOURNAL, []
        for line in path.read_bytes().splitlines() if path.exists() else []:
            try:
                entries.append(dict(json.loads(line)))
            except (ValueError, TypeError):
                break
        before = entries[0] if entries else problem
        if changed := [key for key in before | problem if before.get(key) != problem.get(key)]:
            raise InputError(
                f"{self.directory} holds another study: {shorten(', '.join(changed), 200)} "
                "changed. Undo the change, or run without --resume."
            )
        return entries[1:]


def with_rule_of_journal(case: Case, job: Job) -> Case:
    """Return the case with the rule of the study that is resumed, if it leaves the rule open."""
    problem = {}
    if job.resume and job.directory and job.comm.rank == 0:
        with (
            suppress(OSError, ValueError, TypeError),
            (job.directory / JOURNAL).open("rb") as journal,
        ):
            problem = dict(json.loads(journal.readline()))
    return with_rule_of(job.comm.bcast(problem), case)


def problem_of(case: Case) -> Record:
    """Return what the runs of a study depend on."""
    data = as_data(case)
    readings = {f"output.{k}": data["output"][k] for k in ("quantities", "events", "samples")}
    readings |= {"output.peaks": case.output.peaks} if case.output.peaks else {}
    return identity(case) | readings | {"accuracy": data["accuracy"]}
