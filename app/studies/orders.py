"""A convergence study as a table for the terminal, CSV and LaTeX, and as a log-log plot."""

import math
from itertools import pairwise
from pathlib import Path

from app.output.files import replace_text
from app.output.pictures.figures import new_figure, save
from app.output.tables import as_csv, as_text
from app.studies.convergence import Level

FILES = ("convergence.csv", "convergence.tex", "convergence.png")
_ERRORS = ("l2_greatest", "l2_final", "h1_greatest", "h1_final")
_TITLES = ("L² greatest", "L² final", "H¹ greatest", "H¹ final")
_LATEX = (r"$\max_n L^2$", r"final $L^2$", r"$\max_n H^1$", r"final $H^1$")

type Studies = list[list[Level]]
"""The levels for each α."""


def orders(levels: list[Level]) -> list[list[float | None]]:
    later = [
        [
            math.log2(a / b) if min(a, b) > 0 else None
            for a, b in zip(old.errors, new.errors, strict=True)
        ]
        for old, new in pairwise(levels)
    ]
    return [[None] * len(_ERRORS), *later]


def _rows(studies: Studies, error_format: str, order_format: str) -> list[list[str]]:
    rows = []
    for levels in studies:
        for level, rates in zip(levels, orders(levels), strict=True):
            row = [f"{level.alpha:g}", str(level.cells), str(level.unknowns), str(level.steps)]
            for error, rate in zip(level.errors, rates, strict=True):
                row += [
                    format(error, error_format),
                    "" if rate is None else format(rate, order_format),
                ]
            rows.append(row)
    return rows


def as_table(studies: Studies) -> str:
    header = [
        "α",
        "cells",
        "unknowns",
        "steps",
        *(x for title in _TITLES for x in (title, "order")),
    ]
    return as_text([header, *_rows(studies, ".3e", ".2f")])


def write_files(directory: Path, studies: Studies, refine: str) -> None:
    names = [name for error in _ERRORS for name in (error, f"{error}_order")]
    rows = [["alpha", "cells", "unknowns", "steps", *names], *_rows(studies, ".9e", ".4f")]
    replace_text(directory / FILES[0], as_csv(rows))
    header = [r"$\alpha$", "cells", "unknowns", "$N$", *(x for t in _LATEX for x in (t, "order"))]
    first, *body = (" & ".join(row) + r" \\" for row in [header, *_rows(studies, ".3e", ".2f")])
    lines = [r"\begin{tabular}{" + "r" * len(header) + "}", r"\hline", first, r"\hline", *body]
    replace_text(directory / FILES[1], "\n".join([*lines, r"\hline", r"\end{tabular}", ""]))
    _plot(directory / FILES[2], studies, refine)


def _plot(path: Path, studies: Studies, refine: str) -> None:
    figure = new_figure(9, 4.4 + 0.2 * len(studies))
    for axes, column, norm in zip(
        figure.subplots(1, 2), (0, 2), ("u - u_h", r"\nabla(u - u_h)"), strict=True
    ):
        for number, levels in enumerate(studies):
            x = [1 / level.steps if refine == "time" else level.h for level in levels]
            greatest, final = (
                [level.errors[i] or math.nan for level in levels] for i in (column, column + 1)
            )
            label = f"α = {levels[0].alpha:g}"
            axes.loglog(x, greatest, "o-", color=f"C{number}", label=f"{label}, greatest")
            axes.loglog(x, final, "s:", color=f"C{number}", mfc="none", label=f"{label}, final")
        seen = round(orders(levels)[-1][column] or 2)
        for slope, dashes in zip((max(seen, 2) - 1, max(seen, 2)), ("-.", "--"), strict=True):
            line = [1.5 * greatest[0] * (size / x[0]) ** slope for size in x]
            axes.loglog(x, line, dashes, color="0.5", linewidth=1, label=f"slope {slope}")
        ticks = [f"1/{level.steps}" if refine == "time" else f"{level.h:.2g}" for level in levels]
        axes.set_xticks(x, ticks)
        axes.set_xticks([], minor=True)
        axes.set(
            xlabel="1 / steps" if refine == "time" else "mean cell size h", ylabel=rf"$\|{norm}\|$"
        )
        axes.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.17))
    figure.suptitle(f"Refinement in {'space and time' if refine == 'both' else refine}")
    save(figure, path)
