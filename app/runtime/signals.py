"""Signals are noted when they come, and acted on between steps, by all ranks together."""

import os
import signal
from types import FrameType

from app.base.errors import Error

received = 0


class StoppedError(Error):
    def __init__(self, number: int, detail: str = "") -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}{detail}.")
        self.number = number


def catch() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, _note)


def ignore_broken_pipes() -> None:
    """By blocking the signal, since PETSc will install a handler that aborts."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGPIPE})


def _note(number: int, _: FrameType | None) -> None:
    global received
    if received == number == signal.SIGINT:  # a second Ctrl-C does not wait
        os._exit(128 + number)
    received = received or number
