"""Signals are noted when they come, and acted on between steps, by all ranks together."""

import os
import signal
from types import FrameType

from app.base.errors import Error

STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)

received = 0


class StoppedError(Error):
    """A signal has ended the run."""

    def __init__(self, number: int, detail: str = "") -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}{detail}.")
        self.number, self.detail = number, detail

    def __reduce__(self) -> tuple[type, tuple[int, str]]:
        """Tell pickle how to make it again, so that one rank can send it to another."""
        return StoppedError, (self.number, self.detail)


def catch() -> None:
    """From now on, note a stopping signal in `received` instead of dying of it."""
    for number in STOPPING:
        signal.signal(number, _note)


def keep_from_petsc() -> None:
    """Keep signals from PETSc, which would abort on SIGPIPE, and on SIGTERM unless on Open MPI."""
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler 1 {os.environ.get('PETSC_OPTIONS', '')}"


def _note(number: int, _: FrameType | None) -> None:
    global received
    if received == number == signal.SIGINT:  # a second Ctrl-C does not wait
        os._exit(128 + number)
    received = received or number
