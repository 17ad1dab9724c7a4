"""A run's whole state, saved and taken up again on any number of ranks."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import InputError, shorten
from app.case.dump import identity
from app.case.schema import Case
from app.case.values import FOREVER
from app.files.checkpoint import format_1
from app.files.checkpoint.container import Container, with_rows, write_container
from app.outputs.columns import Columns
from app.run.discretisation import Discretisation
from app.run.run import Run
from app.run.system_run import Saved, SystemRun
from app.runtime.parallel import together
from app.solvers.reduced import Stored
from app.solvers.subspace import Subspace
from meshes.fingerprint import alike, fingerprint

NAME = "checkpoint.bin"
_OF_THE_GRID = {"time.end", "time.steps", "time.grid", "time.grading"}
SAME_NORM = 1e-9


def save(path: Path, run: SystemRun, extra: Record, first: Sequence[Array] = ()) -> None:
    """Write a checkpoint. After the `first` vectors comes the basis, or else the stepper's rows."""
    record, method = run.snapshot() | extra, run.solver.method
    record["mesh"] = fingerprint(run.domain)
    vectors = list(first)

    def set_apart(rows: Array) -> int:
        vectors.extend(rows)
        return len(rows)

    if isinstance(method, Subspace):
        record["lifts"] = method.reduced.lifts
        vectors.extend(method.reduced.rows)
    else:
        record |= {"lifts": None, "stepper": with_rows(record["stepper"], set_apart)}
    write_container(run.comm, path, record, vectors, run.order)


def saved_of(record: Record, vectors: Iterator[Array], count: int, size: int) -> Saved:
    """Return what a run is resumed from. So many `vectors` are to come, each of this size."""

    def take(rows: int) -> Array:
        return np.reshape(list(islice(vectors, rows)), (rows, size))

    if record["lifts"] is None:
        return Saved(record | {"stepper": with_rows(record["stepper"], take)}, Stored())
    return Saved(record, Stored(vectors, count, record["lifts"]))


def resume(
    checkpoint: Container,
    case: Case,
    discretisation: Discretisation,
    on_warning: Callable[[str], None],
) -> Run:
    """Return the run as it was saved, unless that was on another mesh."""
    record, vectors = checkpoint.record, checkpoint.vectors(discretisation.order)
    same_size = checkpoint.unknowns == discretisation.unknowns.count
    if not same_size or (
        "mesh" in record and not alike(record["mesh"], fingerprint(discretisation.domain))
    ):
        raise another_mesh(checkpoint)
    record, basis = saved_of(
        record, vectors, len(record["checksums"]), discretisation.unknowns.size
    )
    if checkpoint.version > 1:
        return Run(case, discretisation, on_warning, Saved(record, basis))
    with together(discretisation.comm):
        names = [output.name for output in Columns(discretisation.regions).computed]
        format_1.refuse_other_columns(checkpoint.path, names)
    run = Run(case, discretisation, on_warning, Saved(format_1.migrated(record), basis))
    # Format 1 holds nothing of a caller's own mesh, but on another one the norm would differ.
    norm, stored = run.solver.norm(run.stepper.state.u), run.series.column("l2_norm")[-1]
    if abs(norm - stored) > SAME_NORM * stored:
        raise another_mesh(checkpoint)
    return run


def another_mesh(checkpoint: Container) -> InputError:
    """Return the error for a checkpoint that does not belong to this mesh."""
    return InputError(
        f"the checkpoint {checkpoint.path} is for another mesh, or for other tags on it. Give the "
        "mesh of the first run, or run without resuming."
    )


def another_problem(checkpoint: Container, changes: Sequence[str]) -> InputError:
    """Return the error for a checkpoint whose problem has had these changes."""
    return InputError(
        f"the checkpoint {checkpoint.path} is for another problem: {'; '.join(changes)}. "
        "Undo the change, or run without --resume."
    )


def problem_of(case: Case) -> Record:
    """Return what a resumed run must share. A tolerance decides the mesh, and so is part of it."""
    tolerance = case.accuracy.tolerance
    return identity(case) | ({"accuracy.tolerance": tolerance} if tolerance else {})


def refuse_another_problem(checkpoint: Container, case: Case) -> None:
    """Refuse a changed case. A later end may differ, and from there the grid and renewals."""
    before, now = checkpoint.record["problem"], problem_of(case)
    free = set(_OF_THE_GRID) if FOREVER > now["time.end"] > before["time.end"] else set()
    for key in (key for key in before if free and key.endswith(".renew.times") and key in now):
        changed = set(before[key]) ^ set(now[key])
        if min(changed, default=0) >= before["time.end"]:
            free.add(key)
    changes = [
        f"{key} was {_shown(before.get(key))}, and is {_shown(now.get(key))}"
        for key in (before | now)
        if key not in free and before.get(key) != now.get(key)
    ]
    if changes:
        raise another_problem(checkpoint, changes)


def _shown(value: object) -> str:
    if value == FOREVER:
        return "steady"
    return "not given" if value is None else shorten(value, 30)
