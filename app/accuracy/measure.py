"""The errors of one stage on one grid, in space and in time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.accuracy import targets
from app.accuracy.estimates import Estimates, estimates_of
from app.accuracy.fronts import front_widths
from app.accuracy.probes import gap_around_probes
from app.accuracy.sizes import change_by_halving, envelope, sizes
from app.accuracy.stage import Stage
from app.accuracy.steps import Stepping
from app.accuracy.trial import Tick, Trial, try_out
from app.base.arrays import Array, Mask
from app.stepping.grids import Grid

# The error of the higher degree over its distance from the lower one is far below 1 where u is
# smooth, about 1 beside a corner, and more beside a worse singularity. These are its bounds.
UNTESTED_MARGIN = 3.0
LEAST_MARGIN, GREATEST_MARGIN = 1.0, 10.0
SAFETY = 1.5  # on a ratio that two stages have shown
ALGEBRAIC = 2.5  # from degree to degree an error may fall like a power, and so more slowly later
NEARBY_WEIGHT = 0.5  # the gap is mostly the lower degree's error, so half guards against a crossing
CHORDS = 2.0  # an error of order 2 is 4/3 of what halving the chords changes; the rest is safety


@dataclass(frozen=True)
class Measurement:
    """Errors are those of `best`, the higher degree on the halved grid, as (time, quantity)."""

    stage: Stage
    grid: Grid
    coarse: Trial
    fine: Trial
    best: Trial
    jumps: Array  # the error from following curved jumps with chords
    margin: Array | float

    @property
    def stepping(self) -> Stepping:
        return Stepping.of(self.best.run)

    @property
    def tolerance(self) -> float:
        assert self.stage.case.accuracy.tolerance
        return self.stage.case.accuracy.tolerance

    @cached_property
    def gap(self) -> Array:
        return self.fine.minus(self.coarse)

    @cached_property
    def space(self) -> Array:
        at_probes = gap_around_probes(self.fine, self.coarse)
        return self.margin * np.maximum(envelope(self.gap, self.best, NEARBY_WEIGHT), at_probes)

    @cached_property
    def time(self) -> Array:
        return self.stepping.error_left * change_by_halving(self.best, self.fine)

    @property
    def total(self) -> Array:
        return self.space + self.jumps + self.time

    @cached_property
    def _allowed(self) -> Array:
        return np.where(self._held, targets.allowed(self.best, self.total, self.tolerance), np.inf)

    @property
    def _held(self) -> Mask:
        return targets.held(self.stage.case, self.best.names)

    @property
    def held_margin(self) -> float:
        return float((self.margin * self._held).max())

    @cached_property
    def estimates(self) -> Estimates:
        return estimates_of(self.best, self.space + self.jumps, self.time, self.tolerance)

    def excess(self, errors: Array) -> Array:
        """Over what the tolerance allows. It is 0 for what is not held, or is undefined."""
        return np.nan_to_num(errors / self._allowed)

    def worst(self, errors: Array) -> float:
        return float(self.excess(errors).max())

    @cached_property
    def fronts(self) -> Array:
        """For each cell of the stage's mesh, how many times too wide it is for a front in it."""
        return self.stage.on_parents(front_widths(self.best), np.maximum)


def measure(stage: Stage, grid: Grid, margin: Array | float, tick: Tick) -> Measurement:
    case = stage.case
    fine, coarse = (try_out(case, degree, grid, tick) for degree in (stage.fine, stage.coarse))
    best = try_out(case, stage.fine, Stepping.of(fine.run).halved(grid), tick)
    closer = try_out(case, stage.closer, grid, tick) if stage.cut.any() else coarse
    jumps = CHORDS * envelope(closer.at_least_from(coarse), best)
    return Measurement(stage, grid, coarse, fine, best, jumps, margin)


def with_trend(now: Measurement, before: Measurement, tick: Tick) -> Measurement:
    """Take the margin from how far the values moved, while the gap between the degrees closed.

    If the error is c times the gap on both meshes, the ratio of those changes is c.
    """
    earlier = try_out(now.stage.case, before.stage.fine, now.grid, tick)
    size = sizes(now.best)[:, :1] + 1e-300

    def greatest(differences: Array) -> Array:
        return np.nan_to_num(np.abs(differences) / size)[now.best.times > 0].max(axis=(0, 1))

    moved = greatest(now.fine.at_least_from(earlier))
    # A gap that has hardly changed says little, and must not pass for a small divisor.
    closed = np.maximum(greatest(now.gap - before.gap), greatest(now.gap) / UNTESTED_MARGIN)
    ratios = (
        moved / (closed + 1e-300) * (ALGEBRAIC if now.stage.degree > before.stage.degree else 1)
    )
    return replace(now, margin=np.clip(SAFETY * ratios, LEAST_MARGIN, GREATEST_MARGIN))
