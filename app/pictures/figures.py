"""The look that all charts share. They need no screen and leave matplotlib's settings alone."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

type Limits = tuple[float, float]

PLAIN_POWERS = (-3, 5)  # outside these powers of ten, an axis has a common factor


def new_figure(width: float, height: float, dpi: int = 150) -> Any:
    """Return an empty figure of this size in inches, of which pyplot knows nothing."""
    return Figure(figsize=(width, height), dpi=dpi, layout="constrained")


def as_chart(axes: Any) -> None:
    """Give the axes a faint grid and an open frame."""
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def save(figure: Any, path: Path) -> None:
    """Write the figure, with all axes that hold curves styled as charts."""
    for axes in figure.axes:
        if axes.name == "rectilinear" and axes.lines:
            as_chart(axes)
    figure.savefig(path)


def as_image(figure: Any) -> Image.Image:
    """Return the figure's pixels. Its layout then stays, so that an animation does not shake."""
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    figure.set_layout_engine("none")
    return Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")


def powers_of_ten(axes: Any) -> None:
    """Let a common factor read ×10⁸, not 1e8. Call it while the axes are linear."""
    axes.ticklabel_format(scilimits=PLAIN_POWERS, useMathText=True)
