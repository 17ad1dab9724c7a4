"""Convergence studies as LaTeX tables that need no package, and fit the page of an article."""

from collections.abc import Sequence
from itertools import batched

from app.studies.convergence.orders import Level, RefinementStudy

NORMS_IN_A_TABLE = 2
_NORMS = {"l2": r"\|e^{%s}\|", "h1": r"\|\nabla e^{%s}\|", "max": r"\|e^{%s}\|_\infty"}
_REFINED = {"time": "time", "space": "space", "both": "space and time"}


def as_latex(
    studies: Sequence[RefinementStudy], refine: str, norms: Sequence[str], against: str
) -> str:
    tables = [_table(studies, refine, some, against) for some in batched(norms, NORMS_IN_A_TABLE)]
    return "\n".join(tables)


def _table(
    studies: Sequence[RefinementStudy], refine: str, norms: Sequence[str], against: str
) -> str:
    header = [r"$\alpha$", *([] if studies[0].grading is None else ["$r$"])]
    header += _sizes("$h$", "$N$", refine)
    for norm in norms:
        header += [rf"$\max_n{_NORMS[norm] % 'n'}$", "order", f"${_NORMS[norm] % 'N'}$", "order"]
    body = [line for study in studies for line in (*_rows(study, refine, norms), r"\hline")]
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{_caption(studies, refine, against)}}}",
        rf"\label{{tab:convergence-{refine}-{'-'.join(norms)}}}",
        r"\smallskip\footnotesize\setlength{\tabcolsep}{2pt}\renewcommand{\arraystretch}{1.25}",
        rf"\begin{{tabular}}{{{'c' * len(header)}}}",
        r"\hline",
        _row(header),
        r"\hline",
        *body,
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join([*lines, ""])


def _caption(studies: Sequence[RefinementStudy], refine: str, against: str) -> str:
    finest = studies[0].levels[-1]
    terms = [r"$\|\cdot\|$ is the $L^2$ norm"]
    if refine != "time":
        terms.append("$h$ the size of a cell")
    terms.append("$N$ the number of steps")
    if studies[0].grading is not None:
        terms.append("$r$ their grading")
    mesh = f", on {finest.cells} cells" if refine == "time" else ""
    return (
        f"Errors $e^n$ at $t_n$ and observed orders under refinement in {_REFINED[refine]}{mesh}, "
        f"against {against}. Here {', '.join(terms[:-1])} and {terms[-1]}."
    )


def _sizes(h: str, steps: str, refine: str) -> list[str]:
    """Only what is refined has a column."""
    return {"space": [h], "time": [steps], "both": [h, steps]}[refine]


def _rows(study: RefinementStudy, refine: str, norms: Sequence[str]) -> list[str]:
    keys = [f"{key:.3g}" for key in (study.alpha, study.grading) if key is not None]
    rows = []
    for row, level in enumerate(study.measured):
        cells = [key if row == 0 else "" for key in keys]
        cells += _sizes(_size(level), str(level.steps), refine)
        for name in (f"{norm}_{when}" for norm in norms for when in ("greatest", "final")):
            order = study.orders(name)[row]
            cells += [_scientific(level.errors[name]), "--" if order is None else f"${order:.2f}$"]
        rows.append(_row(cells))
    return rows


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _size(level: Level) -> str:
    whole = round(1 / level.h)
    if whole > 1 and abs(whole * level.h - 1) < 1e-9:
        return f"1/{whole}"
    return _scientific(level.h) if "e" in f"{level.h:.3g}" else f"{level.h:.3g}"


def _scientific(value: float) -> str:
    if value == 0:
        return "$0$"
    digits, _, power = f"{value:.2e}".partition("e")
    return rf"${digits}{{\times}}10^{{{int(power)}}}$"
