"""Recompute the paper's four tables and its figures."""

import argparse
from pathlib import Path

from app.driver import command

EXAMPLES = """
  python -m app.paper
  python -m app.paper --output check"""


def main(options: argparse.Namespace) -> None:
    """Recompute on rank 0, while any other ranks wait to hear how it went."""
    from mpi4py import MPI
    from petsc4py import PETSc  # noqa: F401  Its start-up waits for all ranks.

    from app.runtime.parallel import together
    from app.runtime.terminal import Terminal

    with together(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            from app.studies.paper import reproduce

            reproduce(Path(options.output).expanduser(), Terminal(talks=not options.quiet))


if __name__ == "__main__":
    parser = command.parser_for("paper", __doc__, EXAMPLES)
    parser.add_argument("--output", default="results/paper", metavar="DIR", help="where to write")
    parser.add_argument("--quiet", action="store_true", help="print only errors")
    command.launch(parser, main)
