"""What the commands share: their options, and how they end. It loads nothing heavy until then."""

import argparse
import gc
import io
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import app
from app.base.errors import Error, InputError
from app.files import PICTURE_FORMATS
from app.runtime import environment, packages, signals

if TYPE_CHECKING:
    from app.case.schema import Case

PATIENCE = 3.0  # seconds that a failed rank waits for the others to fail too
GRACE = 0.3  # seconds for another rank to have its say, before mpirun ends them all
# Between two searches for garbage. With Python's own 700 they take a fifth of the start-up, and
# with many more, cycles that hold arrays could fill the memory.
NEW_OBJECTS = 50_000
MOST_TURNS = 10  # failed ranks give up waiting in turn, so that one speaks. Later ones share a turn


def parser_for(name: str, description: str | None, examples: str) -> argparse.ArgumentParser:
    """Return a command's parser, whose help ends with the examples."""
    parser = argparse.ArgumentParser(
        f"python -m app.{name}",
        description=description,
        epilog=f"examples:{examples}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=app.__version__)
    return parser


def add_case_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of every command that takes a case."""
    add = parser.add_argument
    add("case", nargs="?", metavar="CASE.toml", help="without one, the paper's example")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="override any key")
    add("--output", metavar="DIR", help="where to write")
    add("--quiet", action="store_true", help="print only warnings and errors")


def add_format_option(parser: argparse.ArgumentParser) -> None:
    """Add the option of every command that draws."""
    parser.add_argument("--format", choices=PICTURE_FORMATS, default="png", help="of pictures")


def add_resume_and_check(parser: argparse.ArgumentParser, resuming: str) -> None:
    """Add the options of the commands that can be stopped. `resuming` is the help on --resume."""
    parser.add_argument("--resume", action="store_true", help=resuming)
    parser.add_argument("--check", action="store_true", help="validate without solving")


def read_case(options: argparse.Namespace) -> "Case":
    """Load the case with its overrides. If that fails on any rank, it does on all."""
    from mpi4py import MPI

    from app.case.keys import parse_setting
    from app.case.load import load_case
    from app.runtime.parallel import together

    with together(MPI.COMM_WORLD):
        overrides = dict(map(parse_setting, options.set))
        if options.output:
            overrides["output.directory"] = options.output
        return load_case(options.case, overrides)


def launch(
    parser: argparse.ArgumentParser,
    main: Callable[[argparse.Namespace], None],
    resumable: bool = False,
) -> NoReturn:
    """Run a command on all ranks. Whatever happens, all stop, and one message says why."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    options = _parse(parser)
    if Path(sys.path[0]) == Path.cwd() != Path(app.__file__).parents[1]:
        del sys.path[0]  # a user's own files must not stand in for the modules that we load
    signals.keep_from_petsc()
    if resumable:
        signals.catch()
    try:
        environment.use_one_thread()
        environment.keep_freed_memory()
        packages.load_own_packages()
        environment.start_mpi()
    except Error as error:
        if environment.is_first_rank():
            sys.exit(str(error))
        time.sleep(PATIENCE)
        sys.exit(1)
    from mpi4py import MPI

    spare = MPI.COMM_WORLD.Dup()
    gc.set_threshold(NEW_OBJECTS)
    try:
        main(options)
    except (Exception, KeyboardInterrupt) as error:
        _fail(spare, error)
    gc.freeze()
    sys.exit(0)


def _parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Return the options. Rank 0 alone prints help, and the others wait not to cut it off."""
    if environment.is_first_rank():
        return parser.parse_args()
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        try:
            return parser.parse_args()
        except SystemExit:
            time.sleep(GRACE)
            raise


def _fail(comm: Any, error: BaseException) -> NoReturn:
    """Print the error once and exit. If other ranks do not fail in time too, abort them."""
    status, message = _status_and_message(error)
    request = comm.Ibarrier()
    deadline = time.monotonic() + PATIENCE + GRACE * min(comm.rank, MOST_TURNS)
    while not (everyone := request.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    if comm.rank == 0 or not everyone:
        with suppress(OSError):
            print(message, file=sys.stderr, flush=True)
    _remove_temporary_cache()
    if not everyone:
        comm.Abort(status)
    if comm.size == 1:
        sys.exit(status)
    from mpi4py import MPI

    # mpirun kills the rest when one rank fails, and complains of those caught while signing off.
    comm.Barrier()
    MPI.Finalize()
    with suppress(OSError):
        sys.stdout.flush()
    time.sleep(GRACE)
    os._exit(status)


def _remove_temporary_cache() -> None:
    """Remove any temporary compiled forms, as ranks that fail skip Python's clearing up."""
    if compiler := sys.modules.get("forms.compile"):
        compiler.remove_temporary_cache()


def _status_and_message(error: BaseException) -> tuple[int, str]:
    if isinstance(error, KeyboardInterrupt) or (signals.received and not isinstance(error, Error)):
        error = signals.StoppedError(signals.received or signal.SIGINT)
    if isinstance(error, signals.StoppedError):
        return 128 + error.number, str(error)
    if isinstance(error, Error):
        return 2 if isinstance(error, InputError) else 1, str(error)
    if isinstance(error, MemoryError):
        return 1, "Out of memory. Use a coarser mesh, or more nodes."
    if isinstance(error, OSError):
        return 1, str(error)
    return 1, "".join(traceback.format_exception(error)) + "This is a fault in the solver."
