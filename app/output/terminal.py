"""What the user sees. Only rank 0 speaks, and users' text is never taken as markup."""

import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TextIO

# Seconds between plain lines. The pause grows by a tenth of the time that has passed.
SHORTEST_PAUSE, LONGEST_PAUSE = 2.0, 60.0


def _pause(elapsed: float) -> float:
    return min(LONGEST_PAUSE, SHORTEST_PAUSE + elapsed / 10)


def _write(stream: TextIO, text: str) -> None:
    """A reader that has left, as `head` does, must not end the run."""
    try:
        print(text, end="", file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _line(label: str, text: str) -> str:
    return f"{label:<15} {text}\n"


def _report(task: str, done: threading.Event) -> None:
    began = time.monotonic()
    while not done.wait(_pause(time.monotonic() - began)):
        elapsed = timedelta(seconds=round(time.monotonic() - began))
        _write(sys.stdout, _line("Setting up", f"{task}, {elapsed} so far"))


class Terminal:
    """With `talks` off it gives warnings only; with `warns` off too it is silent."""

    def __init__(self, talks: bool, warns: bool) -> None:
        self.talks, self.warns = talks, warns
        self._bar: Any = None
        self._warned: set[str] = set()
        self._began, self._shown, self._first = time.monotonic(), time.monotonic(), 0
        self._promised = False  # a plain line says that steps are left

    def lines(self, lines: Iterable[tuple[str, str]]) -> None:
        if self.talks:
            self.close()
            _write(sys.stdout, "".join(_line(label, text) for label, text in lines))

    def paragraph(self, text: str) -> None:
        if self.talks:
            _write(sys.stdout, f"\n{text}\n\n")

    def warn(self, text: str) -> None:
        if self.warns and text not in self._warned:
            self._warned.add(text)
            _write(sys.stderr, f"Warning: {text}\n")

    @contextmanager
    def working(self, task: str) -> Iterator[None]:
        """Around work that has no steps to count. If it takes long, lines say what goes on."""
        if not self.talks:
            yield
            return
        done = threading.Event()
        reporter = threading.Thread(target=_report, args=(task, done), daemon=True)
        reporter.start()
        try:
            yield
        finally:
            done.set()
            reporter.join()

    def begin(self, done: int, steps: int) -> None:
        """mpirun always gives its ranks a terminal for stdout, but never for stderr."""
        self._began, self._shown, self._first = time.monotonic(), 0.0, done
        if self.talks and sys.stdout.isatty() and sys.stderr.isatty():
            from rich import progress

            columns = progress.BarColumn(), progress.MofNCompleteColumn()
            self._bar = progress.Progress(
                "{task.description}",
                *columns,
                progress.TimeRemainingColumn(),
                "left",
                transient=True,
            )
            self._bar.add_task("", total=steps, completed=done)
            self._bar.start()

    def progress(self, done: int, steps: int, now: float) -> None:
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=done, description=f"t = {now:<10.4g}")
        elif done > self._first and self._due():
            left = (time.monotonic() - self._began) * (steps - done) / (done - self._first)
            text = f"{done:,} of {steps:,}, t = {now:.4g}, {timedelta(seconds=round(left))} left"
            self.lines([("Step", text)])
            self._promised = done < steps

    def end(self, steps: int, now: float) -> None:
        """After the last step, so that a log does not end on a line that says some are left."""
        if self._promised:
            self.lines([("Step", f"{steps:,} of {steps:,}, t = {now:.4g}")])
            self._promised = False

    def planning(self, seconds: float | None) -> None:
        """None as the trial passes begin."""
        if seconds is None:
            self._shown = time.monotonic()
        elif self._due():
            self.lines([("Trial passes", f"{seconds:,.0f} s so far, to measure the error")])

    def _due(self) -> bool:
        """Plain lines come less often as a run goes on."""
        now = time.monotonic()
        due = self.talks and now - self._shown > _pause(now - self._began)
        self._shown = now if due else self._shown
        return due

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None
