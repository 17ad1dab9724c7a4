"""The scalar equation k + w = M(s(k)), where w is the weight that the memory takes off M."""

import math

from app.base.errors import StepError
from app.stepping.space import Response


def usable(kappa: float, w: float) -> float:
    """k = κ − w, if both κ and k are positive."""
    if not math.isfinite(kappa):
        raise StepError(f"the Kirchhoff coefficient is {kappa}: it overflowed or is undefined.")
    if kappa <= 0:
        raise StepError(f"the Kirchhoff coefficient M is {kappa:.4g}, and it must stay positive.")
    if not kappa > w:
        raise StepError(
            f"the step is too long: its memory weight {w:.4g} leaves nothing of the Kirchhoff "
            f"coefficient {kappa:.4g}. Take more steps."
        )
    return kappa - w


def secant(response: Response, k: float, w: float) -> float:
    """The secant method, kept inside a bracket. The root is unique when M does not decrease."""
    low, high, smallest = 0.0, math.inf, 1e-16 * k
    before: tuple[float, float] | None = None
    for iteration in range(200):
        kappa = response(k)
        gap = k + w - kappa
        if abs(gap) <= (1e-11 if high - low > 1e-13 * k else 1e-6) * kappa < math.inf:
            return k
        if math.isnan(gap) or k < smallest:
            break
        low, high = (k, high) if gap < 0 else (low, k)
        slope = (gap - before[1]) / (k - before[0]) if before and k != before[0] else 1.0
        before, k = (k, gap), k - gap / (slope or 1.0)
        if not low < k < high or (iteration > 8 and iteration % 2):
            k = math.sqrt(low * high) if low > 0 and high < math.inf else 10 * low or high / 10
    usable(kappa, w)
    raise StepError("no Kirchhoff coefficient solves the step. Take more steps.")


def newton(response: Response, k: float, w: float) -> float:
    """The paper's first step: Newton's method with the coefficient as one more unknown.

    Eliminating u leaves this scalar equation, and a second sparse solve gives its slope.
    """
    for _ in range(50):
        kappa, nudge = response(k), 1e-6 * k
        slope = 1 - (response(k + nudge) - kappa) / nudge
        change = (kappa - k - w) / (slope or 1.0)
        if not 0 < k + change < math.inf:
            break
        k += change
        if abs(change) <= 1e-7 * k:
            return k
    return secant(response, k, w)
