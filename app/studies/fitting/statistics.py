"""The uncertainty of fitted values, from the model linearised at the optimum."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from app.base.arrays import Array, Mask
from app.studies.fitting.measurements import Measurements
from app.studies.fitting.variables import Variables

CONFIDENCE = 0.95
# Differences give derivatives to about this share, so a weaker direction cannot be told from none.
RESOLUTION = 1e-4
INSENSITIVE = 1e-6  # of a curve's size: less response to a step of 1 in a variable is round-off


@dataclass(frozen=True)
class Uncertainty:
    """An uncertainty is in the variables. One that the data leave free has an infinite error."""

    errors: Array
    correlation: Array
    inflation: Array  # how much larger each error is than if the others were known
    response: Array  # how far the optimum moves for a change in the weighted data
    quantile: float
    variance: float  # of the weighted residuals, as the errors take it
    factor: Array  # F in the covariance F Fᵀ, along the directions that the data settle
    open: Array  # the other directions, as columns
    farthest: tuple[Array, ...] = ()  # where the linear model is poor, points that just fit

    def path(self, index: int) -> Array:
        """Return how all variables move to fit best, for a step of 1 in this one."""
        return np.asarray(self.factor @ self.factor[index] / (np.sum(self.factor[index] ** 2) or 1))

    def half_widths(self, derivatives: Array, scales: Array) -> Array:
        """Return half the confidence interval of each reading, from the full covariance.

        It is infinite for one that changes along a direction which the data leave open.
        """
        moves, parts = np.abs(derivatives @ self.open), np.abs(derivatives) @ np.abs(self.open)
        is_open = moves > np.maximum(np.sqrt(RESOLUTION) * parts, INSENSITIVE * scales[:, None])
        halves = self.quantile * np.linalg.norm(derivatives @ self.factor, axis=1)
        return np.where(is_open.any(axis=1), np.inf, halves)

    def intervals(self, variables: Variables, point: Array) -> Array:
        """Return confidence intervals within the bounds, even in a logarithm that is fitted."""
        reach = np.outer(self.quantile * self.errors, [-1, 1])
        curved = np.column_stack([variables.numbers(point + side) for side in reach.T])
        straight = variables.numbers(point)[:, None] + variables.slopes(point)[:, None] * reach
        ends = np.where(variables.logarithmic[:, None], curved, straight)
        return np.clip(ends, variables.least[:, None], variables.greatest[:, None])


def linearised_uncertainty(
    jacobian: Array, residuals: Array, known_noise: bool, insensitive: Mask
) -> Uncertainty:
    """Return the uncertainty that the weighted Jacobian and the weighted residuals give.

    Known noise is raised to the residuals' scatter, never lowered. `insensitive` marks the
    variables to which the model does not respond.
    """
    freedom = len(residuals) - jacobian.shape[1]
    variance = float(residuals @ residuals) / (freedom or 1)
    trusted = known_noise and variance <= 1
    variance = 1.0 if trusted else variance
    lengths = np.where(insensitive, np.inf, np.linalg.norm(jacobian, axis=0))
    left, strengths, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
    resolved = strengths > RESOLUTION
    directions = right.T / np.maximum(strengths, RESOLUTION**2)
    unit_covariance = directions @ directions.T
    inflation = np.sqrt(np.diag(unit_covariance))
    free = insensitive | (np.abs(right[~resolved]) > np.sqrt(RESOLUTION)).any(axis=0)
    factor = np.sqrt(variance) * directions[:, resolved] / lengths[:, None]
    unsettled = right[~resolved].T / np.where(insensitive, 1, lengths)[:, None]
    tail = (1 + CONFIDENCE) / 2
    return Uncertainty(
        errors=np.where(free, np.inf, np.linalg.norm(factor, axis=1)),
        correlation=np.clip(unit_covariance / np.outer(inflation, inflation), -1, 1),
        inflation=np.where(free, np.inf, np.linalg.norm(directions[:, resolved], axis=1)),
        response=directions[:, resolved] @ left[:, resolved].T / lengths[:, None],
        quantile=float(ndtri(tail) if trusted else stdtrit(freedom, tail)),
        variance=variance,
        factor=factor,
        open=unsettled / np.abs(unsettled).max(axis=0, initial=0),
    )


def leverages(jacobian: Array) -> Array:
    """Return the diagonal of the hat matrix, which sums to the number of unknowns."""
    return np.asarray(np.sum(np.linalg.qr(jacobian).Q ** 2, axis=1))


def akaike(data: Measurements, residuals: Array, unknowns: int) -> float:
    """Return the AIC: 2p, plus χ² for each curve with `sd`, and n log(Σr²/n) for each group.

    It compares models only on the same data and weights.
    """
    total = 2.0 * unknowns
    for group in data.groups:
        total += len(group) * np.log(max(np.mean(residuals[group] ** 2), np.finfo(float).tiny))
    for label, curve in data.curves.items():
        total += 0 if curve.sd is None else np.sum((residuals[data.parts[label]] / curve.sd) ** 2)
    return float(total)


def rms(values: Array) -> float:
    """Return the root of the mean square."""
    return float(np.sqrt(np.mean(values**2)))
