"""Steps that have been solved, alone or as a block, and u between their times."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Map
from app.base.errors import SolveError
from app.stepping.grids import Interval, Intervals, first_to_reach
from app.stepping.radau.stages import Stages
from app.stepping.step_equation import Coordinates, Solutions


class Step(NamedTuple):
    """A step goes from u − δ to u, and knows the increment of the step before it."""

    number: int
    interval: Interval
    u: Array
    kappa: float
    delta: Array
    earlier_delta: Array
    earlier_length: float
    coordinates: Coordinates


@dataclass(frozen=True)
class Steps:
    """A block of solved steps knows the increment and length of the step before its first."""

    first: int  # its number
    intervals: Intervals
    solutions: Solutions
    earlier_delta: Array
    earlier_length: float
    coordinates: Coordinates

    def __len__(self) -> int:
        return len(self.intervals)

    @property
    def last(self) -> int:
        """This is the number n of the last step."""
        return self.first + len(self) - 1

    @property
    def peak(self) -> float:
        """This is the greatest ‖u‖ up to the last step."""
        return float(self.solutions.peak[-1])

    @property
    def earlier_lengths(self) -> Array:
        """These are τ_{n−1}, for each step n."""
        return np.append(self.earlier_length, self.intervals.length[:-1])

    @property
    def earlier_deltas(self) -> Array:
        """These are δⁿ⁻¹, in a row for each step n."""
        first = self.earlier_delta[None]
        return np.concatenate([first, self.solutions.delta[:-1]]) if len(self) > 1 else first

    def __getitem__(self, place: int) -> Step:
        found, place = self.solutions, range(len(self))[place]
        return Step(
            self.first + place,
            self.intervals.each[place],
            found.u[place],
            float(found.kappa[place]),
            found.delta[place],
            found.delta[place - 1] if place else self.earlier_delta,
            self.intervals.each[place - 1].length if place else self.earlier_length,
            self.coordinates,
        )

    def __iter__(self) -> Iterator[Step]:
        return map(self.__getitem__, range(len(self)))

    def holding(self, time: float) -> Step | None:
        """Return the first step that ends at this time or later, if any does."""
        place = first_to_reach(self.intervals.each, time)
        return self[place] if place < len(self) else None


def joined(blocks: Sequence[Steps], coordinates: Coordinates) -> Steps:
    """Join successive blocks, in the present coordinates. Their nonlinear loads are lost."""
    first = blocks[0]
    if len(blocks) == 1 and first.coordinates is coordinates:
        return first
    parts = [block.solutions.mapped(block.coordinates.update)[:-1] for block in blocks]
    columns = map(np.concatenate, zip(*parts, strict=True))
    return Steps(
        first.first,
        Intervals([interval for block in blocks for interval in block.intervals.each]),
        Solutions._make([*columns, None]),
        first.coordinates.update(first.earlier_delta),
        first.earlier_length,
        coordinates,
    )


def in_step(number: int, time: float, failure: object, when: str = "at") -> str:
    """Return the message of a failure, with the step in which it happened."""
    return f"In step {number}, {when} t = {time:.6g}: {failure}"


@contextmanager
def naming(step: Step | Stages) -> Iterator[None]:
    """Let a failure in the work on a step's result say in which step it happened."""
    try:
        yield
    except SolveError as error:
        raise SolveError(in_step(step.number, step.interval.time, error)) from None


@dataclass(frozen=True)
class Interpolant:
    """Between its times, u is a parabola in (t − origin)^α, and so smooth even at the start.

    Steps that nothing has checked may be too long for it. Then it is `limited`: whatever rises or
    falls over two steps stays between its last two values.
    """

    alpha: float
    limited: bool

    def of_rows(self, interval: Interval, earlier_length: float, time: float, rows: Array) -> Array:
        """Return u at a time within the step, from the rows uⁿ, δⁿ and δⁿ⁻¹."""
        u, delta, earlier = rows
        if time >= interval.time:
            return np.array(u)
        p, q = self._weights(interval, earlier_length, time)
        back = p * delta + q * earlier
        if self.limited:
            held = np.clip(back, np.minimum(delta, 0), np.maximum(delta, 0))
            back = np.where(delta * earlier >= 0, held, back)
        return np.asarray(u - back)

    def of_step(self, step: Step, time: float, expand: Map) -> Array:
        """Return u on the mesh at a time within the step. `expand` takes coefficients there."""
        rows = np.array([step.u, step.delta, step.earlier_delta])
        between = partial(self.of_rows, step.interval, step.earlier_length, time)
        # Limits hold node by node. Without them, one vector on the mesh will do.
        return between(expand(rows)) if self.limited else expand(between(rows))

    def _weights(
        self, interval: Interval, earlier_length: float, time: float
    ) -> tuple[float, float]:
        """Return p and q in u(time) = uⁿ − p δⁿ − q δⁿ⁻¹."""
        offset = min(max(time - interval.origin, interval.start), interval.stop)
        offsets = max(interval.start - earlier_length, 0.0), interval.start, offset
        z0, z1, z = ((part / interval.stop) ** self.alpha for part in offsets)
        if interval.fresh:
            return 1 - z, 0.0
        bend = (z - z1) * (1 - z) / (1 - z0)
        return (1 - z + bend) / (1 - z1), -bend / (z1 - z0)
