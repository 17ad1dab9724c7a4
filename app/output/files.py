"""Writing so that a crash or a full disk leaves what was there before."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from app.base.errors import SolveError
from app.runtime.parallel import together


@contextmanager
def writing(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Around one rank's own writes. If any rank fails, all say which file and why."""
    with together(comm):
        try:
            yield
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno else error
            raise SolveError(f"cannot write {path}: {reason}.") from None


def partial_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def replace_text(path: Path, text: str) -> None:
    partial = partial_name(path)
    try:
        partial.write_text(text, encoding="utf-8", errors="replace", newline="")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_at(path: Path, offset: int, data: Any, sync: bool = False) -> None:
    """Put bytes or a contiguous array into an existing file. Many ranks may do so at once."""
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)
        if sync:
            file.flush()
            os.fsync(file.fileno())
