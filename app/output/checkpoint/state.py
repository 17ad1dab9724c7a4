"""A run's whole state, saved and taken up again on any number of ranks."""

from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import InputError, shorten
from app.case.dump import identity
from app.case.schema import Case
from app.output.checkpoint.container import Container, write_container
from app.run.run import Run
from app.solvers.space import Stored
from app.solvers.subspace import Subspace
from meshes.ordering import Ordering

NAME = "checkpoint.bin"
_OF_THE_GRID = {"time.end", "time.steps", "time.grid", "time.grading"}


def save(path: Path, run: Run, order: Ordering, extra: Record) -> None:
    """The vectors are the basis, or else every row that the stepper holds."""
    record, method = run.snapshot() | extra, run.space.method
    vectors: list[Array] = []

    def set_apart(rows: Array) -> int:
        vectors.extend(rows)
        return len(rows)

    if isinstance(method, Subspace):
        record["lifts"] = method.lifts
        vectors.extend(method.basis.vectors.rows)
    else:
        record |= {"lifts": None, "stepper": _with_rows(record["stepper"], set_apart)}
    write_container(run.comm, path, record, vectors, order)


def resume(checkpoint: Container, run: Run, order: Ordering) -> None:
    record, vectors = checkpoint.record, checkpoint.vectors(order)

    def take(count: int) -> Array:
        return np.reshape(list(islice(vectors, count)), (count, run.system.size))

    if record["lifts"] is None:
        run.start(Stored())
        run.restore(record | {"stepper": _with_rows(record["stepper"], take)})
    else:
        run.start(Stored(vectors, len(record["checksums"]), record["lifts"]))
        run.restore(record)


def _with_rows(record: Record, change: Callable[[Any], Any]) -> Record:
    return {
        key: change(part)
        if key == "rows"
        else _with_rows(part, change)
        if isinstance(part, dict)
        else part
        for key, part in record.items()
    }


def refuse_another_problem(checkpoint: Container, case: Case) -> None:
    """Only a later end may differ, and with it the grid from there on."""
    before, now = checkpoint.record["problem"], identity(case)
    free = _OF_THE_GRID if now["time.end"] > before["time.end"] else set()
    changes = [
        f"{key} was {_shown(before.get(key))}, and is {_shown(now.get(key))}"
        for key in (before | now)
        if key not in free and before.get(key) != now.get(key)
    ]
    if changes:
        raise InputError(
            f"the checkpoint {checkpoint.path} is for another problem: {'; '.join(changes)}. "
            "Undo the change, or run without --resume."
        )


def _shown(value: object) -> str:
    return "not given" if value is None else shorten(value, 30)
