"""A space of one number, which tests the schemes without a mesh, and answers to compare with."""

import math

import mpmath
import numpy as np

from app.formulas.evaluate import at_instant
from app.formulas.parser import parse
from app.stepping.caputo import Derivative
from app.stepping.schemes import Implicit
from app.stepping.space import Coordinates
from app.stepping.stepper import Method, Stepper, march

SQUARE = 2 * math.pi**2


class OneMode:
    """u = y(t) φ with −Δφ = λ φ and ‖φ‖² = weight."""

    def __init__(self, eigenvalue=SQUARE, start=0.0, source=None, kirchhoff=None, weight=0.25):
        self.eigenvalue, self.start, self.weight = eigenvalue, start, weight
        self.source = at_instant(parse(source, {})) if isinstance(source, str) else source
        self.coefficient = kirchhoff or (lambda s: 1.0)
        self.coordinates = Coordinates()

    def initial(self):
        return np.array([float(self.start)])

    def solve(self, equation, rule):
        c, k, theta, u, past, memory, middle, *_ = equation
        known = (self.source(middle) if self.source else 0) - past + self.eigenvalue * memory

        def increment(k):
            return (known - self.eigenvalue * k * u) / (c + theta * k * self.eigenvalue)

        k = rule(lambda k: self.kirchhoff(u + theta * increment(k), middle), k)
        return equation.solution(k, increment(k))

    def kirchhoff(self, u, instant):
        return self.coefficient(self.energy(u, u))

    def norm(self, u):
        return math.sqrt(self.weight) * abs(float(u[0]))

    def energy(self, u, v):
        return self.weight * self.eigenvalue * float(u[0] * v[0])


def method(alpha, scheme=None, memory=(), **derivative):
    return Method(scheme or Implicit(), Derivative(alpha, **derivative), tuple(memory))


def trajectory(method, space, grid):
    steps = list(march(Stepper(method, space), grid))
    return [step.interval.at(1) for step in steps], np.array([step.u[0] for step in steps])


def relative_error(method, space, grid, exact):
    instants, values = trajectory(method, space, grid)
    truth = np.array([exact(instant) for instant in instants])
    return np.abs(values - truth).max() / max(np.abs(truth).max(), abs(space.start))


def observed_order(errors, ratio=2):
    return math.log(errors[-2] / errors[-1]) / math.log(ratio)


def inverse_laplace(transform, time):
    return float(mpmath.invertlaplace(transform, time, method="talbot"))
