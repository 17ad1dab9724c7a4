"""Recompute the paper's four tables and its figures."""

import argparse
from pathlib import Path

from app.driver import command

EXAMPLES = """
  python -m app.paper
  python -m app.paper --output check"""


def main(options: argparse.Namespace) -> None:
    from mpi4py import MPI
    from petsc4py import PETSc  # noqa: F401  Its start-up waits for all ranks.

    from app.runtime.parallel import together

    with together(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:  # the meshes are too small to share
            reproduce(Path(options.output).expanduser(), options.quiet)


def reproduce(directory: Path, quiet: bool) -> None:
    from mpi4py import MPI

    from app.files.directory import claimed, set_aside
    from app.files.tables import as_csv
    from app.files.writing import replace_text
    from app.studies import paper_figures, paper_tables

    files = ("tables.csv", *paper_figures.FILES)
    with claimed(MPI.COMM_SELF, directory):
        rows = list(paper_tables.table_rows())
        moved = set_aside(directory, files)
        replace_text(directory / files[0], as_csv([paper_tables.Row._fields, *rows]))
        paper_figures.draw_all(directory)
    if not quiet:
        print(paper_tables.as_tables(rows), end="\n\n")
        earlier = f"; earlier ones are in {moved}" if moved else ""
        print(f"Files in {directory}: {', '.join(files)}{earlier}")


if __name__ == "__main__":
    parser = command.parser_for("paper", __doc__, EXAMPLES)
    parser.add_argument("--output", default="results/paper", metavar="DIR", help="where to write")
    parser.add_argument("--quiet", action="store_true", help="print only errors")
    command.launch(parser, main)
