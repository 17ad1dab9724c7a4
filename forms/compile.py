"""Compilation of forms, expressions and C files that survives being interrupted."""

import atexit
import ctypes
import fcntl
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem, jit
from ffcx.naming import compute_signature
from mpi4py import MPI
from numpy.typing import NDArray

from forms.weak import Ufl

FLAGS = ["-O3", "-fno-math-errno", "-g0"]
# None names a processor, so a cache that different ones share is safe.
LIBRARY_FLAGS = [*FLAGS, "-shared", "-fPIC"]

_modules: dict[Path, str] = {}  # by folder, the name of the module that this process has loaded
_temporary: list[tempfile.TemporaryDirectory[str]] = []


def compile_form(form: Ufl) -> Any:
    """Return the DOLFINx form. All ranks of its mesh must call this."""
    options = _compiled(form.ufl_domain().ufl_cargo().comm, form, form.signature())
    return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)


def compile_expression(expression: Ufl, points: NDArray[np.float64], mesh: Any) -> Any:
    """Return a DOLFINx Expression at points of the reference cell. All ranks must call this."""
    points = np.atleast_2d(np.ascontiguousarray(points, dtype=np.float64))
    # FFCx knows the points by their printed form alone, which rounds them and leaves some out.
    signature = compute_signature([(expression, points)], hashlib.sha1(points).hexdigest())
    options = _compiled(mesh.comm, (expression, points), signature)
    return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options, dtype=np.float64)


def compile_library(source: Path, comm: MPI.Comm) -> ctypes.CDLL | None:
    """Compile and load a file of C, which may include the headers beside it.

    All ranks must call this. If any cannot have the library, all get None.
    """
    if comm.rank == 0:
        _library(source)
    comm.barrier()  # the others now find it in the cache, if they share that
    library = _library(source)
    return library if comm.allreduce(library is not None, MPI.LAND) else None


@cache
def _library(source: Path) -> ctypes.CDLL | None:
    with suppress(OSError, subprocess.CalledProcessError):
        texts = [path.read_bytes() for path in (source, *sorted(source.parent.glob("*.h")))]
        key = texts, LIBRARY_FLAGS, platform.machine(), platform.libc_ver()
        built = _cache() / f"{source.stem}-{hashlib.sha1(repr(key).encode()).hexdigest()}.so"
        if not built.exists():
            compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
            # It gets its name only when it is whole, so processes need no lock.
            with tempfile.TemporaryDirectory(dir=built.parent) as folder:
                draft = Path(folder) / built.name
                command = [*compiler, *LIBRARY_FLAGS, str(source), "-o", str(draft)]
                subprocess.run(command, check=True, capture_output=True)
                draft.replace(built)
        return ctypes.CDLL(str(built))
    return None


def _compiled(comm: MPI.Comm, source: Any, signature: str) -> dict[str, Any]:
    """Compile on rank 0, and on the ranks that cannot see its result. Return the JIT options."""
    folder = _cache() / f"{dolfinx.__version__}-{signature[:32]}"
    options = {"cache_dir": folder, "cffi_extra_compile_args": FLAGS}
    with _raised_by_all(comm):
        if comm.rank == 0:
            _compile_once(source, folder, options)
    module = comm.bcast(_modules.get(folder))
    with _raised_by_all(comm):
        if comm.rank > 0 and not (folder / f"{module}.c.cached").exists():
            _compile_once(source, folder, options)
    return options


def _compile_once(source: Any, folder: Path, options: dict[str, Any]) -> None:
    """Let FFCx compile or load the module. Only it can tell whether one suits this system."""
    if folder in _modules and (folder / f"{_modules[folder]}.c.cached").exists():
        return
    with _sole_use(folder):
        _, module, _ = jit.ffcx_jit(MPI.COMM_SELF, source, {"scalar_type": np.float64}, options)
    _modules[folder] = module.__name__


@contextmanager
def _raised_by_all(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks if a compiler fails on one, so that the others do not wait for it."""
    try:
        yield
    except Exception as error:
        comm.allgather(f"a form could not be compiled on rank {comm.rank}: {error}")
        raise
    if failure := next(filter(None, comm.allgather(None)), None):
        raise RuntimeError(failure)


@cache
def _cache() -> Path:
    """Return the user's cache directory, or a temporary one where that cannot be written."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kirchhoff"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    _temporary.append(tempfile.TemporaryDirectory(prefix="kirchhoff-"))
    atexit.register(remove_temporary_cache)
    return Path(_temporary[-1].name)


def remove_temporary_cache() -> None:
    """Delete the cache that stood in for the user's, if one was needed."""
    while _temporary:
        _temporary.pop().cleanup()


@contextmanager
def _sole_use(folder: Path) -> Iterator[None]:
    """Lock the folder, and clear away what a killed run left unfinished.

    FFCx takes a source file as its lock, and would wait for it in vain. Ours dies with its process.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink(missing_ok=True)
        yield
