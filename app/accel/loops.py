"""Inner loops in C. Each file of them lies beside the module that calls it, and has its name."""

import ctypes
from pathlib import Path
from typing import Any

from mpi4py import MPI
from numpy.typing import NDArray

from forms.compile import compile_library

type Loops = ctypes.CDLL


def loops_beside(module: str, comm: MPI.Comm) -> Loops | None:
    """Load the C beside a module's `__file__`. If any rank cannot have it, all get None."""
    return compile_library(Path(module).with_suffix(".c"), comm)


def address(array: NDArray[Any]) -> ctypes.c_void_p:
    """Return a pointer to the array, which must be contiguous and outlive the call that gets it."""
    return ctypes.c_void_p(array.ctypes.data)
