"""Which columns of the series are drawn together."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.outputs.kinds import (
    ERRORS,
    GRADIENT_NORM,
    INTEGRAL,
    KIRCHHOFF,
    L2_NORM,
    MASS,
    QUANTITY,
    WITH_SUBJECTS,
    Output,
)
from app.pictures.labels import Labels, drawable, with_unit

ROUND_OFF = 1e-12


class Panel(NamedTuple):
    """A panel has the columns that share one pair of axes."""

    title: str
    legend: dict[str, str]  # by column; an empty text needs no legend


def panels_for(series: dict[str, Array], labels: Labels) -> list[Panel]:
    """Return the panels of a series, with the user's own quantities first."""
    outputs = list(map(labels.output, series))
    panels = [Panel(each.name, {each.name: ""}) for each in outputs if each.kind == QUANTITY]
    for kind in WITH_SUBJECTS:
        family = [output for output in outputs if output.kind == kind]
        if kind != INTEGRAL or not _same_as_mass(series, family):
            total = "total" if len(family) > 1 else ""
            legend = {output.name: output.subject or total for output in family}
            panels.append(Panel(kind.title.format(u=labels.names.get("u", "u")), legend))
    panels += _measures(series)
    return [_labelled(panel, labels) for panel in panels if panel.legend]


def _same_as_mass(series: dict[str, Array], integrals: list[Output]) -> bool:
    """As where the capacity is 1."""
    masses = [series.get(Output(MASS, integral.subject).name) for integral in integrals]
    return all(
        mass is not None and _negligible(mass - series[integral.name], mass)
        for integral, mass in zip(integrals, masses, strict=True)
    )


def _measures(series: dict[str, Array]) -> Iterator[Panel]:
    coefficient = series.get(KIRCHHOFF.stem)
    varies = coefficient is not None and not _negligible(coefficient - coefficient[0], coefficient)
    for kind in (L2_NORM, GRADIENT_NORM, *[KIRCHHOFF] * varies):
        if kind.stem in series:
            yield Panel(kind.title, {kind.stem: ""})
    yield Panel("error", {kind.stem: kind.title for kind in ERRORS if kind.stem in series})


def _negligible(difference: Array, values: Array) -> bool:
    return bool(np.abs(difference).max() <= ROUND_OFF * np.abs(values).max())


def _labelled(panel: Panel, labels: Labels) -> Panel:
    """A unit that all curves share goes on the axis, and so does the label of a lone curve."""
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
