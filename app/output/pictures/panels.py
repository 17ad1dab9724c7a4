"""Which columns of the series are drawn together."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.output.pictures.labels import Labels, with_unit

ROUND_OFF = 1e-12
_NORMS = {"l2_norm": "L² norm ‖u‖", "gradient_norm": "gradient norm ‖∇u‖"}
ERRORS = {"l2_error": "L²", "gradient_error": "gradient"}
_FAMILIES = {
    "probe": "{u} at the probes",
    "bath": "{u} in the bath",
    "inflow": "inflow",
    "amount": "amount that has entered",
    "mass": "mass",
    "integral": "∫u",
}
_WITH_A_TOTAL = ("mass", "integral")


class Panel(NamedTuple):
    title: str
    legend: dict[str, str]  # by column; an empty text needs no legend


def panels_for(
    series: dict[str, Array], quantities: Collection[str], labels: Labels
) -> list[Panel]:
    """The user's own quantities come first. `quantities` names those that look like ours."""
    families = {name: _family(name) for name in series if name not in quantities}
    ours = {"step", "time", "kirchhoff", *_NORMS, *ERRORS}
    panels = [
        Panel(name, {name: ""}) for name in series if not (name in ours or families.get(name))
    ]
    for family, title in _FAMILIES.items():
        columns = [name for name in families if families[name] == family]
        if family != "integral" or not _same_as_mass(series, columns):
            panels.append(Panel(title.format(u=labels.names.get("u", "u")), _legend(columns)))
    panels += _measures(series)
    return [_labelled(panel, labels) for panel in panels if panel.legend]


def _family(column: str) -> str | None:
    family, separator, _ = column.partition("_")
    return family if family in _FAMILIES and (separator or family in _WITH_A_TOTAL) else None


def _legend(columns: list[str]) -> dict[str, str]:
    total = "total" if len(columns) > 1 else ""
    return {column: column.partition("_")[2] or total for column in columns}


def _same_as_mass(series: dict[str, Array], integrals: list[str]) -> bool:
    """As where the capacity is 1."""
    masses = [series.get(name.replace("integral", "mass", 1)) for name in integrals]
    return all(
        mass is not None and _negligible(mass - series[name], mass)
        for name, mass in zip(integrals, masses, strict=True)
    )


def _measures(series: dict[str, Array]) -> Iterator[Panel]:
    yield from (Panel(title, {name: ""}) for name, title in _NORMS.items() if name in series)
    coefficient = series.get("kirchhoff")
    if coefficient is not None and not _negligible(coefficient - coefficient[0], coefficient):
        yield Panel("Kirchhoff coefficient", {"kirchhoff": ""})
    yield Panel("error", {name: text for name, text in ERRORS.items() if name in series})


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
    return Panel(with_unit(Labels().name(panel.title), unit if shared else ""), legend)
