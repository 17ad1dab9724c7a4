"""Start a command so that a signal leaves time for a checkpoint.

    python -m app.runtime.launcher mpirun -n 4 python -m app.solve

mpirun answers SIGINT and SIGTERM by killing its ranks, so here signals go to the ranks themselves.
Any other command takes this process's place. `./run` and the image start their commands this way.
"""

import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import psutil

from app.runtime.environment import RANK_VARIABLES
from app.runtime.signals import STOPPING

_PR_SET_PDEATHSIG = 1
_RULE = b"----------"  # above and below each of mpirun's remarks
_NOT_FOUND = 127  # as a shell has it


def _supervise(command: list[str]) -> int:
    """Run mpirun and return its exit status. A process group of its own keeps Ctrl-C from it."""
    mpirun = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL if os.isatty(0) else None,
        stderr=subprocess.PIPE,
        process_group=0,
        preexec_fn=_end_with_parent,
    )
    for number in STOPPING:
        signal.signal(number, lambda number, _: _pass_on(number, mpirun.pid))
    for line in without_exit_banner(mpirun.stderr or ()):
        with suppress(OSError):
            os.write(sys.stderr.fileno(), line)
    status = mpirun.wait()
    return status if status >= 0 else 128 - status


def _end_with_parent() -> None:
    """Ask for SIGTERM when the launcher dies, or the ranks would run on and keep their lock."""
    with suppress(AttributeError):  # not on Linux
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _pass_on(number: int, pid: int) -> None:
    """Send a signal to the ranks on this host, which tell the others, or else to mpirun.

    Its other children are its links to other hosts, and must live on.
    """
    with suppress(psutil.Error):
        mpirun = psutil.Process(pid)
        for process in list(filter(_is_rank, mpirun.children())) or [mpirun]:
            process.send_signal(number)


def _is_rank(process: psutil.Process) -> bool:
    return not process.environ().keys().isdisjoint(RANK_VARIABLES)


def without_exit_banner(lines: Iterable[bytes]) -> Iterator[bytes]:
    """Drop mpirun's remark on the ranks' exit status: when they fail, they have said why."""
    remark = b""
    for line in lines:
        if remark and line.startswith(_RULE):
            if b"non-zero status" not in remark:
                yield remark + line
            remark = b""
        elif remark or line.startswith(_RULE):
            remark += line
        else:
            yield line
    yield remark


def main(command: list[str]) -> NoReturn:
    """Supervise the command if it is mpirun, and else become it."""
    if not command:
        sys.exit(__doc__)
    try:
        if Path(command[0]).name in ("mpirun", "mpiexec"):
            sys.exit(_supervise(command))
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, which is inherited
        os.execvp(command[0], command)
    except OSError as error:
        print(f"cannot start {command[0]}: {error.strerror}.", file=sys.stderr)
        sys.exit(_NOT_FOUND)


if __name__ == "__main__":
    main(sys.argv[1:])
