"""The unknown w, with u = K w + offset.

K is the partition coefficient, so w is continuous where u jumps. The offset is a large constant
that all data share, as 300 K is in a rise to 300.01 K. It would drown the rise in round-off.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import START
from app.fem.unknowns import Unknowns
from app.formulas.evaluate import at_points, number
from app.formulas.symbols import Expr, U, varies_in_space
from app.problem.coefficients import ONE, Coefficient, Components, holds, mapped, with_values
from app.problem.regions import Regions
from app.problem.terms import Term
from app.runtime.parallel import together
from forms.operators import SOURCE

NARROW = 0.25  # data that stay within this share of a constant have it as their offset


class Scaling(NamedTuple):
    """A scaling relates u to the unknown w, by u = K w + offset."""

    partition: dict[int, Expr]  # empty where K is 1 throughout
    offset: float
    varied: dict[Expr, Expr]

    def k(self, region: int) -> float:
        """Return the value of K in this region."""
        return float(with_values(self.partition.get(region, ONE), self.varied))

    def unknown(self, u: Expr, region: int) -> Expr:
        """Return the formula of w, from that of u."""
        return (u - number(self.offset)) / self.partition.get(region, ONE)

    def weighted(self, coefficient: Coefficient, power: int = 1) -> Coefficient:
        """Return the coefficient times a power of K, with K w in the place of u."""
        if not (k := self.partition):
            return coefficient
        return mapped(
            coefficient, lambda at, c: k[at.region] ** power * c.xreplace({U: k[at.region] * U})
        )

    def applied(self, term: Term) -> Term:
        """Return the term as it acts on w. What it makes of the offset is left to the load."""
        power = 0 if term.operator == SOURCE else 1
        return term._replace(coefficient=self.weighted(term.coefficient, power))


def choose_scaling(
    regions: Regions,
    terms: list[Term],
    initial: Coefficient,
    unknowns: Unknowns,
    offset: float | None,
) -> Scaling:
    """Return the case's scaling. A resumed run gives the offset that it had."""
    partition = {mark: formula.general for mark, formula in regions.formulas["partition"].items()}
    for name, marks, _ in regions.baths if partition else ():
        wet = {partition[region] for region, mark in regions.domain.outer_places if mark in marks}
        if len(wet) > 1:
            raise InputError(
                f"boundary.{name}.bath: it wets regions of different partition, which is not "
                "supported. Give the bath a boundary of one material."
            )
    if offset is None:
        present = [term for term in terms if regions.numeric(term.coefficient)]
        allowed = all(term.allows_offset and not holds(term.coefficient, U) for term in present)
        plain = allowed and not partition
        offset = _shared_offset(regions, set(initial.values()), unknowns) if plain else 0.0
    return Scaling(partition, offset, regions.varied)


def _shared_offset(regions: Regions, initial: set[Components], unknowns: Unknowns) -> float:
    starts = sorted((with_values(expr, regions.varied) for (expr,) in initial), key=str)
    if 0 in starts:
        return 0.0
    ends = np.array([_range(expr, unknowns) for expr in starts])
    offset = (float(ends.min()) + float(ends.max())) / 2
    if not np.isfinite(ends).all() or not np.ptp(ends) <= 2 * NARROW * abs(offset):
        return 0.0
    outside = [_range(expr, unknowns) for expr in _outside_values(regions)]
    return offset if (np.abs(np.array(outside) - offset) <= NARROW * abs(offset)).all() else 0.0


def _outside_values(regions: Regions) -> Iterator[Expr]:
    for part in regions.conditions.values():
        if part.value or part.feed or part.transfer or part.bath:
            formula = part.value or part.feed or part.ambient
            yield formula.expr if formula else number(0)


def _range(expr: Expr, unknowns: Unknowns) -> tuple[float, float]:
    """Return the formula's range over all nodes at t = 0, or NaN if it fails at any."""
    points = unknowns.points if varies_in_space(expr) else np.zeros((3, 1))
    with together(unknowns.comm):
        values = at_points(expr, points, START)
    own = (values.min(), values.max()) if len(values) else ()
    ends = np.concatenate(unknowns.comm.allgather(own))
    return float(ends.min()), float(ends.max())


class Field:
    """A field gives u from w, in the space `nodes`: with both sides of each jump, and no baths."""

    def __init__(self, unknowns: Unknowns, nodes: Unknowns, scaling: Scaling) -> None:
        self.unknowns, self.nodes, self.scaling = unknowns, nodes, scaling
        self.is_unknown = nodes is unknowns and not scaling.partition  # but for the offset

    def values(self, w: Array) -> Array:
        """Return u at this rank's own nodes."""
        if self.is_unknown:
            return w + self.scaling.offset if self.scaling.offset else w
        in_cells = self.unknowns.function(w).x.array[self.unknowns.of_cells] * self._k[:, None]
        sums = self.nodes.summed(self.nodes.of_cells, in_cells)
        return sums / self._sharers + self.scaling.offset

    def function(self, w: Array, into: Any = None) -> Any:
        """Return u as a DOLFINx function, which is new unless `into` gives one."""
        return self.nodes.function(self.values(w), into)

    def for_callers(self, w: Array) -> Any:
        """Return u as a new function, in the numbering that a caller's own space has."""
        return self.nodes.for_callers(self.function(w))

    @cached_property
    def _k(self) -> Array:
        marks, places = np.unique(self.nodes.domain.region_marks, return_inverse=True)
        return np.array([self.scaling.k(mark) for mark in marks.tolist()])[places]

    @cached_property
    def _sharers(self) -> Array:
        """Count the ranks that have a cell at each node."""
        return self.nodes.summed(self.nodes.of_cells, 1.0)
