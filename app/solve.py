"""Solve time-fractional diffusion with a Kirchhoff coefficient and memory."""

import argparse

from app.driver import command

EXAMPLES = """
  python -m app.solve                                      the paper's example
  mpirun -n 4 python -m app.solve --set mesh.divisions=512
  python -m app.solve case.toml --check                    validate, and list the mesh's names
  python -m app.solve case.toml --set time.tolerance=1e-6 --output fine
  python -m app.solve case.toml --resume --set time.end=2  go on to a later time

exit status: 0 done, 2 bad input, 1 the solve failed, 128 + signal when stopped"""


def main(options: argparse.Namespace) -> None:
    """Solve or check the case."""
    case = command.read_case(options)

    from app.driver.driver import check, drive
    from app.driver.job import Job

    job = Job.of_command(case, options.resume, options.quiet)
    if options.check:
        check(case, job)
    elif shortfall := drive(case, job, estimates_if_small=True).shortfall:
        raise shortfall


if __name__ == "__main__":
    parser = command.parser_for("solve", __doc__, EXAMPLES)
    command.add_case_options(parser)
    command.add_resume_and_check(parser, "go on from the checkpoint")
    command.launch(parser, main, resumable=True)
