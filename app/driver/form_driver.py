"""The way through the run of a caller's form."""

from collections.abc import Iterator

import numpy as np

from app.base.arrays import Array, Record
from app.case.schema import Case
from app.driver.job import Job
from app.driver.outcome import describe_outcome
from app.driver.system_driver import SystemDriver
from app.files.checkpoint import state as checkpoint
from app.files.checkpoint.container import Container
from app.files.checkpoint.forms import SAME, identity, refuse_another_form
from app.run.form_run import FormRun, order_of
from app.runtime.memory import peak_megabytes
from app.runtime.parallel import greatest
from app.runtime.terminal import Line
from app.variational.checks import FormProblem
from app.variational.model import FormModel
from app.variational.space import function_with
from meshes.adopt import adopt_without_names
from meshes.fingerprint import alike, fingerprint


class FormDriver(SystemDriver[FormRun]):
    """A form's driver sets its run up, from the start or from a checkpoint."""

    def __init__(self, problem: FormProblem, case: Case, job: Job) -> None:
        super().__init__(job, keeps_its_past=True)
        self._problem, self._case = problem, case
        self._domain = adopt_without_names(problem.u.function_space.mesh)
        resumed = self._go_on_from(self._find_checkpoint(of_a_form=True))
        with self.terminal.working("matrices and the initial value"):
            if resumed:
                self._resume(resumed)
            else:
                model = FormModel(problem, case, self._domain)
                self.run = FormRun(model, case, job.monitor, self.terminal.warn)
        self.terminal.lines(self._describe_problem())

    def _resume(self, found: Container) -> None:
        """Take the run up from a checkpoint, unless that is of another problem.

        u₀ is the checkpoint's. The caller's u may hold that, or where the run stood.
        """
        u, record, case = self._problem.u, found.record, self._case
        order = order_of(self._domain, u.function_space)
        if found.unknowns != order.total or not alike(record["mesh"], fingerprint(self._domain)):
            raise checkpoint.another_mesh(found)
        vectors = found.vectors(order)
        start = next(vectors)
        given = u.x.array[: len(start)].copy()
        function_with(start, into=u)
        model = FormModel(self._problem, case, self._domain)
        refuse_another_form(found, identity(model, case, order, record["form"]["first_end"]))
        saved = checkpoint.saved_of(record, vectors, len(record["checksums"]) - 1, len(start))
        self.run = FormRun(model, case, self.job.monitor, self.terminal.warn, saved)
        if not any(self._agree(given, known) for known in (start, self.latest_u())):
            raise checkpoint.another_problem(found, ["u had other values at t = 0"])

    def _agree(self, first: Array, second: Array) -> bool:
        """Tell whether two vectors are the same in each field, beside that field's size."""
        comm = self.job.comm
        return all(
            greatest(comm, np.abs(own * (first - second)))
            <= SAME * greatest(comm, np.abs(own * second))
            for own in self.run.model.members
        )

    def _describe_problem(self) -> Iterator[Line]:
        run, system = self.run, self.run.system
        kind = "linear" if system.is_linear else "nonlinear"
        yield "Fields", ", ".join(field.name for field in run.model.fields)
        yield (
            "Form",
            f"{kind}, on {run.domain.cell_count:,} cells, with {system.unknowns:,} unknowns",
        )
        if self._resumed:
            yield "Resumed", self._position()

    def latest_u(self) -> Array:
        """Return the values of u after the steps so far."""
        return self.run.solver.on_mesh(self.run.stepper.state.u, self.run.stepper.coordinates)

    def complete(self) -> Record:
        """Choose the steps and take them. Return the summary."""
        with self.recording_failure():
            self._prepare()
            for _ in self.blocks():
                pass
            self._save_at_the_end()
            summary = self._summary("finished", peak_megabytes(self.job.comm))
            table = self.run.errors.table()
            summary["final_errors"] = {k: float(e[-1]) for k, e in table.items() if k != "time"}
            if self._results:
                self._results.close(summary, table)
        self.terminal.lines(describe_outcome(summary, None, self.job.directory))
        return summary

    def _prepare(self) -> None:
        run, case = self.run, self._case
        self._start_directory(None)
        if self.job.directory:
            first_end = (
                self._resumed.record["form"]["first_end"] if self._resumed else case.time.end
            )
            kept = {"form": identity(run.model, case, run.order, first_end)}
            self._open_files(kept, [run.model.start.values])
        with self._trial_passes():
            run.choose_steps()
        self._forget_estimates()
