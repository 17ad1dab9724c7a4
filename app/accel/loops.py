"""Inner loops in C. Each file of them lies beside the module that calls it, and has its name."""

import ctypes
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import NDArray

from forms.compile import compile_library

type Loops = ctypes.CDLL


def loops_beside(module: str, comm: MPI.Comm) -> Loops | None:
    """`module` is its `__file__`. Collective: None on all ranks if any cannot have them."""
    return compile_library(Path(module).with_suffix(".c"), comm)


def address(array: NDArray[Any]) -> ctypes.c_void_p:
    """The array must be contiguous, and outlive the call that takes its address."""
    return ctypes.c_void_p(array.ctypes.data)
