"""Refine a case in space, in time or in both, and report errors and observed orders.

The case is the coarsest level. H¹ is the norm of the gradient.
"""

import argparse

from app.base.errors import InputError
from app.job import command

EXAMPLES = """
  python -m app.converge --refine time --alpha 0.4 0.6
  python -m app.converge --refine space --set mesh.divisions=8 --set mesh.degree=2
  mpirun -n 4 python -m app.converge case.toml --refine both --levels 3"""


def main(options: argparse.Namespace) -> None:
    given = command.read_case(options)

    from mpi4py import MPI

    from app.case.load import make_case
    from app.output.directory import claimed, set_aside
    from app.output.files import writing
    from app.output.terminal import Terminal
    from app.studies import convergence, orders

    comm, directory = MPI.COMM_WORLD, given.output.directory
    if not 2 <= options.levels <= 16:
        raise InputError(f"--levels must be from 2 to 16, not {options.levels}.")
    cases = [make_case(given, {"equation.alpha": alpha}) for alpha in options.alpha] or [given]
    terminal = Terminal(talks=comm.rank == 0 and not options.quiet, warns=comm.rank == 0)
    against = "the exact solution" if given.equation.exact else "the next finer level"
    if options.refine == "time":
        against = f"steps {convergence.REFERENCE_PARTS} times shorter on the same mesh"
    terminal.lines(
        [
            ("Refining", f"{options.refine}, {options.levels} levels"),
            ("Errors", f"against {against}"),
        ]
    )
    with claimed(comm, directory):
        studies = [
            convergence.study(c, options.refine, options.levels, comm, terminal.warn) for c in cases
        ]
        with writing(comm, directory):
            if comm.rank == 0:
                moved = set_aside(directory, orders.FILES)
                orders.write_files(directory, studies, options.refine)
    if terminal.talks:
        print(f"\n{orders.as_table(studies)}\n")
        terminal.lines([("Earlier results", f"moved to {moved}")] * bool(moved))
        terminal.lines([("Files", f"{directory}: {', '.join(orders.FILES)}")])


if __name__ == "__main__":
    parser = command.parser_for("converge", __doc__, EXAMPLES)
    command.add_case_options(parser)
    add = parser.add_argument
    add("--refine", choices=["space", "time", "both"], default="both", help="default: both")
    add("--levels", type=int, default=4, help="default: 4")
    add("--alpha", nargs="+", default=[], help="one study for each of these orders")
    command.launch(parser, main)
