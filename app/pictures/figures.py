"""The look that all charts share. They need no screen and leave matplotlib's settings alone."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from app.base.errors import InputError, shorten
from app.pictures import SCALES

type Limits = tuple[float, float]

PLAIN_POWERS = (-3, 5)  # outside these powers of ten, an axis has a common factor
SCREEN_DPI = 90
ABREAST = 3  # panels


class ShownFigure(Figure):
    """This figure shows itself in a notebook, without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=SCREEN_DPI)
        return file.getvalue()


def new_figure(width: float, height: float, dpi: int = 150) -> Any:
    """Return an empty figure of this size in inches, of which pyplot knows nothing."""
    return ShownFigure(figsize=(width, height), dpi=dpi, layout="constrained")


def grid_for(panels: int) -> tuple[int, int]:
    """Return the rows and the columns of a figure with so many panels. Four make a square."""
    across = 2 if panels == 4 else min(panels, ABREAST)
    return math.ceil(panels / across), across


def as_chart(axes: Any) -> None:
    """Give the axes a faint grid and an open frame."""
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def finished(figure: Any) -> Any:
    """Return the figure, with all axes that hold curves styled as charts."""
    for axes in figure.axes:
        if axes.name == "rectilinear" and axes.lines:
            as_chart(axes)
    return figure


def save(figure: Any, path: Path) -> None:
    """Write the figure as a chart."""
    finished(figure).savefig(path)


def require_scale(name: str, scale: str) -> None:
    """Refuse what is no choice for an axis."""
    if scale not in SCALES:
        raise InputError(f'{name}: expected "auto", "linear" or "log", not {shorten(repr(scale))}.')


def as_image(figure: Any) -> Image.Image:
    """Return the figure's pixels. Its layout then stays, so that an animation does not shake."""
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    figure.set_layout_engine("none")
    return Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")


def powers_of_ten(axes: Any) -> None:
    """Let a common factor read ×10⁸, not 1e8. Call it while the axes are linear."""
    axes.ticklabel_format(scilimits=PLAIN_POWERS, useMathText=True)
