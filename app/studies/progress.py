"""Plain lines that say how a study goes, at a pace that a log can bear."""

import time

from app.output.terminal import LONGEST_PAUSE, Terminal

PAUSE_SHARE = 0.1  # of the time that has passed
SHORTEST_PAUSE = 1.0  # seconds


class Progress:
    def __init__(self, terminal: Terminal) -> None:
        self._terminal = terminal
        self._began = self._shown = time.monotonic()

    def say(self, label: str, text: str, always: bool = False) -> None:
        now = time.monotonic()
        pause = min(SHORTEST_PAUSE + PAUSE_SHARE * (now - self._began), LONGEST_PAUSE)
        if always or now - self._shown > pause:
            self._shown = now
            self._terminal.lines([(label, text)])
