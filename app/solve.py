"""Solve time-fractional diffusion with a Kirchhoff coefficient and memory."""

import argparse

from app.job import command

EXAMPLES = """
  python -m app.solve                                      the paper's example
  mpirun -n 4 python -m app.solve --set mesh.divisions=512
  python -m app.solve case.toml --check                    validate, and list the mesh's names
  python -m app.solve case.toml --set time.tolerance=1e-6 --output fine
  python -m app.solve case.toml --resume --set time.end=2  go on to a later time

exit status: 0 done, 2 bad input, 1 the solve failed, 128 + signal when stopped"""


def main(options: argparse.Namespace) -> None:
    case = command.read_case(options)

    from mpi4py import MPI

    from app.job.job import Job
    from app.job.set_up import check
    from app.output.terminal import Terminal

    comm = MPI.COMM_WORLD
    terminal = Terminal(talks=comm.rank == 0 and not options.quiet, warns=comm.rank == 0)
    if options.check:
        check(case, comm, terminal)
        return
    job = Job(case, comm, case.output.directory, terminal, estimates_if_small=True)
    if shortfall := job.execute(resume=options.resume).shortfall:
        raise shortfall


if __name__ == "__main__":
    parser = command.parser_for("solve", __doc__, EXAMPLES)
    command.add_case_options(parser)
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint")
    parser.add_argument("--check", action="store_true", help="validate without solving")
    command.launch(parser, main, resumable=True)
