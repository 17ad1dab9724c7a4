"""How stiff the modes are that the start, or a jump in the data, sets going."""

import math
from functools import partial

import numpy as np

from app.base.arrays import Array
from app.base.errors import StepError
from app.base.instant import Instant
from app.runtime import parallel
from app.solvers.space import FiniteElementSpace


def excited_stiffness(space: FiniteElementSpace, start: float, end: float) -> float:
    """κ λ (end − start)^α, where λ is the Rayleigh quotient of the first change in u."""
    alpha, length = space.system.case.equation.greatest_order, end - start
    after = Instant.within(start, max(length * 1e-8 ** (1 / alpha), 1e-250), end)
    try:
        with np.errstate(all="ignore"):
            eigenvalue = _eigenvalue(space, after, end)
    except StepError:
        eigenvalue = 0.0  # the step that meets the bad data reports them
    return float(space.kappa * eigenvalue * length**alpha)


def _eigenvalue(space: FiniteElementSpace, after: Instant, end: float) -> float:
    system, start = space.system, after.origin
    dot = partial(parallel.dot, system.comm)

    def size(load: Array) -> float:
        weighted = space.criterion.weights * load
        return math.sqrt(dot(weighted, weighted))

    push, values = system.load.at(after), system.dirichlet.values
    if start == 0:
        u, rough = space.start.values, space.start.rough
        push = (
            push - space.kappa * (system.stiffness @ u) - (system.fixed @ u if system.fixed else 0)
        )
    else:
        before = Instant.within(0.0, start, start)
        jump, push = values.at(after) - values.at(before), push - system.load.at(before)
        rough = dot(jump, jump) > 1e-12 * dot(values.at(after), values.at(after))
    if rough:
        return space.eigenvalue
    later = (Instant.within(start, share * (end - start), end) for share in (0.01, 0.3, 0.7))
    if not math.inf > size(push) > 1e-3 * max(size(system.load.at(t)) for t in later):
        return 0.0
    change = space.krylov.solve(1.0, 0.0, 0.0, push, 1e-4)
    energy = dot(change, system.stiffness @ change)
    energy += abs(dot(change, system.fixed @ change)) / space.kappa if system.fixed else 0
    return energy / dot(change, system.mass @ change)
