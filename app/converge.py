"""Refine a case in space, in time or in both, and report errors, orders and extrapolated values.

The case is the coarsest level. H¹ is the norm of the gradient.
"""

import argparse

from app.driver import command

EXAMPLES = """
  python -m app.converge --refine time --alpha 0.4 0.6
  python -m app.converge --refine time --grading 1 2 "(2-alpha)/alpha" --set time.derivative=l1
  python -m app.converge --refine time --derivative l1 l2-1sigma radau
  python -m app.converge --refine space --norms l2 h1 max --set mesh.divisions=8
  mpirun -n 4 python -m app.converge case.toml --refine both --levels 3"""


def main(options: argparse.Namespace) -> None:
    """Run the convergence study."""
    case = command.read_case(options)

    from app.driver.job import Job
    from app.studies.convergence.entry import ConvergenceRequest, converge

    norms = tuple(dict.fromkeys(options.norms))
    request = ConvergenceRequest(
        options.refine,
        options.levels,
        options.alpha,
        options.grading,
        norms,
        tuple(dict.fromkeys(options.derivative)),
    )
    converge(case, request, Job.of_command(case, resume=False, quiet=options.quiet))


if __name__ == "__main__":
    parser = command.parser_for("converge", __doc__, EXAMPLES)
    command.add_case_options(parser)
    add = parser.add_argument
    add("--refine", choices=["space", "time", "both"], default="both", help="default: both")
    add("--levels", type=int, default=4, help="default: 4")
    add("--alpha", nargs="+", default=[], help="one study for each of these orders")
    add("--grading", nargs="+", default=[], help="one study for each r in t_n = T (n/N)^r")
    add("--derivative", nargs="+", default=[], help="one study for each of these rules in time")
    add(
        "--norms",
        nargs="+",
        choices=["l2", "h1", "max"],
        default=["l2", "h1"],
        help="default: l2 h1",
    )
    command.launch(parser, main)
