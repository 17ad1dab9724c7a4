"""Run a case for every combination of the values under its [sweep]."""

import argparse

from app.base.errors import SolveError
from app.driver import command

EXAMPLES = """
  python -m app.sweep case.toml
  python -m app.sweep case.toml --set "sweep.equation.alpha=[0.4, 0.7, 1]" --output orders
  python -m app.sweep case.toml --check        validate every combination
  mpirun -n 4 python -m app.sweep case.toml --resume

exit status: 0 done, 2 bad input, 1 a run failed (the others are kept), 128 + signal when stopped"""


def main(options: argparse.Namespace) -> None:
    """Run or check the sweep, and fail if any of its runs did."""
    case = command.read_case(options)

    from app.driver.job import Job
    from app.studies.sweeps import check_sweep, sweep

    job = Job.of_command(case, options.resume, options.quiet, options.format)
    if options.check:
        check_sweep(case, job)
        return
    summary = sweep(case, job).summary
    if failures := summary["failures"]:
        raise SolveError(
            f"{len(failures):,} of {summary['runs']:,} runs failed. sweep.csv has the others, and "
            "summary.json the causes."
        )


if __name__ == "__main__":
    parser = command.parser_for("sweep", __doc__, EXAMPLES)
    command.add_case_options(parser)
    command.add_format_option(parser)
    command.add_resume_and_check(parser, "do only the runs that are missing")
    command.launch(parser, main, resumable=True)
