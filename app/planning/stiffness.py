"""How stiff the modes are that the start, or a jump in the data, sets going."""

import math
from functools import partial

import numpy as np

from app.base.arrays import Array
from app.base.errors import StepError
from app.base.instant import Instant
from app.model.matrix import times
from app.runtime import parallel
from app.solvers.space import FiniteElementSpace
from app.stepping.grids import SMALLEST

AT_ONCE = 1e-8  # of (end − start)^α: the data just after the start
JUMP = 1e-6  # of the boundary values: a change this large at once excites every mode
LATER = (0.01, 0.3, 0.7)  # shares of the stretch, at which the load shows its usual size
NEGLIGIBLE = 1e-3  # of that size
ROUGHLY = 1e-4  # the KSP reduction that a Rayleigh quotient needs


def excited_stiffness(space: FiniteElementSpace, start: float, end: float) -> float:
    """κ λ (end − start)^α, where λ is the Rayleigh quotient of the first change in u."""
    alpha, length = space.model.leading_order, end - start
    after = Instant.within(start, max(length * AT_ONCE ** (1 / alpha), SMALLEST), end)
    try:
        with np.errstate(all="ignore"):
            rate = _rate(space, after, end)
    except StepError:
        rate = 0.0  # the step that meets the bad data reports them
    return float(rate * length**alpha)


def _rate(space: FiniteElementSpace, after: Instant, end: float) -> float:
    model, start = space.model, after.origin
    dot, size = partial(parallel.dot, model.comm), space.criterion.norm

    def load(instant: Instant) -> Array:
        return model.load.at(instant)[: model.size]

    if start == 0:
        rough = space.start.rough
        push = load(after) - times(space.usual(), space.start.values)
    else:
        before, values = Instant.within(0.0, start, start), model.constraints.values
        jump, push = values.at(after) - values.at(before), load(after) - load(before)
        rough = dot(jump, jump) > JUMP**2 * dot(values.at(after), values.at(after))
        rough |= not np.array_equal(model.equation.weights(before), model.equation.weights(after))
    if rough:
        return space.kappa * space.eigenvalue
    later = (Instant.within(start, share * (end - start), end) for share in LATER)
    if not math.inf > size(push) > NEGLIGIBLE * max(size(load(t)) for t in later):
        return 0.0
    change = space.krylov.solve(model.start.mass, push, ROUGHLY)
    energy = sum(abs(dot(change, times([part], change))) for part in space.usual())
    return float(energy / dot(change, times(model.start.mass, change)))
