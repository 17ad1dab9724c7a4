"""The reasons not to trust a fit, in plain words."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr

from app.base.arrays import Array, Mask
from app.studies.fitting.measurements import Curve, Measurements
from app.studies.fitting.statistics import Uncertainty, rms
from app.studies.fitting.variables import Variables

CHANCE = 1e-3  # a sound fit gets each warning about its residuals this rarely
COLLINEAR = 7.0  # the inflation of an error that a correlation of 0.99 causes
VAGUE = 0.05  # an error below this share of the value is useful, whatever inflated it
PARTNER = 0.5  # the least correlation of a value that is named as collinear with another
UNDETERMINED = 1.0  # an error of a factor e
SMALL_BESIDE_NOISE = 0.3  # it adds under a tenth to the variance
NOTABLE_SHIFT = 0.5  # standard errors
SYSTEMATIC = 2.0  # residuals this many times the scatter from point to point are mostly misfit


def about_values(
    variables: Variables, point: Array, uncertainty: Uncertainty, insensitive: Mask
) -> Iterator[str]:
    """Yield warnings of values that have no effect, lie on a bound, or are poorly determined."""
    names, numbers = variables.names, variables.numbers(point)
    for index, name in enumerate(names):
        if insensitive[index]:
            yield (
                f"The fitted columns do not depend on {name} near {numbers[index]:g}, so the data "
                "say nothing of it. Start from another value, or leave it out."
            )
        elif not variables.low[index] < point[index] < variables.high[index]:
            side = "lower" if point[index] <= variables.low[index] else "upper"
            yield (
                f"{name} ends on its {side} bound, {numbers[index]:g}: the best fit lies beyond "
                "it, and the intervals are only a guide. Widen the bound, or change the model."
            )
    collinear = ~insensitive & (uncertainty.inflation > COLLINEAR) & (uncertainty.errors > VAGUE)
    named = insensitive.copy()
    # It takes two. With times in seconds, a sharp α leaves the diffusivity vague, and that is fine.
    for index in np.flatnonzero(collinear).tolist() if collinear.sum() > 1 else ():
        if not named[index]:
            yield _name_collinear(
                names, index, np.where(collinear, uncertainty.correlation[index], 0), named
            )
    undetermined = ~named & variables.logarithmic & (uncertainty.errors > UNDETERMINED)
    for index in np.flatnonzero(undetermined).tolist():
        yield f"The data hardly determine {names[index]}: not even to a factor of three."


def _name_collinear(names: list[str], index: int, correlations: Array, named: Mask) -> str:
    """Name the values that can stand in for this one, and mark them all as named."""
    others = [other for other in np.argsort(-np.abs(correlations)) if other != index]
    closest = abs(correlations[others[0]])
    pair = closest**2 > 1 - COLLINEAR**-2
    least = np.sqrt(1 - COLLINEAR**-2) if pair else min(PARTNER, closest)
    partners = [other for other in others if abs(correlations[other]) >= least]
    named[[index, *partners]] = True
    return (
        f"The data cannot tell {names[index]} from {' and '.join(names[i] for i in partners)} "
        f"(correlation {correlations[others[0]]:.3f}). Hold one of them at a known value, or add "
        "a curve of another kind."
    )


def about_residuals(
    data: Measurements, residuals: Array, floor: Array, unknowns: int
) -> Iterator[str]:
    """Yield warnings of misfit. Residuals near `floor`, the solver's error, say nothing of it."""
    for label, curve in data.curves.items():
        own = residuals[data.parts[label]]
        if rms(own) <= SYSTEMATIC * rms(floor[data.parts[label]]):
            continue
        used = unknowns * len(own) / len(residuals)
        weights = np.ones_like(own) if curve.sd is None else curve.sd**-2
        signs = _against_sd(own, curve, used), *_against_scatter(own, curve.times, weights, used)
        if sign := next(filter(None, signs), None):
            yield (
                f"The model does not fit {label}: {sign} Their rms is {rms(own):.2g}. The values "
                "may be biased, and their intervals too narrow."
            )


def _against_sd(residuals: Array, curve: Curve, used: float) -> str | None:
    """Describe the misfit, if the residuals fail the χ² test against `sd`."""
    if curve.sd is None:
        return None
    squares, freedom = np.sum((residuals / curve.sd) ** 2), len(residuals) - used
    if chdtrc(freedom, squares) >= CHANCE:
        return None
    return f"the residuals are {np.sqrt(squares / freedom):.2g} times as large as `sd` allows."


def _against_scatter(
    residuals: Array, times: Array, weights: Array, used: float
) -> Iterator[str | None]:
    """Yield what two tests find of misfit, from the residuals' mean at each time."""
    _, group = np.unique(times, return_inverse=True)
    totals = np.bincount(group, weights)
    means = np.bincount(group, weights * residuals) / totals
    within = float(weights @ (residuals - means[group]) ** 2)
    yield _against_replicates(means * np.sqrt(totals), within, len(times) - len(means), used)
    yield _against_neighbours(means * np.sqrt(totals))


def _against_replicates(means: Array, within: float, repeats: int, used: float) -> str | None:
    """Describe the misfit, if the means fail the F test for lack of fit."""
    freedom = len(means) - used
    if not repeats or freedom < 1 or within <= np.finfo(float).eps * (means @ means):
        return None
    ratio = (means @ means / freedom) / (within / repeats)
    if fdtrc(freedom, repeats, ratio) >= CHANCE:
        return None
    return f"the residuals are {np.sqrt(ratio):.2g} times as large as the replicates' scatter."


def _against_neighbours(means: Array) -> str | None:
    """Describe the misfit, if the means fail Durbin and Watson's test.

    Their d is near 2 for noise, with a variance of 4 (n − 2) / (n² − 1).
    """
    count = len(means)
    if count < 4 or not means.any():
        return None
    d = np.sum(np.diff(means) ** 2) / (means @ means)
    chance = ndtr((d - 2) / np.sqrt(4 * (count - 2) / (count**2 - 1)))
    if chance >= CHANCE or d > 2 / SYSTEMATIC**2:
        return None
    return "the residuals follow a curve of their own, and do not scatter like noise."


def about_solver(
    data: Measurements,
    errors: Iterable[tuple[Array, str]],
    residuals: Array,
    weights: Array,
    uncertainty: Uncertainty,
) -> Iterator[str]:
    """Yield warnings of the solver's `errors` at the data. Each comes with a way to lower it."""
    for error, advice in errors:
        with np.errstate(invalid="ignore", divide="ignore"):
            shift = np.nan_to_num(
                np.abs(uncertainty.response @ (error * weights)) / uncertainty.errors
            ).max()
        for label, part in data.parts.items():
            sd = data.curves[label].sd
            noise = rms(residuals[part] if sd is None else sd)
            if rms(error[part]) > SMALL_BESIDE_NOISE * noise:
                yield (
                    f"The solver's own error in {label}, about {rms(error[part]):.2g}, is not "
                    f"small beside the noise of {noise:.2g}. {advice}"
                )
                break
        else:
            if shift > NOTABLE_SHIFT:
                yield (
                    "The solver's own error is not small beside the noise of so many points: it "
                    f"moves a value by about {shift:.2g} standard errors. {advice}"
                )
