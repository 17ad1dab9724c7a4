"""The scalar equation κ = M(s(κ)) of a step.

The memory of the newest step takes a weight w off κ. The step has a solution only while the rest,
κ − w, is positive, so that is the variable which the methods here keep in range.
"""

import math
from itertools import accumulate
from operator import sub

import numpy as np

from app.base.arrays import Array, leading
from app.base.errors import StepError
from app.stepping.step_equation import Response, Rule

CONVERGED = 1e-11  # relative to κ: far below any solver tolerance in use
CONVERGED_AT_A_CORNER = 1e-6  # once the bracket has closed to round-off, as where M is very steep
CLOSED = 1e-13  # the relative width of such a bracket
SECANT_STEPS = 8  # after these, every other step bisects, lest a corner of M stall the secant
MOST_STEPS = 200  # enough to bisect across the whole range of doubles
WIDENING = 10  # the factor by which the search goes on while the bracket has only one end
NEWTON_TOLERANCE, NEWTON_STEPS = 1e-7, 50  # the tolerance is that of the paper's section 4
NO_COEFFICIENT = "no Kirchhoff coefficient solves the step. Take more steps."
NUDGE = 1e-6  # of κ − w: the difference over which Newton's method takes its slope
DIFFERENCES = 5  # of a forecast, from the 0th: higher ones hold mostly the root finder's error


def memory_weights(slopes: Array) -> Array:
    """Return w, the κ at which nothing would be left of the operators that it multiplies.

    The slopes have two rows for p + κ q, in one step or in each of many.
    """
    plain, scaled = slopes[..., 0, :], slopes[..., 1, :]
    size = np.vecdot(scaled, scaled)
    return np.where(size > 0, -np.vecdot(plain, scaled) / size, 0.0)


def usable(kappas: Array, w: Array) -> Array:
    """Return the κ of successive steps, up to the first that is not in (max(w, 0), ∞)."""
    return kappas[: leading((np.maximum(w, 0) < kappas) & (kappas < np.inf))]


def fixed(kappa: float, w: float) -> tuple[float, Rule]:
    """Check a κ that does not depend on the step's δ. Return it, and a rule that keeps it."""
    require_usable(kappa, w)
    return kappa, lambda response, guess: guess


def require_usable(kappa: float, w: float) -> None:
    """Raise a StepError unless κ is finite, and above both 0 and w."""
    if not math.isfinite(kappa):
        raise StepError(f"the Kirchhoff coefficient is {kappa}: it overflowed or is undefined.")
    if kappa <= 0:
        raise StepError(f"the Kirchhoff coefficient M is {kappa:.4g}, and it must stay positive.")
    if not kappa > w:
        raise StepError(
            f"the step is too long: its memory weight {w:.4g} leaves nothing of the Kirchhoff "
            f"coefficient {kappa:.4g}. Take more steps."
        )


class Forecast:
    """Newton's backward differences predict the next κ, on a fine grid to the tolerance.

    It is fed the responses, which lie nearer to the roots than the values that were accepted.
    """

    def __init__(self, kappa: float, trend: float) -> None:
        self._differences = [kappa, trend]

    def after(self, value: float) -> float:
        """Return the κ after this one: the sum of the differences, for as long as they fall."""
        self._differences = [*accumulate(self._differences[: DIFFERENCES - 1], sub, initial=value)]
        forecast, last = value, math.inf
        for difference in self._differences[1:]:
            if not abs(difference) < last:
                break
            forecast, last = forecast + difference, abs(difference)
        return forecast


def secant(response: Response, guess: float, w: float) -> float:
    """Solve κ = response(κ) by secants in a bracket. The root is unique if M does not fall.

    SciPy's methods need a bracket first. From the last step's κ this one takes two or three solves.
    """
    rest, low, high = guess - w, 0.0, math.inf
    vanished = math.ulp(rest)
    last_rest, last_gap = math.nan, math.nan
    for iteration in range(MOST_STEPS):
        kappa = response(rest + w)
        gap = rest + w - kappa
        allowed = CONVERGED if high - low > CLOSED * rest else CONVERGED_AT_A_CORNER
        if math.isfinite(kappa) and abs(gap) <= allowed * kappa:
            return rest + w
        if math.isnan(gap) or rest < vanished:
            break
        low, high = (rest, high) if gap < 0 else (low, rest)
        slope = (gap - last_gap) / (rest - last_rest) if iteration and rest != last_rest else 1.0
        last_rest, last_gap = rest, gap
        rest -= gap / (slope or 1.0)
        if not low < rest < high or (iteration > SECANT_STEPS and iteration % 2):
            rest = _bisect(low, high)
    require_usable(kappa, w)
    raise StepError(NO_COEFFICIENT)


def _bisect(low: float, high: float) -> float:
    """Return the bracket's geometric middle, or widen it while it has only one end."""
    if high == math.inf:
        return WIDENING * low
    return math.sqrt(low * high) if low > 0 else high / WIDENING


def newton(response: Response, guess: float, w: float) -> float:
    """Solve the paper's first step, (3.22), by Newton's method with κ as one more unknown.

    Eliminating u leaves this scalar equation, and a second solve gives its slope.
    """
    kappa = guess
    for _ in range(NEWTON_STEPS):
        value, nudge = response(kappa), NUDGE * (kappa - w)
        slope = 1 - (response(kappa + nudge) - value) / nudge
        change = (value - kappa) / (slope or 1.0)
        if not w < kappa + change < math.inf:
            break
        kappa += change
        if abs(change) <= NEWTON_TOLERANCE * (kappa - w):
            return kappa
    return secant(response, kappa, w)
