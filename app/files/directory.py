"""The output directory: one run at a time, and earlier results kept apart."""

import fcntl
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from app.base.errors import InputError, SolveError
from app.case.dump import moved_toml
from app.files import PICTURE_FORMATS
from app.files.writing import replace_text
from app.runtime.parallel import together
from app.runtime.terminal import Line, Terminal

LOCK = ".lock"
ROOM_FOR_A_SUMMARY = 2**15  # bytes
PICTURES = (
    *(f"{name}.{suffix}" for name in ("field", "profile", "series") for suffix in PICTURE_FORMATS),
    "animation.gif",
)
# In the order in which they are moved: a move that is cut short leaves nothing to resume from,
# and leaves the summary, by which the directory is known as ours.
RESULTS = (
    *("checkpoint.bin", "journal.jsonl"),
    *("solution.xdmf", "solution.h5", "series.csv", "samples.csv", "estimates.csv", "case.toml"),
    *PICTURES,
    *("sweep.csv", "sweep-runs", "fit.json", "fit-residuals.csv", "prediction.csv", "fit-runs"),
    *(f"{name}.{suffix}" for name in ("sweep", "fit") for suffix in PICTURE_FORMATS),
    "summary.json",
)


@contextmanager
def claimed(comm: MPI.Comm, directory: Path) -> Iterator[None]:
    """Lock the directory while this process lives. The lock's file keeps room for a summary."""
    with ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                _lock(directory, stack)
        yield


def _lock(directory: Path, stack: ExitStack) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock = stack.enter_context((directory / LOCK).open("ab", buffering=0))
    except OSError as error:
        raise InputError(f"cannot write to the directory {directory}: {error.strerror}.") from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"another run is using {directory}. Choose another --output.") from None
    except OSError:
        pass  # some network file systems have no locks
    stack.callback(release_room, directory)
    try:
        lock.write(bytes(ROOM_FOR_A_SUMMARY))
    except OSError as error:
        raise SolveError(f"cannot write to the directory {directory}: {error.strerror}.") from None


def release_room(directory: Path) -> None:
    """Give up the room in the lock's file, so that a summary fits even on a full disk."""
    with suppress(OSError):
        (directory / LOCK).write_bytes(b"")


def refuse_foreign_files(directory: Path) -> None:
    """Refuse a directory where a user's own case.toml or series.csv would pass for a result."""
    found = [name for name in RESULTS if (directory / name).exists()]
    if found and not {"summary.json", "checkpoint.bin"} & set(found):
        raise InputError(
            f"{directory} holds a file {found[0]} that no run wrote. Choose another --output."
        )


def set_aside(
    directory: Path, names: Sequence[str] = RESULTS, terminal: Terminal | None = None
) -> Path | None:
    """Move these files into a new folder earlier-N. If there were any, say so and return it."""
    found = [directory / name for name in names if (directory / name).exists()]
    if not found:
        return None
    folders = (directory / f"earlier-{number}" for number in itertools.count(1))
    folder = next(folder for folder in folders if not folder.exists())
    folder.mkdir()
    for path in found:
        path.rename(folder / path.name)
        if path.name == "case.toml":
            _keep_runnable(folder / path.name, directory)
    if terminal:
        terminal.lines([("Earlier results", f"moved to {folder}")])
    return folder


def describe_files(directory: Path, names: Iterable[str]) -> Line:
    """Return the terminal's line on those of these files that the directory has."""
    return "Files", f"{directory}: {', '.join(n for n in names if (directory / n).exists())}"


def _keep_runnable(case: Path, old_directory: Path) -> None:
    """Rewrite a moved case's paths for its new folder. One that cannot be read stays as it is."""
    with suppress(ValueError, TypeError, AttributeError):
        text = case.read_text(encoding="utf-8")
        replace_text(case, moved_toml(text, old_directory, case.parent))
