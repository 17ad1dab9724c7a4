"""From a survey's samples to a family of smooth grids, one for each fineness."""

import math

import numpy as np

from app.base.arrays import Array
from app.planning.survey import LEVEL, Sample, Survey
from app.planning.timeline import Features
from app.stepping.grids import Grid, Stretch, safe_grading

# How fast steps may change. exp(−0.4) keeps their ratio above the 4/7 that L2-1σ needs.
SHRINK, GROW = 0.4, 0.5
WIDEST = 0.25  # in ξ
LEAST_GROWTH = 1e-12


class StepSizes:
    """A step width as a function of ξ, which spreads the local error evenly.

    Errors count against the greatest change in the whole run. Where the problem amplifies early
    errors, `running` counts them against the greatest so far, down to that share of the whole.
    """

    def __init__(self, survey: Survey, features: Features, running: float = 1.0) -> None:
        self.survey, self.features = survey, features
        self.widths = [_widths(samples, running * survey.size) for samples in survey.samples]

    def grid(self, fineness: float) -> tuple[Grid, float]:
        """A grid with an even number of steps in each stretch, and the best order it allows."""
        stretches, gradings = [], []
        for (origin, end, _), (xi, widths) in zip(self.survey.stretches, self.widths, strict=True):
            points = _spread(xi, widths, fineness)
            gradings.append(safe_grading(self.features.grading, end - origin, points[1]))
            stretches.append(Stretch(origin, end, (end - origin) * points ** gradings[-1]))
        return Grid(tuple(stretches)), min(gradings) * self.features.power

    def steps(self, fineness: float) -> float:
        return 2 * sum(math.ceil(fineness * float(_counts(*pair)[-1])) for pair in self.widths)


def _widths(samples: list[Sample], floor: float) -> tuple[Array, Array]:
    xi, curvature, size = np.array([samples[0], *samples, samples[-1]]).T
    xi[0], xi[-1] = 0, 1
    scale = np.maximum(size, floor or 1.0)
    widths = 1 / np.maximum(np.sqrt(curvature / (LEVEL * scale)), 1 / WIDEST)
    for i in range(1, len(xi)):
        widths[i] = min(widths[i], widths[i - 1] + GROW * (xi[i] - xi[i - 1]))
    for i in reversed(range(len(xi) - 1)):
        widths[i] = min(widths[i], widths[i + 1] + SHRINK * (xi[i + 1] - xi[i]))
    return xi, widths


def _growth(widths: Array) -> Array:
    """log(w_{i+1} / w_i), kept off 0 so that it can be divided by."""
    growth = np.log(widths[1:] / widths[:-1])
    return np.where(np.abs(growth) < LEAST_GROWTH, LEAST_GROWTH, growth)


def _counts(xi: Array, widths: Array) -> Array:
    """∫ dξ / width up to each ξ, for a width that is linear between them."""
    growth = _growth(widths)
    return np.append(0, np.cumsum(np.diff(xi) / widths[:-1] * growth / np.expm1(growth)))


def _spread(xi: Array, widths: Array, fineness: float) -> Array:
    counts, growth = _counts(xi, widths), _growth(widths)
    wanted = np.linspace(0, counts[-1], 2 * math.ceil(fineness * counts[-1]) + 1)[:-1]
    i = np.searchsorted(counts, wanted, side="right") - 1
    share = (wanted - counts[i]) / np.diff(counts)[i]
    return np.append(xi[i] + np.diff(xi)[i] * np.expm1(growth[i] * share) / np.expm1(growth[i]), 1)
