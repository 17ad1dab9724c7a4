"""Draw the results of a run into its directory: field.png, animation.gif and series.png."""

import argparse
from pathlib import Path

from app.base.errors import InputError
from app.job import command

EXAMPLES = """
  python -m app.plot results
  python -m app.plot results --time 0.25 --no-animation
  python -m app.plot results --show"""


def main(options: argparse.Namespace) -> None:
    from mpi4py import MPI

    from app.runtime.parallel import together

    with together(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            draw(Path(options.directory).expanduser(), options)


def draw(directory: Path, options: argparse.Namespace) -> None:
    from app.output import stored
    from app.output.pictures import charts, scenes

    if options.show and not scenes.has_screen():
        raise InputError("--show needs a screen, and DISPLAY is not set.")
    charts.draw_series(stored.read_series(directory), directory / "series.png")
    print(directory / "series.png")
    if not (directory / "solution.xdmf").exists():
        print("The run wrote no frames, so there is no field to draw.")
        return
    frames = stored.Frames(directory)
    times = frames.times
    wanted = times[-1] if options.time is None else options.time
    if not 0 <= wanted <= times[-1] * (1 + 1e-9):
        raise InputError(f"--time {wanted:g}: the frames go from {times[0]:g} to {times[-1]:g}.")
    index = min(range(len(times)), key=lambda i: abs(times[i] - wanted))
    scenes.scene_for(frames, [index]).draw(index).save(directory / "field.png")
    print(directory / "field.png", f"(the frame at t = {times[index]:.6g})")
    if options.animation and len(times) > 1:
        scenes.animate(frames, directory / "animation.gif")
        print(directory / "animation.gif")
    if options.show:
        scenes.open_window(frames, index)


if __name__ == "__main__":
    parser = command.parser_for("plot", __doc__, EXAMPLES)
    add = parser.add_argument
    add("directory", nargs="?", default="results", metavar="DIR", help="a run's output")
    add("--time", type=float, help="draw the frame nearest to this time, not the last one")
    add("--no-animation", dest="animation", action="store_false", help="skip animation.gif")
    add("--show", action="store_true", help="also open the field in a window")
    command.launch(parser, main)
