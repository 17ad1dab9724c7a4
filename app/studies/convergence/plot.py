"""Convergence studies as log-log plots, one for each norm."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from app.pictures.figures import new_figure, save
from app.studies.convergence.orders import RefinementStudy

_NORMS = {"l2": r"$\|u - u_h\|$", "h1": r"$\|\nabla(u - u_h)\|$", "max": r"$\|u - u_h\|_\infty$"}
ABOVE = 1.5  # the lines of reference start this far above the first error


def plot(path: Path, studies: Sequence[RefinementStudy], refine: str, norms: Sequence[str]) -> None:
    figure = new_figure(max(6, 4.5 * len(norms)), 4.4 + 0.2 * len(studies))
    for axes, norm in zip(figure.subplots(1, len(norms), squeeze=False)[0], norms, strict=True):
        for number, study in enumerate(studies):
            for when, style, fill in (("greatest", "o-", None), ("final", "s:", "none")):
                errors = [error or math.nan for error in study.errors(f"{norm}_{when}")]
                label = f"{study.title}, {when}"
                axes.plot(_x(study, refine), errors, style, c=f"C{number}", mfc=fill, label=label)
        _slopes(axes, studies[-1], refine, f"{norm}_greatest")
        _label(axes, studies[-1], refine, norm)
    figure.suptitle(f"Refinement in {'space and time' if refine == 'both' else refine}")
    save(figure, path)


def _x(study: RefinementStudy, refine: str) -> list[float]:
    return [1 / level.steps if refine == "time" else level.h for level in study.measured]


def _slopes(axes: Any, study: RefinementStudy, refine: str, name: str) -> None:
    x, first = _x(study, refine), study.errors(name)[0] or 1
    steeper = min(max(round(study.orders(name)[-1] or 2), 2), 6)
    for slope, dashes in ((steeper - 1, "-."), (steeper, "--")):
        line = [ABOVE * first * (size / x[0]) ** slope for size in x]
        axes.loglog(x, line, dashes, color="0.5", linewidth=1, label=f"slope {slope}")


def _label(axes: Any, study: RefinementStudy, refine: str, norm: str) -> None:
    in_time = refine == "time"
    ticks = [f"1/{level.steps}" if in_time else f"{level.h:.2g}" for level in study.measured]
    axes.set_xticks(_x(study, refine), ticks)
    axes.set_xticks([], minor=True)
    axes.set(xlabel="1 / steps" if in_time else "mean cell size h", ylabel=_NORMS[norm])
    axes.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.17))
