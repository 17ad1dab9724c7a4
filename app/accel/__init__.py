"""What serves speed alone. All else works without it, and only `app/run/` imports it."""

import os

from mpi4py import MPI

SWITCH = "KIRCHHOFF_ACCELERATE"
OFF = ("0", "false", "no", "off")


def is_on(comm: MPI.Comm) -> bool:
    """Return whether this package is to be used, as rank 0's environment has it."""
    return bool(comm.bcast(os.environ.get(SWITCH, "").strip().casefold() not in OFF))
