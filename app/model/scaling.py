"""The unknown w, with u = K w + level.

K is the partition coefficient, so w is continuous where u jumps. The level is a large constant that
all data share, as 300 K is in a rise to 300.01 K. Left in, it would drown the rise in round-off.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from app.base.errors import InputError
from app.base.instant import START
from app.formulas.evaluate import at_points, number
from app.formulas.symbols import Expr, U, varies_in_space
from app.model.coefficients import ONE, Coefficient, Components, holds, mapped, with_values
from app.model.regions import Regions
from app.model.terms import Entry
from app.model.unknowns import Unknowns
from app.runtime.parallel import together
from forms.weak import SOURCE

NARROW = 0.25  # data that stay within this share of a constant have it as their level


class Scaling(NamedTuple):
    partition: dict[int, Expr]  # empty where K is 1 throughout
    level: float
    varied: dict[Expr, Expr]

    def k(self, region: int) -> float:
        return float(with_values(self.partition.get(region, ONE), self.varied))

    def unknown(self, u: Expr, region: int) -> Expr:
        """w, for a formula of u."""
        return (u - number(self.level)) / self.partition.get(region, ONE)

    def weighted(self, coefficient: Coefficient, power: int = 1) -> Coefficient:
        """The coefficient times a power of K, with w in the place of u."""
        if not self.partition:
            return coefficient
        return mapped(
            coefficient,
            lambda place, c: (
                self.partition[place.region] ** power
                * c.xreplace({U: self.partition[place.region] * U})
            ),
        )

    def applied(self, entry: Entry) -> Entry:
        power = 0 if entry.operator == SOURCE else 1
        return entry._replace(coefficient=self.weighted(entry.coefficient, power))


def choose_scaling(
    regions: Regions,
    entries: list[Entry],
    initial: Coefficient,
    unknowns: Unknowns,
    level: float | None,
) -> Scaling:
    """A resumed run gives the level that it had."""
    partition = {mark: formula.general for mark, formula in regions.formulas["partition"].items()}
    for name, marks, _ in regions.baths if partition else ():
        wet = {partition[region] for region, mark in regions.domain.outer_places if mark in marks}
        if len(wet) > 1:
            raise InputError(
                f"boundary.{name}.bath: it wets regions of different partition, which is not "
                "supported. Give the bath a boundary of one material."
            )
    if level is None:
        reacts = any(formula.expr != 0 for formula in regions.formulas["reaction"].values())
        plain = not (partition or reacts or any(holds(e.coefficient, U) for e in entries))
        level = _shared_level(regions, set(initial.values()), unknowns) if plain else 0.0
    return Scaling(partition, level, regions.case._varied)


def _shared_level(regions: Regions, initial: set[Components], unknowns: Unknowns) -> float:
    starts = sorted((with_values(expr, regions.case._varied) for (expr,) in initial), key=str)
    if 0 in starts:
        return 0.0
    ends = np.array([_range(expr, unknowns) for expr in starts])
    level = (float(ends.min()) + float(ends.max())) / 2
    if not np.isfinite(ends).all() or not np.ptp(ends) <= 2 * NARROW * abs(level):
        return 0.0
    outside = [_range(expr, unknowns) for expr in _outside_values(regions)]
    return level if (np.abs(np.array(outside) - level) <= NARROW * abs(level)).all() else 0.0


def _outside_values(regions: Regions) -> Iterator[Expr]:
    for part in regions.conditions.values():
        if part.value or part.feed or part.transfer or part.bath:
            formula = part.value or part.feed or part.ambient
            yield formula.expr if formula else number(0)


def _range(expr: Expr, unknowns: Unknowns) -> tuple[float, float]:
    """At t = 0, over all nodes. It is NaN if the formula fails at any."""
    points = unknowns.points if varies_in_space(expr) else np.zeros((3, 1))
    with together(unknowns.comm):
        values = at_points(expr, points, START)
    own = (values.min(), values.max()) if len(values) else ()
    ends = np.concatenate(unknowns.comm.allgather(own))
    return float(ends.min()), float(ends.max())
