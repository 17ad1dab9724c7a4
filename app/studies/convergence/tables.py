"""A convergence study as text, CSV and LaTeX."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import batched

from app.base.errors import shorten
from app.files.tables import as_csv, as_text
from app.studies.convergence.orders import NORM_NAMES, REFINEMENTS, Estimate, Level, RefinementStudy

MOST_COLUMNS_SHOWN = 20
CONVERGED = 0.3  # two successive orders that differ by less agree
NORMS_IN_A_TABLE = 2
_NORMS = {"l2": r"\|e^{%s}\|", "h1": r"\|\nabla e^{%s}\|", "max": r"\|e^{%s}\|_\infty"}
_KEYS = {"rule": "rule", "α": r"$\alpha$", "r": "$r$"}
_RULES = {"l2-1sigma": r"L2-1$_\sigma$", "l1": "L1", "radau": "Radau~IIA"}


def errors_as_text(studies: Sequence[RefinementStudy]) -> str:
    """Return each level's errors and their orders, for the terminal."""
    header = [*_keys(studies[0]), "cells", "unknowns", "steps"]
    for name in studies[0].measured[0].errors:
        norm, _, when = name.partition("_")
        header += [f"{NORM_NAMES[norm]} {when}", "order"]
    rows = [
        [*_keys(study).values(), *_sizes(level), *errors]
        for study in studies
        for level, errors in _errors(study, ".3e", ".2f")
    ]
    return as_text([header, *rows])


def errors_as_csv(studies: Sequence[RefinementStudy]) -> str:
    """Return each level's errors and their orders, as convergence.csv holds them."""
    names = [name + end for name in studies[0].measured[0].errors for end in ("", "_order")]
    header = ["alpha", "cells", "unknowns", "steps", *names, *_last_cells(studies[0])]
    rows = [
        [_number(study.alpha, "g"), *_sizes(level), *errors, *_last_cells(study).values()]
        for study in studies
        for level, errors in _errors(study, ".9e", ".4f")
    ]
    return as_csv([header, *rows])


def values_as_text(studies: Sequence[RefinementStudy]) -> str:
    """Return each column on the three finest levels, with the order and limit that they give."""
    count, columns = len(studies[0].levels), list(studies[0].levels[-1].values)
    levels = [f"level {number}" for number in range(1, count + 1)][-3:]
    header = [*_keys(studies[0]), "column", *levels, "order", "extrapolated", ""]
    rows = [
        [*_keys(study).values(), shorten(column), *_trend(study.estimates(column))]
        for study in studies
        for column in columns[:MOST_COLUMNS_SHOWN]
    ]
    lines = [as_text([header, *rows])]
    if any(row[-1] for row in rows):
        lines.append("? The order has not settled, so the extrapolated value is uncertain.")
    if len(columns) > MOST_COLUMNS_SHOWN:
        lines.append(f"convergence_values.csv has {len(columns) - MOST_COLUMNS_SHOWN:,} more.")
    return "\n".join(lines)


def _trend(estimates: list[Estimate]) -> list[str]:
    before, last = estimates[-2:]
    values = [_number(estimate.value, ".8g") for estimate in estimates[-3:]]
    unsettled = (
        last.order is not None
        and last.extrapolated is not None
        and len(estimates) > 3
        and (before.order is None or abs(last.order - before.order) > CONVERGED)
    )
    limit = _number(last.order, ".2f"), _number(last.extrapolated, ".8g")
    return [*values, *limit, "?" if unsettled else ""]


def values_as_csv(studies: Sequence[RefinementStudy]) -> str:
    """Return each column on every level, as convergence_values.csv holds them."""
    header = ["alpha", "column", "cells", "unknowns", "steps", *Estimate._fields]
    rows, formats = [[*header, *_last_cells(studies[0])]], ("", ".9e", ".4f", "")
    for study in studies:
        for column in study.levels[-1].values:
            for level, estimate in zip(study.levels, study.estimates(column), strict=True):
                numbers = *_sizes(level), *map(_number, estimate, formats)
                rows.append(
                    [_number(study.alpha, "g"), column, *numbers, *_last_cells(study).values()]
                )
    return as_csv(rows)


def _last_cells(study: RefinementStudy) -> dict[str, str]:
    """Return a CSV row's last cells by their headings, if gradings or rules were asked for."""
    grading = {} if study.grading is None else {"grading": f"{study.grading:.10g}"}
    return grading | ({"derivative": study.rule} if study.among_rules else {})


def _keys(study: RefinementStudy, form: str = ".4g") -> dict[str, str]:
    """Return the first cells of a row by their headings: the rule, α and r, where it has them."""
    keys = {"α": study.alpha, "r": study.grading}
    rule = {"rule": study.rule} if study.among_rules else {}
    return rule | {name: format(key, form) for name, key in keys.items() if key is not None}


def _sizes(level: Level) -> list[str]:
    return [str(level.cells), str(level.unknowns), str(level.steps)]


def _number(value: float | None, form: str) -> str:
    return "" if value is None or math.isnan(value) else format(value, form)


def _errors(study: RefinementStudy, error: str, order: str) -> Iterator[tuple[Level, list[str]]]:
    """Yield each level with the cells of its errors and orders, in these two formats."""
    for row, level in enumerate(study.measured):
        cells = []
        for name, size in level.errors.items():
            cells += [_number(size, error), _number(study.orders(name)[row], order)]
        yield level, cells


def as_latex(
    studies: Sequence[RefinementStudy], refine: str, norms: Sequence[str], against: str
) -> str:
    """Return the errors and orders as LaTeX tables, each narrow enough for a page."""
    tables = [_table(studies, refine, some, against) for some in batched(norms, NORMS_IN_A_TABLE)]
    return "\n".join(tables)


def _table(
    studies: Sequence[RefinementStudy], refine: str, norms: Sequence[str], against: str
) -> str:
    header = [_KEYS[key] for key in _keys(studies[0])]
    rules = (re.sub(r"[^A-Za-z0-9]+", "-", rule) for rule in _rules(studies))
    header += _refined_sizes("$h$", "$N$", refine)
    for norm in norms:
        header += [rf"$\max_n{_NORMS[norm] % 'n'}$", "order", f"${_NORMS[norm] % 'N'}$", "order"]
    body = [line for study in studies for line in (*_rows(study, refine, norms), r"\hline")]
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{_caption(studies, refine, against)}}}",
        rf"\label{{tab:convergence-{refine}-{'-'.join([*rules, *norms])}}}",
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
    *others, last = map(_in_latex, _rules(studies))
    rules = f"{', '.join(others)} and {last}" if others else last
    mesh = f", on {finest.cells} cells" if refine == "time" else ""
    return (
        f"Errors $e^n$ at $t_n$ and observed orders of {rules} "
        f"under refinement in {REFINEMENTS[refine]}{mesh}, "
        f"against {against}. Here {', '.join(terms[:-1])} and {terms[-1]}."
    )


def _rules(studies: Sequence[RefinementStudy]) -> list[str]:
    return list(dict.fromkeys(study.rule for study in studies))


def _in_latex(rule: str) -> str:
    """Return a rule's name in LaTeX. A user's own has a class's, in which only _ is special."""
    return _RULES.get(rule, rule.replace("_", r"\_"))


def _refined_sizes(h: str, steps: str, refine: str) -> list[str]:
    """Return the cells for h and for the steps, but only for what is refined."""
    return {"space": [h], "time": [steps], "both": [h, steps]}[refine]


def _rows(study: RefinementStudy, refine: str, norms: Sequence[str]) -> list[str]:
    keys, rows = _keys(study, ".3g"), []
    if study.among_rules:
        keys["rule"] = _in_latex(study.rule)
    for row, level in enumerate(study.measured):
        cells = [key if row == 0 else "" for key in keys.values()]
        cells += _refined_sizes(_size(level), str(level.steps), refine)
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
