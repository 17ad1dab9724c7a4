"""Values between the times of the grid, to the order of the schemes."""

from app.arrays import Array
from app.stepping.grids import Interval
from app.stepping.stepper import Step


def increment_weights(
    interval: Interval, earlier_length: float, time: float, alpha: float
) -> tuple[float, float]:
    """(p, q) in u(time) = uⁿ − p δⁿ − q δⁿ⁻¹.

    The interpolant is a parabola in (t − origin)^α, in which u is smooth even at the start.
    """
    offset = min(max(time - interval.origin, interval.start), interval.stop)
    if time >= interval.time:
        return 0.0, 0.0
    z, z1 = (offset / interval.stop) ** alpha, (interval.start / interval.stop) ** alpha
    if interval.fresh:
        return 1 - z, 0.0
    z0 = (max(interval.start - earlier_length, 0.0) / interval.stop) ** alpha
    bend = (z - z1) * (1 - z) / (1 - z0)
    return (1 - z + bend) / (1 - z1), -bend / (z1 - z0)


def value_at(step: Step, time: float, alpha: float) -> Array:
    p, q = increment_weights(step.interval, step.earlier_length, time, alpha)
    return step.coordinates.update(step.u - p * step.solution.delta - q * step.earlier_delta)
