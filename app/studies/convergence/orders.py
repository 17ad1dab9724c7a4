"""The levels of a study, their observed orders, and why one falls short of theory."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

NORM_NAMES = {"l2": "L²", "h1": "H¹", "max": "max"}
NORMS = tuple(NORM_NAMES)
REFINEMENTS = {"space": "space", "time": "time", "both": "space and time"}  # in words
# Changes of a value below this share of its size come from the linear solver and from round-off.
NOISE = 1e-10
# Below this order the changes hardly shrink, and their sum, the extrapolation, is a guess.
LEAST_ORDER_TO_EXTRAPOLATE = 0.3
SHORTFALL = 0.25  # of an order: less than this is usual on coarse levels
EARLY = 0.02  # of the time to the next jump in the data, or to the end
_NOT_SMOOTH = (
    "Either these levels are too coarse, or u is not smooth: at a re-entrant corner, where the "
    "kind of boundary condition changes, or where the data jump."
)


@dataclass(frozen=True)
class Level:
    """A level is one mesh with one time grid, and what a run on them has given."""

    cells: int
    unknowns: int
    h: float  # the mean of the cells' extents
    steps: int
    errors: dict[str, float]  # "l2_greatest", "l2_final", …; none if it only serves as reference
    values: dict[str, float]  # of the series' columns at the end, and the times of events
    worst_times: dict[str, float]  # of the greatest error, in each norm where it is no round-off


class Theory(NamedTuple):
    """The theory of a case decides the orders to expect."""

    degree: int
    time_order: float  # of the rule for the derivative, on a grid that is graded enough
    start_order: float  # u starts like t to this power
    grading: float | None  # None for steps that follow no power
    segments: list[tuple[float, float]]  # from each jump in the data to the next
    is_steady: bool


class Estimate(NamedTuple):
    """An estimate is a column's value on a level, and the limit that the last three suggest."""

    value: float
    change: float | None
    order: float | None
    extrapolated: float | None


@dataclass(frozen=True)
class RefinementStudy:
    """A study has the levels for one rule, α and grading, from the coarsest on."""

    alpha: float | None  # None where a kernel stands alone
    grading: float | None
    levels: list[Level]
    rule: str = "l2-1sigma"  # for the derivative in time
    among_rules: bool = False  # it stands beside studies of other rules

    @property
    def measured(self) -> list[Level]:
        """Return the levels with errors: all, or all but the finest if it is the reference."""
        return [level for level in self.levels if level.errors]

    @property
    def title(self) -> str:
        """Name the study by what sets it apart, as in "l1, α = 0.5, r = 4"."""
        rule = self.rule if self.among_rules else None
        law = "the kernel" if self.alpha is None else f"α = {self.alpha:g}"
        grading = self.grading and f"r = {self.grading:.4g}"
        return ", ".join(map(str, filter(None, [rule, law, grading])))

    def errors(self, name: str = "l2_greatest") -> list[float]:
        """Return one error, such as "h1_final", for each measured level."""
        return [level.errors[name] for level in self.measured]

    def orders(self, name: str = "l2_greatest") -> list[float | None]:
        """Return the observed order log₂(coarse / fine) for each error. The first has none."""
        return [None, *(_order(coarse, fine) for coarse, fine in pairwise(self.errors(name)))]

    def estimates(self, column: str) -> list[Estimate]:
        """Return a column's value, order and extrapolated limit for each level."""
        values = [level.values[column] for level in self.levels]
        noise = NOISE * abs(values[-1])
        return [_estimate(values[: count + 1], noise) for count in range(len(values))]


def _order(coarse: float, fine: float) -> float | None:
    return math.log2(coarse / fine) if coarse > 0 and fine > 0 else None


def _estimate(values: list[float], noise: float) -> Estimate:
    """Extrapolate by Richardson's rule with the observed order p: v + Δ / (2^p − 1)."""
    value, changes = values[-1], [fine - coarse for coarse, fine in pairwise(values[-3:])]
    if not changes or math.isnan(changes[-1]):
        return Estimate(value, None, None, None)
    change = changes[-1]
    if all(abs(each) <= noise for each in changes):
        return Estimate(value, change, None, value)
    if len(changes) < 2 or abs(change) <= noise or not changes[0] / change > 0:
        return Estimate(value, change, None, None)
    order = math.log2(changes[0] / change)
    settles = order >= LEAST_ORDER_TO_EXTRAPOLATE
    return Estimate(value, change, order, value + change / (2**order - 1) if settles else None)


def explain(study: RefinementStudy, theory: Theory, refine: str) -> str | None:
    """Return the reason why the first norm whose order falls short does so, if there is one."""
    reasons = (_reason(study, theory, refine, norm) for norm in study.measured[-1].worst_times)
    return next(filter(None, reasons), None)


def _reason(study: RefinementStudy, theory: Theory, refine: str, norm: str) -> str | None:
    """Return why the order in this norm falls short of theory, if it does."""
    greatest, final = (study.orders(f"{norm}_{when}")[-1] for when in ("greatest", "final"))
    worst_time = study.measured[-1].worst_times[norm]
    if greatest is None or final is None:
        return None
    in_space = theory.degree + (norm != "h1")
    in_time = theory.time_order
    expected = {"space": in_space, "time": in_time, "both": min(in_space, in_time)}[refine]
    if greatest >= expected - SHORTFALL:
        return None
    lead = f"For {study.title}, the greatest {NORM_NAMES[norm]} error has order {greatest:.2f}"
    lead += f", not {expected:.3g}."
    if theory.is_steady:
        return f"{lead} {_NOT_SMOOTH}"
    power, grading = theory.start_order, theory.grading
    if refine != "space" and grading is not None and grading * power < expected - SHORTFALL / 2:
        return (
            f"{lead} The start is rough: u begins like t^{power:g}, so steps of grading "
            f"r = {grading:.3g} give order rα = {grading * power:.3g} there, and order "
            f"{min(grading, expected):.3g} at later times. Grading {expected / power:.3g} gives "
            "the full order."
        )
    start, end = max(segment for segment in theory.segments if segment[0] <= worst_time)
    if worst_time - start <= EARLY * (end - start):
        return f"{lead} {_rough_start(worst_time, start, final, expected)}"
    return f"{lead} It lies at t = {worst_time:.3g}, so the start is not the cause. {_NOT_SMOOTH}"


def _rough_start(worst_time: float, start: float, final: float, expected: float) -> str:
    cause = (
        f"just after the data jump at t = {start:g}"
        if start
        else "where the initial value jumps, or disagrees with the boundary conditions"
    )
    later = (
        f"Diffusion smooths that out: read the final error, of order {final:.2f}."
        if final >= expected - SHORTFALL
        else f"The final error, of order {final:.2f}, falls short too."
    )
    return (
        f"It lies at t = {worst_time:.3g}. This is the mark of a rough start, {cause}: u then has "
        f"a layer that is thinner than any cell and quicker than any step. {later}"
    )
