"""Which columns of the series are drawn together."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten, suggestion
from app.outputs.kinds import (
    AMOUNT,
    ERRORS,
    EXTREMES,
    GRADIENT_NORM,
    INFLOW,
    INTEGRAL,
    KIRCHHOFF,
    L2_NORM,
    MASS,
    QUANTITY,
    WITH_SUBJECTS,
    Kind,
    Output,
)
from app.pictures.labels import Labels, drawable, with_unit

ROUND_OFF = 1e-12
NEGLIGIBLE = 1e-10  # of a column's usual size: round-off adds up to this over many steps
_FAMILIES = [
    *((kind,) for kind in WITH_SUBJECTS),
    EXTREMES,
    *((kind,) for kind in (L2_NORM, GRADIENT_NORM, KIRCHHOFF)),
    ERRORS,
]
# These are multiples of each other where the capacity is uniform, or u is one mode.
_MAY_REPEAT = (MASS, INTEGRAL, L2_NORM, GRADIENT_NORM)


class Panel(NamedTuple):
    """A panel has the columns that share one pair of axes."""

    title: str
    legend: dict[str, str]  # by column; an empty text needs no legend


def panels_of(columns: Sequence[str], series: dict[str, Array], labels: Labels) -> list[Panel]:
    """Return a panel for each of these columns. Those of one kind, such as probes, share theirs."""
    known, families = list(series)[1:], dict[Hashable, list[Output]]()
    for column in dict.fromkeys(map(str, columns)):
        if column not in known:
            hint = suggestion(column, known) or f" It has: {shorten(', '.join(known), 400)}."
            raise InputError(f'the series has no column "{shorten(column)}".{hint}')
        output = labels.output(column)
        family = output.kind if output.kind in WITH_SUBJECTS else column
        families.setdefault(family, []).append(output)
    if not families:
        raise InputError("columns: the list is empty. Leave it out, to draw them all.")
    return [_labelled(_panel(family, labels), labels) for family in families.values()]


def panels_for(series: dict[str, Array], labels: Labels, measure: float = 1.0) -> list[Panel]:
    """Return the panels of a series, with the user's own columns first.

    Of the others, those are left out that are zero throughout, or a multiple of an earlier one.
    """
    outputs = list(map(labels.output, series))
    families = [[output] for output in outputs if output.kind == QUANTITY]
    for kinds in _FAMILIES:
        family = [output for output in outputs if output.kind in kinds]
        curves = _curves(series, family)
        zero = NEGLIGIBLE * _usual_size(kinds[0], series, measure)
        if kinds == (KIRCHHOFF,) and family:
            curves, zero = curves - curves[:, :1], ROUND_OFF * np.abs(curves).max()
        earlier = (_curves(series, other) for other in families if other[0].kind in _MAY_REPEAT)
        repeats = kinds[0] in _MAY_REPEAT and any(_is_a_multiple(curves, e) for e in earlier)
        if (np.abs(curves) > zero).any() and not repeats:
            families.append(family)
    return [_labelled(_panel(family, labels), labels) for family in families]


def _curves(series: dict[str, Array], family: list[Output]) -> Array:
    return np.nan_to_num([series[output.name] for output in family], posinf=0, neginf=0)


def _usual_size(kind: Kind, series: dict[str, Array], measure: float) -> float:
    """Return a size beside which a column of this kind is round-off, or 0 if there is none."""

    def greatest(name: str) -> float:
        return float(np.nan_to_num(np.abs(series.get(name, 0))).max())

    of_u = greatest(L2_NORM.stem) / measure**0.5
    capacity = greatest(MASS.stem) / (greatest(INTEGRAL.stem) or np.inf)
    mass = capacity * of_u * measure
    sizes = {INTEGRAL: of_u * measure, MASS: mass, AMOUNT: mass}
    sizes[INFLOW] = mass / (series["time"][-1] or 1)
    return float(of_u if kind.value_of_u else sizes.get(kind, 0.0))


def _is_a_multiple(curves: Array, others: Array) -> bool:
    """Tell whether each curve is one of the others, times a number."""

    def is_along(curve: Array, other: Array) -> bool:
        curve, other = curve[1:], other[1:]  # at t = 0 a mass may be better known than ∫u
        rest = curve - other * (other @ curve) / (other @ other or 1)
        return bool(np.abs(rest).max(initial=0) <= NEGLIGIBLE * np.abs(curve).max(initial=0))

    return len(curves) == len(others) and all(any(is_along(c, o) for o in others) for c in curves)


def _panel(family: list[Output], labels: Labels) -> Panel:
    kind, u = family[0].kind, labels.names.get("u", "u")
    if kind in ERRORS:
        return Panel("error", {output.name: output.kind.title for output in family})
    if kind in EXTREMES:
        return Panel(f"extremes of {u}", {output.name: output.kind.title for output in family})
    if kind not in WITH_SUBJECTS:
        return Panel(kind.title or family[0].name, {family[0].name: ""})
    total = "total" if len(family) > 1 else ""
    return Panel(
        kind.title.format(u=u), {output.name: output.subject or total for output in family}
    )


def _labelled(panel: Panel, labels: Labels) -> Panel:
    """Return the panel with the user's labels and units.

    A unit that all curves share goes on the axis, and so does the label of a lone curve.
    """
    first, *others = panel.legend
    unit = labels.unit(first)
    if not others and first in labels.names:
        return Panel(labels.axis(first), {first: ""})
    shared = all(labels.unit(column) == unit for column in others)
    legend = {
        column: with_unit(labels.name(column, text), "" if shared else labels.unit(column))
        for column, text in panel.legend.items()
    }
    return Panel(with_unit(drawable(panel.title), unit if shared else ""), legend)
