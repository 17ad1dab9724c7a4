import signal

import pytest

from app.runtime import signals
from app.studies.study import Study


@pytest.fixture
def stop_after(monkeypatch):
    """A study gets SIGTERM after so many entries in its journal. Their `key` is collected."""

    def arrange(count, key):
        note, noted = Study.note, []

        def note_and_stop(study, entry):
            note(study, entry)
            noted.append(entry[key])
            if len(noted) == count:
                signals.received = signal.SIGTERM

        monkeypatch.setattr(Study, "note", note_and_stop)
        monkeypatch.setattr(signals, "received", 0)
        return noted

    return arrange
