"""The errors of one level by one plan, in space and in time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.accuracy.estimates import (
    Estimates,
    allowed,
    estimates_of,
    held,
    round_off_in,
    taken_for_zero,
    warn_of_near_misses,
)
from app.accuracy.fronts import hidden_share, unresolved
from app.accuracy.gaps import (
    ABOVE_ZERO,
    envelope,
    error_in_time,
    gap_around_probes,
    missed_events,
    sizes,
)
from app.accuracy.mesh_level import MeshLevel
from app.accuracy.peaks import with_peaks
from app.accuracy.trial import Trial, try_out
from app.base.arrays import Array, Mask
from app.control.plan import Plan
from app.outputs.kinds import EVENT

# The error of the higher degree over its distance from the lower one is far below 1 where u is
# smooth, about 1 beside a corner, and more beside a worse singularity. Where the value has
# no limit, neither has this.
UNTESTED_MARGIN, LEAST_MARGIN = 3.0, 1.0
NO_MARGIN = 1e6  # stands for none, where the gap has vanished
SAFETY = 1.5  # on a ratio that two levels have shown
ALGEBRAIC = 2.5  # from degree to degree an error may fall like a power, and so more slowly later
NEARBY_WEIGHT = 0.5  # the gap is mostly the lower degree's error, so half guards against a crossing
CHORDS = 2.0  # an error of order 2 is 4/3 of what halving the chords changes; the rest is safety
# Shares of the tolerance, for data that the mesh does not resolve: allowed, and aimed at.
HIDDEN_SHARE, HIDDEN_AIM = 0.5, 0.15
MOST_PEAKS = 4  # at which the fields are compared


@dataclass(frozen=True)
class Measurement:
    """A measurement has the errors of `best`, the run of higher degree, as (time, quantity)."""

    level: MeshLevel
    plan: Plan
    coarse: Trial
    best: Trial
    companion: Trial
    time: Array  # the error from the steps
    jumps: Array  # the error from following curved jumps with chords
    hidden: Array  # and from data that are narrower than the cells
    margin: Array | float  # the error in space over the gap between the degrees

    @property
    def tolerance(self) -> float:
        """This is the case's accuracy.tolerance."""
        assert self.level.case.accuracy.tolerance
        return self.level.case.accuracy.tolerance

    @cached_property
    def gap(self) -> Array:
        """This is the higher degree's values less the lower's, on the same steps."""
        return self.best.minus(self.coarse)

    @cached_property
    def space(self) -> Array:
        """The error in space is the gap near each time and probe, times the margin."""
        at_probes = gap_around_probes(self.best, self.coarse)
        gap = np.maximum(envelope(self.gap, self.best, NEARBY_WEIGHT), at_probes)
        return np.fmax(self.margin * gap, missed_events(self.best, self.coarse))

    @property
    def round_off(self) -> Array:
        """This much is round-off that the two degrees may share."""
        return round_off_in(self.best)

    @property
    def of_the_mesh(self) -> Array:
        """Finer cells would lower these errors."""
        return self.space + self.jumps + self.hidden

    @property
    def total(self) -> Array:
        """The errors from the mesh, the steps and round-off add up."""
        return self.of_the_mesh + self.time + self.round_off

    @cached_property
    def _allowed(self) -> Array:
        return np.where(self._held, allowed(self.best, self.total, self.tolerance), np.inf)

    @property
    def _held(self) -> Mask:
        return held(self.level.case, self.best.outputs)

    @property
    def held_margin(self) -> float:
        """This is the greatest margin of a quantity that the tolerance holds."""
        return float((self.margin * self._held).max())

    @cached_property
    def estimates(self) -> Estimates:
        """A run on this mesh and these steps would report these errors."""
        space, time = self.of_the_mesh, self.time + self.round_off
        warnings = tuple(warn_of_near_misses(self.best, self.coarse, self.companion))
        return replace(estimates_of(self.best, space, time, self.tolerance), warnings=warnings)

    @cached_property
    def zeros(self) -> dict[str, str]:
        """If the tolerance is met, these were taken for zero. Each has a sentence that says so."""
        return dict(taken_for_zero(self.best, self.total, self.tolerance))

    @property
    def undefined(self) -> list[str]:
        """These columns were named, and have no value to hold."""
        if not self.level.case.accuracy.of:
            return []
        best = self.best
        is_lost = ~np.isfinite(best.values[best.samples, 0]).any(axis=0) & ~best.of_kind(EVENT)
        return [best.outputs[i].name for i in np.flatnonzero(is_lost & self._held)]

    def excess(self, errors: Array) -> Array:
        """Return errors over what the tolerance allows, and 0 for what is not held or defined."""
        return np.nan_to_num(errors / self._allowed)

    def worst(self, errors: Array) -> float:
        """Return the greatest excess, which is 1 where the tolerance is just met."""
        return float(self.excess(errors).max())

    @cached_property
    def unresolved(self) -> dict[str, Array]:
        """This tells, by cause, how many times too wide each cell of the fitted mesh is."""
        return unresolved(self.best, HIDDEN_SHARE * self.tolerance)

    @property
    def too_wide(self) -> Array:
        """Each cell of the level's mesh is so many times too wide for what is in it."""
        return self.level.widths_of(unresolved(self.best, HIDDEN_AIM * self.tolerance))

    def with_fields_at_peaks(self, aim: float) -> "Measurement":
        """Run both degrees again, if u is needed at peaks that miss this share of the tolerance."""
        excess = self.excess(self.space).max(axis=1) * ~self.best.samples
        worst = np.argsort(-excess)[:MOST_PEAKS]
        if not (times := [self.best.times[row] for row in worst if excess[row] > aim]):
            return self
        level, case = self.level, self.level.case
        best = try_out(case, level.fine, self.plan, self.best, times)
        return replace(self, best=best, coarse=try_out(case, level.coarse, self.plan, best))


def measure(level: MeshLevel, plan: Plan, margin: Array | float) -> Measurement:
    """Run both degrees by the plan, and the higher by its companion too, to compare them."""
    case = level.case
    best = with_peaks(try_out(case, level.fine, plan))
    coarse = try_out(case, level.coarse, plan, best)
    companion = try_out(case, level.fine, best.run.planner().companion(plan), best)
    closer = try_out(case, level.closer, plan, best) if level.cut.any() else coarse
    jumps = CHORDS * envelope(closer.at_least_from(coarse), best)
    hidden = min(hidden_share(best), 1) * sizes(best)[:, 0]
    time = error_in_time(best, companion)
    return Measurement(level, plan, coarse, best, companion, time, jumps, hidden, margin)


def with_trend(now: Measurement, before: Measurement) -> Measurement:
    """Take the margin from how far the values moved, while the gap between the degrees closed.

    If the error is c times the gap on both meshes, the ratio of those changes is c.
    """
    earlier = try_out(now.level.case, before.level.fine, now.plan, now.best)
    size, rows = sizes(now.best)[:, :1] + ABOVE_ZERO, (now.best.times, now.best.counts)
    earlier_gap = before.best.read_at(*rows).minus(before.coarse.read_at(*rows))

    def greatest(differences: Array) -> Array:
        shares = np.nan_to_num(np.abs(differences) / size).max(axis=1)
        return np.asarray((shares * now.best.counts).max(axis=0))

    moved = greatest(now.best.at_least_from(earlier))
    # A gap that has hardly changed says little, and must not pass for a small divisor.
    closed = np.maximum(greatest(now.gap - earlier_gap), greatest(now.gap) / UNTESTED_MARGIN)
    ratios = moved / (closed + ABOVE_ZERO)
    if now.level.degree > before.level.degree:
        ratios *= ALGEBRAIC
    return replace(now, margin=np.clip(SAFETY * ratios, LEAST_MARGIN, NO_MARGIN))
