"""Draw the results of a run into its directory: field.png, animation.gif and series.png."""

import argparse
from pathlib import Path

from app.base.errors import InputError
from app.driver import command
from app.pictures import SCALES

EXAMPLES = """
  python -m app.plot results
  python -m app.plot results --time 0.25 --no-animation
  python -m app.plot results --label u=concentration --unit u=mg/l --unit t=s --unit x=m
  python -m app.plot results --time-axis log --value-axis log
  python -m app.plot results --line 0 0.5 1 0.5 --format pdf
  python -m app.plot results --show"""
TIME_SLACK = 1e-9  # of the last frame's time, by which --time may exceed it


def main(options: argparse.Namespace) -> None:
    """Draw on rank 0, while any other ranks wait to hear how it went."""
    from mpi4py import MPI

    from app.runtime.parallel import together

    with together(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            _draw(Path(options.directory).expanduser(), options)


def _draw(directory: Path, options: argparse.Namespace) -> None:
    from app.files import stored
    from app.files.frames import read_frames
    from app.pictures import charts, given, rendering, scenes

    if options.show and not rendering.has_screen():
        raise InputError("--show needs a screen, and DISPLAY is not set.")
    if (directory / "sweep.csv").exists():
        raise InputError(f"{directory} holds a sweep, which draws its own picture.")
    series, summary = stored.read_series(directory), stored.read_summary(directory)
    marks = given.read_marks(directory, summary)
    known = [*series, *marks.events, "flux"]
    labels = given.read_labels(
        directory, summary, known, options.label, options.unit, options.time_in
    )
    is_steady = stored.is_steady(series)
    if not is_steady:
        chart = charts.Chart(series, labels, marks, options.time_axis, options.value_axis)
        chart.figure(options.columns).savefig(path := directory / f"series.{options.format}")
        print(path)
    if not stored.has_frames(directory):
        print("The run wrote no frames, so there is no field to draw.")
        return

    frames = read_frames(directory, options.field)
    labels, times = labels.for_field(frames, is_steady), frames.times
    wanted = times[-1] if options.time is None else options.time
    if not 0 <= wanted <= times[-1] * (1 + TIME_SLACK):
        raise InputError(f"--time {wanted:g}: the frames go from {times[0]:g} to {times[-1]:g}.")
    index = min(range(len(times)), key=lambda i: abs(times[i] - wanted))
    path = directory / f"{'profile' if options.line else 'field'}.{options.format}"
    scenes.still(frames, index, labels, options.line, options.x_axis).savefig(path)
    print(path, f"(the frame at {labels.moment(times[index])})")
    if options.animation and len(times) > 1 and not options.line:
        scenes.animate(frames, directory / "animation.gif", labels, options.x_axis)
        print(directory / "animation.gif")
    if options.show:
        scenes.open_window(frames, index, labels)


if __name__ == "__main__":
    parser = command.parser_for("plot", __doc__, EXAMPLES)
    add = parser.add_argument
    add("directory", nargs="?", default="results", metavar="DIR", help="a run's output")
    add("--time", type=float, help="draw the frame nearest to this time, not the last one")
    add("--field", metavar="NAME", help="draw the flux, or this one of a form's fields")
    add("--line", nargs="+", type=float, metavar="X", help="draw the profile between two points")
    add("--columns", nargs="+", metavar="NAME", help="draw only these columns of the series")
    command.add_format_option(parser)
    add("--label", action="append", default=[], metavar="NAME=TEXT", help="of u, t, x or a column")
    add("--unit", action="append", default=[], metavar="NAME=TEXT", help="that the case uses")
    add("--time-in", metavar="UNIT", help="show times in s, min, h, days or years")
    add("--time-axis", choices=SCALES, default="auto", help="of series.png")
    add("--value-axis", choices=SCALES, default="auto", help="of series.png")
    add("--x-axis", choices=SCALES, default="auto", help="of a curve in space, such as the radius")
    add("--no-animation", dest="animation", action="store_false", help="skip animation.gif")
    add("--show", action="store_true", help="also open the field in a window")
    command.launch(parser, main)
