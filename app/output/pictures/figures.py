"""The look that all charts share. They need no screen and leave matplotlib's settings alone."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> Any:
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def save(figure: Any, path: Path) -> None:
    for axes in figure.axes:
        if axes.name == "rectilinear" and axes.lines:
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)


def literal(name: str) -> str:
    """A user's name as a label: neither mathematics, nor hidden by a leading underscore."""
    return (" " * name.startswith("_") + name).replace("$", r"\$")
