"""A solver for one number, which tests the schemes without a mesh, and answers to compare with."""

import math

import mpmath
import numpy as np

from app.formulas.evaluate import at_instant
from app.formulas.parser import parse
from app.problem.kernels import kernels_of
from app.stepping.caputo import L1, Alikhanov
from app.stepping.equation import DiscreteTerm, Equation
from app.stepping.laws import VALUE, Caputo, Convolution
from app.stepping.schemes import Implicit, Integrator
from app.stepping.step_equation import Coordinates
from app.stepping.stepper import Stepper, march

MASS, STIFFNESS = 0, 1
SQUARE = 2 * math.pi**2


class OneMode:
    """u = y(t) φ with −Δφ = λ φ and ‖φ‖² = weight."""

    block_size, has_a_small_basis = 64, False

    def __init__(self, eigenvalue=SQUARE, start=0.0, source=None, kirchhoff=None, weight=0.25):
        self.eigenvalue, self.start, self.weight = eigenvalue, start, weight
        self.source = at_instant(parse(source, {})) if isinstance(source, str) else source
        self.coefficient = kirchhoff or (lambda s: 1.0)
        self.coordinates = Coordinates()

    def poll(self, steps):
        pass

    def initial(self):
        return np.array([float(self.start)])

    def solve(self, equation, rule):
        operators = np.array([1, self.eigenvalue])
        slope, of_past = equation.slopes @ operators, equation.known[..., 0] @ operators
        load = self.source(equation.middle) if self.source else 0

        def increment(kappa):
            return np.array(
                [(load - of_past[0] - kappa * of_past[1]) / (slope[0] + kappa * slope[1])]
            )

        def response(kappa):
            return self.kirchhoff(equation.u + equation.theta * increment(kappa), equation.middle)

        kappa = rule(response, equation.kappa)
        return equation.solution(kappa, increment(kappa))

    def load_weights(self, instant):
        return np.zeros(0)

    def kirchhoff(self, u, instant):
        return self.coefficient(self.gradient_product(u, u))

    def norm(self, u):
        return math.sqrt(self.weight) * abs(u[..., 0])

    def gradient_product(self, u, v):
        return self.weight * self.eigenvalue * (u * v)[..., 0]


def method(alpha, scheme=None, memory="0", l1=False):
    """The equation and the integrator. `alpha` may be a dictionary of orders and capacities."""
    orders = alpha if isinstance(alpha, dict) else {alpha: 1}
    terms = [DiscreteTerm(MASS, Caputo(order), capacity) for order, capacity in orders.items()]
    terms.append(DiscreteTerm(STIFFNESS, VALUE, by_kirchhoff=True))
    if kernels := tuple(kernels_of(parse(memory, {}), 1)):
        terms.append(DiscreteTerm(STIFFNESS, Convolution(kernels), -1))
    integrator = Integrator(scheme or Implicit(), L1() if l1 else Alikhanov(), tuple(orders))
    return Equation(terms), integrator


def trajectory(method, solver, grid):
    steps = [step for block in march(Stepper(*method, solver), grid) for step in block]
    return [step.interval.at(1) for step in steps], np.array([step.u[0] for step in steps])


def relative_error(method, solver, grid, exact):
    instants, values = trajectory(method, solver, grid)
    truth = np.array([exact(instant) for instant in instants])
    return np.abs(values - truth).max() / np.abs(truth - solver.start).max()


def observed_order(errors, ratio=2):
    return math.log(errors[-2] / errors[-1]) / math.log(ratio)


def inverse_laplace(transform, time):
    return float(mpmath.invertlaplace(transform, time, method="talbot"))
