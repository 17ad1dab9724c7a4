"""Fit the values that a case's [fit] names to measured curves, or to a target."""

import argparse

from app.driver import command

EXAMPLES = """
  python -m app.fit examples/fit.toml
  python -m app.fit case.toml --check                    validate, and show how the data are read
  python -m app.fit case.toml --set equation.alpha=0.9   start from another value
  python -m app.fit case.toml --set fit.vary.beta=       hold beta
  mpirun -n 4 python -m app.fit case.toml --resume

exit status: 0 done (read the warnings), 2 bad input, 1 it failed, 128 + signal when stopped"""


def main(options: argparse.Namespace) -> None:
    """Run or check the fit."""
    case = command.read_case(options)

    from app.driver.job import Job
    from app.studies.fitting.fits import check_fit, fit

    job = Job.of_command(case, options.resume, options.quiet, options.format)
    if options.check:
        check_fit(case, job)
    else:
        fit(case, job)


if __name__ == "__main__":
    parser = command.parser_for("fit", __doc__, EXAMPLES)
    command.add_case_options(parser)
    command.add_format_option(parser)
    command.add_resume_and_check(parser, "go on from the best values so far")
    command.launch(parser, main, resumable=True)
