"""Form compilation that survives being interrupted."""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem, jit
from mpi4py import MPI

from forms.weak import Ufl

FLAGS = ["-O3", "-fno-math-errno", "-g0"]


@cache
def _cache() -> Path:
    """The user's cache directory, or a private temporary one where that cannot be written."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kirchhoff"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(tempfile.mkdtemp(prefix="kirchhoff-"))


@contextmanager
def _sole_use(folder: Path) -> Iterator[None]:
    """FFCx takes a source file as a lock, and waits in vain for one that a killed run left.

    This lock dies with its process. So whoever holds it may clear unfinished work away.
    """
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink(missing_ok=True)
        yield


def compile_form(form: Ufl) -> Any:
    """Rank 0 compiles, and the others load its result, or compile too if they cannot see it."""
    comm = form.ufl_domain().ufl_cargo().comm
    folder = _cache() / f"{dolfinx.__version__}-{form.signature()[:32]}"
    options = {"cache_dir": folder, "cffi_extra_compile_args": FLAGS}
    for my_turn in (comm.rank == 0, comm.rank > 0):
        if my_turn and not any(folder.glob("*.c.cached")):
            with _sole_use(folder):
                jit.ffcx_jit(MPI.COMM_SELF, form, {"scalar_type": np.float64}, options)
        comm.Barrier()
    return fem.form(form, jit_options=options)
