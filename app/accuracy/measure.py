"""The errors of one level by one plan, in space and in time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.accuracy.estimates import Estimates, allowed, estimates_of, held
from app.accuracy.fronts import front_widths
from app.accuracy.gaps import envelope, error_in_time, gap_around_probes, sizes
from app.accuracy.mesh_level import MeshLevel
from app.accuracy.trial import Trial, try_out
from app.base.arrays import Array, Mask
from app.control.plan import Plan

# The error of the higher degree over its distance from the lower one is far below 1 where u is
# smooth, about 1 beside a corner, and more beside a worse singularity. These are its bounds.
UNTESTED_MARGIN = 3.0
LEAST_MARGIN, GREATEST_MARGIN = 1.0, 10.0
SAFETY = 1.5  # on a ratio that two levels have shown
ALGEBRAIC = 2.5  # from degree to degree an error may fall like a power, and so more slowly later
NEARBY_WEIGHT = 0.5  # the gap is mostly the lower degree's error, so half guards against a crossing
CHORDS = 2.0  # an error of order 2 is 4/3 of what halving the chords changes; the rest is safety


@dataclass(frozen=True)
class Measurement:
    """This has the errors of `best`, the run with the higher degree, as (time, quantity)."""

    level: MeshLevel
    plan: Plan
    coarse: Trial
    best: Trial
    time: Array  # the error from the steps
    jumps: Array  # the error from following curved jumps with chords
    margin: Array | float

    @property
    def tolerance(self) -> float:
        """This is the case's accuracy.tolerance."""
        assert self.level.case.accuracy.tolerance
        return self.level.case.accuracy.tolerance

    @cached_property
    def gap(self) -> Array:
        """The higher degree differs so from the lower, on the same steps."""
        return self.best.minus(self.coarse)

    @cached_property
    def space(self) -> Array:
        """The error in space is the gap near each time and probe, times the margin."""
        at_probes = gap_around_probes(self.best, self.coarse)
        return self.margin * np.maximum(envelope(self.gap, self.best, NEARBY_WEIGHT), at_probes)

    @property
    def total(self) -> Array:
        """The errors from the mesh, the jumps and the steps add up."""
        return self.space + self.jumps + self.time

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
        return estimates_of(self.best, self.space + self.jumps, self.time, self.tolerance)

    def excess(self, errors: Array) -> Array:
        """Return errors over what the tolerance allows, and 0 for what is not held or defined."""
        return np.nan_to_num(errors / self._allowed)

    def worst(self, errors: Array) -> float:
        """Return the greatest excess, which is 1 where the tolerance is just met."""
        return float(self.excess(errors).max())

    @cached_property
    def fronts(self) -> Array:
        """Each cell of the level's mesh is so many times too wide for a front in it."""
        return self.level.on_parents(front_widths(self.best), np.maximum)


def measure(level: MeshLevel, plan: Plan, margin: Array | float) -> Measurement:
    """Run both degrees by the plan, and the higher by its companion too, to compare them."""
    case = level.case
    best, coarse = (try_out(case, degree, plan) for degree in (level.fine, level.coarse))
    time = error_in_time(best, try_out(case, level.fine, best.run.planner().companion(plan)))
    closer = try_out(case, level.closer, plan) if level.cut.any() else coarse
    jumps = CHORDS * envelope(closer.at_least_from(coarse), best)
    return Measurement(level, plan, coarse, best, time, jumps, margin)


def with_trend(now: Measurement, before: Measurement) -> Measurement:
    """Take the margin from how far the values moved, while the gap between the degrees closed.

    If the error is c times the gap on both meshes, the ratio of those changes is c.
    """
    earlier = try_out(now.level.case, before.level.fine, now.plan)
    size = sizes(now.best)[:, :1] + 1e-300

    def greatest(differences: Array) -> Array:
        return np.nan_to_num(np.abs(differences) / size)[now.best.times > 0].max(axis=(0, 1))

    moved = greatest(now.best.at_least_from(earlier))
    # A gap that has hardly changed says little, and must not pass for a small divisor.
    closed = np.maximum(greatest(now.gap - before.gap), greatest(now.gap) / UNTESTED_MARGIN)
    ratios = (
        moved / (closed + 1e-300) * (ALGEBRAIC if now.level.degree > before.level.degree else 1)
    )
    return replace(now, margin=np.clip(SAFETY * ratios, LEAST_MARGIN, GREATEST_MARGIN))
