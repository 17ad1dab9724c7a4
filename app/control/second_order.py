"""Smooth grids for the paper's schemes, from where a pass of Radau steps found u to bend.

They are spread in ξ = (offset / length)^(1/grading), in which a u that starts like t^α is smooth.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from app.base.arrays import Array
from app.control.timeline import Features
from app.stepping.grids import Grid, TimeSegment, safe_grading
from app.stepping.radau.stages import Stages, StageSolver

LEVEL = 4e-3  # of the change in u: what it bends by in a step at the fineness 1, of a few dozen
FIRST_TRIAL = 32  # its error is guessed at this many tolerances
# How fast steps may change. exp(−0.4) keeps their ratio above the 4/7 that L2-1σ needs.
SHRINK, GROW = 0.4, 0.5
GRADING_AT_A_CORNER = 1.7  # u bends only like t^(1+α) there
STEPS_FOR_A_ROW = 16  # of a long record, which time.max_steps does not count
WIDEST = 0.25  # in ξ, after a start
NOISE = 4  # solver tolerances of ‖u‖: a second difference may be off by so much
LEAST_GROWTH = 1e-12


class Bends:
    """The step width is a function of ξ in each segment, which spreads the local error evenly."""

    def __init__(self, solver: StageSolver, features: Features) -> None:
        self.solver, self.features = solver, features
        self._samples: dict[float, list[tuple[float, float]]] = {}  # ξ and |u″| + |u′| / ξ
        self._change = 0.0

    def noting(self, steps: Iterable[Stages]) -> Iterator[Stages]:
        """Pass the steps on, and keep how u bends in each. Earlier passes are forgotten."""
        self._samples, self._change = {}, 0.0
        for step in steps:
            origin, start, stop, end, _ = step.interval
            first = step.rule.nodes[0] * stop if step.interval.fresh else start  # u may jump at 0
            offsets = np.array([first, (first + stop) / 2, stop])
            xi = (offsets / (end - origin)) ** (1 / self._grading(origin))
            thetas = (offsets - start) / (stop - start)
            weights = step.rule.interpolation(thetas, step.interval.fresh)
            slopes = np.diff(weights @ step.solution.increments, axis=0) / np.diff(xi)[:, None]
            width, middle = xi[2] - xi[0], xi[1]
            bend, slope = self.solver.norm(np.array([slopes[1] - slopes[0], slopes.mean(axis=0)]))
            bend = max(bend - NOISE * self.solver.tolerance * step.peak / width, 0)
            curvature = bend / width + slope / (2 * middle)
            self._samples.setdefault(origin, []).append((middle, curvature))
            self._change = max(self._change, self.solver.norm(step.u - self.solver.initial()))
            yield step

    def _grading(self, origin: float) -> float:
        return self.features.grading if origin in self.features.starts else GRADING_AT_A_CORNER

    @cached_property
    def _widths(self) -> list[tuple[Array, Array]]:
        starts, level = self.features.starts, LEVEL * (self._change or 1.0)
        return [
            _graded(samples, level, WIDEST if origin in starts else 1 / LEVEL)
            for origin, samples in self._samples.items()
        ]

    @cached_property
    def _counts(self) -> Array:
        return np.array([_steps_until(*pair)[-1] for pair in self._widths])

    def first_fineness(self, tolerance: float, max_steps: int) -> float:
        """Return the fineness of a first trial, which is cheap but shows the error's true size."""
        affordable = max_steps / max(self.steps(1), 1) / 4
        return max(min(math.sqrt(LEVEL / (FIRST_TRIAL * tolerance)), affordable), 1.0)

    def _steps_by_segment(self, fineness: float) -> Array:
        return np.asarray(np.maximum(np.ceil(2 * fineness * self._counts), 2))

    def steps(self, fineness: float) -> float:
        """Return the number of steps, beyond those that a long record needs anyway."""
        is_row = [origin not in self.features.starts for origin in self._samples]
        beyond = self._steps_by_segment(fineness) - STEPS_FOR_A_ROW * np.array(is_row)
        return float(beyond.clip(0).sum())

    def grid(self, fineness: float) -> tuple[Grid, float]:
        """Return a grid of so many times the steps, and the best order that its start allows."""
        segments, features, order = [], self.features, math.inf
        spans, counts = pairwise(features.edges), self._steps_by_segment(fineness)
        for (origin, end), widths, steps in zip(spans, self._widths, counts, strict=True):
            xi = _spread(*widths, int(steps))
            grading = safe_grading(self._grading(origin), end - origin, xi[1])
            segments.append(TimeSegment(origin, end, (end - origin) * xi**grading))
            order = min(order, grading * (features.power + (origin not in features.starts)))
        return Grid(tuple(segments)), order


def _graded(samples: list[tuple[float, float]], level: float, widest: float) -> tuple[Array, Array]:
    """Return ξ, and the widths there that bend u by `level`, but change only gradually."""
    xi, curvature = np.array([samples[0], *samples, samples[-1]]).T
    xi[0], xi[-1] = 0, 1
    widths = 1 / np.maximum(np.sqrt(curvature / level), 1 / widest)
    for i in range(1, len(xi)):
        widths[i] = min(widths[i], widths[i - 1] + GROW * (xi[i] - xi[i - 1]))
    for i in reversed(range(len(xi) - 1)):
        widths[i] = min(widths[i], widths[i + 1] + SHRINK * (xi[i + 1] - xi[i]))
    return xi, widths


def _growth(widths: Array) -> Array:
    """Return log(w_{i+1} / w_i), kept off 0 so that it can be divided by."""
    growth = np.log(widths[1:] / widths[:-1])
    return np.where(np.abs(growth) < LEAST_GROWTH, LEAST_GROWTH, growth)


def _steps_until(xi: Array, widths: Array) -> Array:
    """Return ∫ dξ / width up to each ξ, for a width that is linear between them."""
    growth = _growth(widths)
    return np.append(0, np.cumsum(np.diff(xi) / widths[:-1] * growth / np.expm1(growth)))


def _spread(xi: Array, widths: Array, steps: int) -> Array:
    counts, growth = _steps_until(xi, widths), _growth(widths)
    wanted = np.linspace(0, counts[-1], steps + 1)[:-1]
    i = np.searchsorted(counts, wanted, side="right") - 1
    share = (wanted - counts[i]) / np.diff(counts)[i]
    return np.append(xi[i] + np.diff(xi)[i] * np.expm1(growth[i] * share) / np.expm1(growth[i]), 1)
