"""What the user sees. Only rank 0 speaks, and users' text is never taken as markup."""

import os
import sys
import time
from collections.abc import Iterable
from datetime import timedelta
from typing import Any, TextIO


def _write(stream: TextIO, text: str) -> None:
    """A reader that has left, as `head` does, must not end the run."""
    try:
        print(text, end="", file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Terminal:
    """With `talks` off it gives warnings only; with `warns` off too it is silent."""

    def __init__(self, talks: bool, warns: bool) -> None:
        self.talks, self.warns = talks, warns
        self._bar: Any = None
        self._warned: set[str] = set()
        self._began, self._shown, self._first = time.monotonic(), time.monotonic(), 0

    def lines(self, lines: Iterable[tuple[str, str]]) -> None:
        if self.talks:
            self.close()
            _write(sys.stdout, "".join(f"{label:<15} {text}\n" for label, text in lines))

    def warn(self, text: str) -> None:
        if self.warns and text not in self._warned:
            self._warned.add(text)
            _write(sys.stderr, f"Warning: {text}\n")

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

    def planning(self, trial_steps: int) -> None:
        if trial_steps == 1:
            self._shown = time.monotonic()
        elif self._due():
            self.lines([("Trial passes", f"{trial_steps:,} steps so far, to measure the error")])

    def _due(self) -> bool:
        """Plain lines come less often as a run goes on."""
        now = time.monotonic()
        due = self.talks and now - self._shown > min(60, 2 + (now - self._began) / 10)
        self._shown = now if due else self._shown
        return due

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None
