"""Where a command or a call from Python runs, writes and speaks."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

from app.base.errors import InputError
from app.case.keys import locate
from app.case.schema import Case
from app.files.directory import claimed
from app.runtime.monitor import Monitor
from app.runtime.terminal import Terminal


@dataclass(frozen=True)
class Job:
    """A job has the ranks, the directory and the terminal of one command or call.

    Without a directory it writes nothing, and without a terminal it says nothing.
    """

    monitor: Monitor
    directory: Path | None = None
    resume: bool = False
    terminal: Terminal = field(default_factory=Terminal)
    picture_format: str = "png"

    @classmethod
    def of_call(
        cls, comm: MPI.Comm | None, output: str | Path | None, resume: bool, progress: bool
    ) -> "Job":
        """Return the job that the arguments of a Python entry ask for."""
        if resume and output is None:
            raise InputError("resume needs output, the directory that holds the earlier work.")
        comm = MPI.COMM_WORLD if comm is None else comm
        talks = progress and comm.rank == 0
        directory = None if output is None else locate(output, Path.cwd())
        return cls(Monitor(comm), directory, resume, Terminal(talks, talks))

    @classmethod
    def of_command(
        cls, case: Case, resume: bool, quiet: bool, picture_format: str = "png"
    ) -> "Job":
        """Return the job of a command, which has all ranks and the case's directory."""
        comm = MPI.COMM_WORLD
        terminal = Terminal(talks=comm.rank == 0 and not quiet, warns=comm.rank == 0)
        return cls(Monitor(comm), case.output.directory, resume, terminal, picture_format)

    @property
    def comm(self) -> MPI.Comm:
        """Return the communicator of the ranks that do the job."""
        return self.monitor.comm

    def claimed(self) -> AbstractContextManager[None]:
        """Keep other jobs out of the directory."""
        return claimed(self.comm, self.directory) if self.directory else nullcontext()
