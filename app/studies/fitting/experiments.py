"""A case under some settings, and what is read from the runs of several such as one vector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from app.base.arrays import Array, Record
from app.base.errors import shorten
from app.case.schema import Case
from app.studies.runner import Task, TaskResult


@dataclass(frozen=True)
class Experiment:
    """An experiment has a case of its own. That of [fit] itself has no name."""

    name: str
    key: str  # where the case file has it
    case: Case
    held: frozenset[str]  # the values that it sets itself, whatever the fit makes of them
    times: tuple[float, ...] = ()  # at which its runs are read
    settings: Record = field(default_factory=dict)  # keys that its runs override

    def own(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return those of the fit's values that hold in this experiment."""
        return {name: value for name, value in values.items() if name not in self.held}

    def task(self, values: Mapping[str, float], **more: Any) -> Task:
        """Return the task of a run that is read at the experiment's times."""
        task = replace(Task(self.own(values), self.times, case=self.key), **more)
        return replace(task, settings=self.settings | task.settings)

    def label(self, name: str) -> str:
        """Return a name for one of its columns that no other experiment's has."""
        return f"{self.name}.{name}" if self.name else name

    def message(self, text: str) -> str:
        """Return the text as a message about this experiment, after its key if it has a name."""
        return f"{shorten(self.key)}: {text}" if self.name else text


class Observables(Protocol):
    """Observables say which numbers, the readings, are taken from a run of each experiment."""

    experiments: list[Experiment]

    def __len__(self) -> int: ...

    def read(self, runs: Sequence[TaskResult]) -> Array:
        """Return the readings of these runs."""

    def scales(self, readings: Array) -> Array:
        """Return for each reading the size that a change in it is a share of."""
