"""Draw the results of a run into its directory: field.png, animation.gif and series.png."""

import argparse
import math
from dataclasses import replace
from pathlib import Path

from app.base.errors import InputError
from app.driver import command

EXAMPLES = """
  python -m app.plot results
  python -m app.plot results --time 0.25 --no-animation
  python -m app.plot results --label u=concentration --unit u=mg/l --unit t=s --unit x=m
  python -m app.plot results --time-axis log --value-axis log
  python -m app.plot results --show"""


def main(options: argparse.Namespace) -> None:
    """Draw on rank 0, while any other ranks wait to hear how it went."""
    from mpi4py import MPI

    from app.runtime.parallel import together

    with together(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            _draw(Path(options.directory).expanduser(), options)


def _draw(directory: Path, options: argparse.Namespace) -> None:
    from app.files import stored
    from app.pictures import charts, figures, given, rendering, scenes

    if options.show and not rendering.has_screen():
        raise InputError("--show needs a screen, and DISPLAY is not set.")
    if (directory / "sweep.csv").exists():
        raise InputError(f"{directory} holds a sweep, which draws its own picture: sweep.png.")
    series = stored.read_series(directory)
    marks = given.read_marks(directory)
    known = [*series, *marks.events]
    labels = given.read_labels(directory, known, options.label, options.unit, options.time_in)
    if series["time"][-1] == math.inf:
        labels = replace(labels, is_steady=True)
    else:
        chart = charts.Chart(series, labels, marks, options.time_axis, options.value_axis)
        figures.save(chart.figure(), directory / "series.png")
        print(directory / "series.png")
    if not (directory / "solution.xdmf").exists():
        print("The run wrote no frames, so there is no field to draw.")
        return

    frames = stored.Frames(directory, options.field)
    if frames.field != "u":
        labels = replace(labels, names={"u": frames.field, **labels.names})
    times = frames.times
    wanted = times[-1] if options.time is None else options.time
    if not 0 <= wanted <= times[-1] * (1 + 1e-9):
        raise InputError(f"--time {wanted:g}: the frames go from {times[0]:g} to {times[-1]:g}.")
    index = min(range(len(times)), key=lambda i: abs(times[i] - wanted))
    scenes.still(frames, index, labels).save(directory / "field.png")
    print(directory / "field.png", f"(the frame at {labels.moment(times[index])})")
    if options.animation and len(times) > 1:
        scenes.animate(frames, directory / "animation.gif", labels)
        print(directory / "animation.gif")
    if options.show:
        scenes.open_window(frames, index, labels)


if __name__ == "__main__":
    parser = command.parser_for("plot", __doc__, EXAMPLES)
    add, scales = parser.add_argument, ("auto", "linear", "log")
    add("directory", nargs="?", default="results", metavar="DIR", help="a run's output")
    add("--time", type=float, help="draw the frame nearest to this time, not the last one")
    add("--field", metavar="NAME", help="of a form with several: draw this one, not the first")
    add("--label", action="append", default=[], metavar="NAME=TEXT", help="of u, t, x or a column")
    add("--unit", action="append", default=[], metavar="NAME=TEXT", help="that the case uses")
    add("--time-in", metavar="UNIT", help="show times in s, min, h, days or years")
    add("--time-axis", choices=scales, default="auto", help="of series.png")
    add("--value-axis", choices=scales, default="auto", help="of series.png")
    add("--no-animation", dest="animation", action="store_false", help="skip animation.gif")
    add("--show", action="store_true", help="also open the field in a window")
    command.launch(parser, main)
