"""Writing so that a crash or a full disk leaves what was there before."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

from app.base.errors import SolveError
from app.runtime.parallel import together


@contextmanager
def writing(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Guard each rank's own writes. If any rank fails, all say which file and why."""
    with together(comm):
        try:
            yield
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno else error
            raise SolveError(f"cannot write {path}: {reason}.") from None


def partial_name(path: Path) -> Path:
    """Return the hidden name under which a file is written until it is whole."""
    return path.with_name(f".{path.name}.partial")


def replace_text(path: Path, text: str) -> None:
    """Replace a file at one stroke, so that a reader sees the old text or the new."""
    partial = partial_name(path)
    try:
        partial.write_text(text, encoding="utf-8", errors="replace", newline="")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_at(path: Path, offset: int, data: Any, sync: bool = False) -> None:
    """Put bytes or a contiguous array into an existing file. Many ranks may do so at once.

    An NFS client writes back whole pages, over what other hosts have put beside its bytes, unless
    it holds a lock on just its range, or writes synchronously.
    """
    size = memoryview(data).nbytes
    with path.open("r+b") as file:  # closing it ends the lock
        if size and not _lock_range(file, offset, size):
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_DSYNC), "wb") as unlocked:
                unlocked.seek(offset)
                unlocked.write(data)
            return
        file.seek(offset)
        file.write(data)
        if sync:
            file.flush()
            os.fsync(file.fileno())


def _lock_range(file: BinaryIO, offset: int, size: int) -> bool:
    """Try to lock these bytes, and tell whether that worked.

    It never waits: ranks' ranges do not overlap, and a viewer may hold its lock for hours.
    """
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, size, offset)
    except OSError:
        return False
    return True


def read_back(path: Path, offset: int, size: int) -> bytes:
    """Return synced bytes as the disk or the server has them, and not as they are cached here."""
    with path.open("rb") as file:
        with suppress(AttributeError, OSError):  # not on Linux
            os.posix_fadvise(file.fileno(), offset, size, os.POSIX_FADV_DONTNEED)
        file.seek(offset)
        return file.read(size)
