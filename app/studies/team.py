"""Rank 0 conducts a study, and the others do the runs that it hands out.

All ranks share each run of a large problem. A small one would gain nothing from that, so each rank
then takes whole runs of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mpi4py import MPI

from app.base.errors import Error, SolveError
from app.runtime import signals
from app.runtime.memory import peak_megabytes
from app.runtime.parallel import together
from app.runtime.signals import StoppedError
from app.studies.runner import Runner, Task, TaskResult

_MEASURE_MEMORY, _DISMISS = "measure memory", "dismiss"


class Team:
    """A team does `width` runs at a time, and counts them and their KSP solves."""

    def __init__(self, comm: MPI.Comm, runner: Runner) -> None:
        self.comm, self.runner = comm, runner
        self.width = comm.size // runner.comm.size  # runs at a time
        self.runs = self.ksp_solves = 0
        self._in_a_run = False

    def conduct[T](self, study: Callable[[], T]) -> T:
        """Call `study` on rank 0, while the others serve it. All get its result or its error."""
        if self.comm.size == 1:
            return study()
        result: Any = None
        failure: Exception | None = None
        if self.comm.rank > 0:
            while (order := self.comm.bcast(None)) != _DISMISS:
                self._carry_out(order)
        else:
            try:
                result = study()
            except Exception as error:
                if self._in_a_run:  # the others wait in some message of that run, and cannot hear
                    raise
                failure = error
            self.comm.bcast(_DISMISS)
        with together(self.comm):
            if failure:
                raise failure
        shared: T = self.comm.bcast(result)
        return shared

    def perform(self, tasks: Sequence[Task]) -> Iterator[TaskResult | Error]:
        """Yield the result or the error of each task, in their order."""
        for first in range(0, len(tasks), self.width):
            batch = list(tasks[first : first + self.width])
            reports = self._carry_out(self.comm.bcast(batch) if self.comm.size > 1 else batch)
            done = reports[: len(batch)]
            self.ksp_solves += sum(solves for _, solves, _ in done)
            for outcome, _, _ in done:
                if isinstance(outcome, StoppedError):
                    raise outcome
                self.runs += 1
                yield outcome
            if signal := max(signal for _, _, signal in reports):
                raise StoppedError(signal)

    def peak_megabytes(self) -> float:
        """Ask all ranks for their peak memory, and return the sum."""
        peak: float = self._carry_out(self.comm.bcast(_MEASURE_MEMORY))
        return peak

    def _carry_out(self, order: Any) -> Any:
        """Do this rank's part of an order. For tasks, rank 0 gets a report from each rank.

        A report has the outcome, the count of KSP solves, and any signal that has come.
        """
        if order == _MEASURE_MEMORY:
            return peak_megabytes(self.comm)
        place, before = self.comm.rank % self.width, self.runner.monitor.ksp_solves
        self._in_a_run = True
        outcome = self._attempt(order[place]) if place < len(order) else None
        self._in_a_run = False
        wanted = self.comm.rank < self.width  # of ranks that shared a run, one reports it
        solves = self.runner.monitor.ksp_solves - before
        report = outcome if wanted else None, solves, signals.received
        return self.comm.gather(report) if self.comm.size > 1 else [report]

    def _attempt(self, task: Task) -> TaskResult | Error:
        """Do a task. If this rank has it alone, return any exception, or the others wait."""
        try:
            return self.runner.attempt(task)
        except Exception as error:
            if self.width == 1:
                raise
            return SolveError(f"rank {self.comm.rank} raised {error!r}")
