"""What the user sees. Only rank 0 speaks, and users' text is never taken as markup."""

import math
import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TextIO

# Seconds between lines of progress. The pause grows by this share of the time that has passed.
SHORTEST_PAUSE, LONGEST_PAUSE, PAUSE_SHARE = 2.0, 60.0, 0.1

type Line = tuple[str, str]
"""A label, and its text."""


def _write(stream: TextIO, text: str) -> None:
    """Print, unless the reader has left as `head` does, which must not end the run."""
    try:
        print(text, end="", file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Terminal:
    """A terminal with `talks` off gives warnings only. With `warns` off too it is silent."""

    def __init__(self, talks: bool = False, warns: bool = False) -> None:
        self.talks, self.warns = talks, warns
        self.has_shown_progress = False
        self._warned: set[str] = set()

    def lines(self, lines: Iterable[Line]) -> None:
        """Print the lines, with their labels in a column."""
        if self.talks:
            _write(sys.stdout, "".join(f"{label:<15} {text}\n" for label, text in lines))

    def paragraph(self, text: str) -> None:
        """Print the text between blank lines."""
        if self.talks:
            _write(sys.stdout, f"\n{text}\n\n")

    def warn(self, text: str) -> None:
        """Print a warning, unless it has been given before."""
        if self.warns and text not in self._warned:
            self._warned.add(text)
            _write(sys.stderr, f"Warning: {text}\n")

    @contextmanager
    def working(self, task: str) -> Iterator[None]:
        """Report from a thread on set-up work, which has no steps at which to do so."""
        if not self.talks:
            yield
            return
        progress, done = Progress(self, "Setting up"), threading.Event()

        def report() -> None:
            while not done.wait(SHORTEST_PAUSE / 2):
                progress.update(task)

        reporter = threading.Thread(target=report, daemon=True)
        reporter.start()
        try:
            yield
        finally:
            done.set()
            reporter.join()


class Progress:
    """Progress is shown in one way for every task: steps, trial passes, runs and iterations.

    A task with a `total` says how long is left, and has a bar on a screen. Any other says how long
    it has taken. Lines come less often as a task goes on, so that a log can bear them.
    """

    def __init__(self, terminal: Terminal, label: str, total: int = 0, done: int = 0) -> None:
        self._terminal, self._label, self._total, self._first = terminal, label, total, done
        self._began = time.monotonic()
        at_once = total and not terminal.has_shown_progress
        self._shown = -math.inf if at_once else self._began
        self._unfinished = False  # the last line says that some work is left
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        # mpirun always gives its ranks a screen for stdout, but never for stderr.
        if self._terminal.talks and sys.stdout.isatty() and sys.stderr.isatty():
            from rich import progress  # slow to import

            text = progress.TextColumn("{task.description}", markup=False)
            self._bar = progress.Progress(progress.BarColumn(), text, transient=True)
            self._bar.add_task("", total=self._total, completed=self._first)
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def update(self, detail: str = "", done: int = 0, always: bool = False) -> None:
        """Say how far the task is, if a line is due. A log never ends on one with work left."""
        now = time.monotonic()
        elapsed, left = now - self._began, self._total - done
        pause = min(LONGEST_PAUSE, SHORTEST_PAUSE + PAUSE_SHARE * elapsed)
        closes = self._unfinished and not left
        if not (always or closes or self._bar or now - self._shown > pause):
            return
        if self._total:
            wait = f"{_duration(elapsed * left / (done - self._first))} left" if left else ""
            parts = [f"{done:,} of {self._total:,}", detail, wait]
        else:
            parts = [detail, f"{_duration(elapsed)} so far"]
        text = ", ".join(filter(None, parts))
        if self._bar:
            self._bar.update(0, completed=done, description=f"{self._label} {text}")
        else:
            self._terminal.lines([(self._label, text)])
            self._shown, self._unfinished = now, left > 0
            self._terminal.has_shown_progress |= always or bool(self._total)


def _duration(seconds: float) -> timedelta:
    return timedelta(seconds=round(seconds))
