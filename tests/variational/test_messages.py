"""What cannot be solved is refused in the caller's terms, and u is left as it was."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import app
from app import caputo, convolution, integral
from tests.variational import problems
from tests.variational.problems import SELF, element, line, unknown


class Given:
    def __init__(self):
        self.u, self.v, self.clock = problems.uniform(SELF, 1.0)
        self.mesh = self.u.function_space.mesh
        self.other = fem.Constant(self.mesh, 0.0)
        self.decay = caputo(self.u * self.v * dx, 0.5) + self.u * self.v * dx
        self.w, (self.p, self.q) = unknown(self.mesh, *2 * [element(self.mesh, 1)])
        self.first = caputo(self.w[0] * self.p * dx, 0.5)

    def solve(self, more=0, **arguments):
        return app.simulate_form(self.decay + more, self.u, **arguments)

    def counting(self, t):
        self.clock.value += 1

    def lagging(self, t):
        self.clock.value = self.u.x.array[0]

    def flickering(self, t):
        self.other.value = t
        self.clock.value = t > 0.1 and 0.2 < 2000 * t % 1 < 0.8  # just between the looks


REFUSED = {
    "linear in its test function: each term": lambda g: g.solve(g.v**2 * dx),
    "over exterior facets lacks it": lambda g: g.solve(g.u * ufl.ds),
    "and it has none": lambda g: app.simulate_form(g.u * dx, g.u),
    "holds a TrialFunction": lambda g: g.solve(ufl.TrialFunction(g.u.function_space) * g.v * dx),
    "u's own space": lambda g: app.simulate_form(g.first, g.u),
    "all terms on one side": lambda g: app.simulate_form(g.decay == 0, g.u),
    "dx, missing": lambda g: caputo(g.u * g.v, 0.5),
    "does not hold u": lambda g: app.simulate_form(g.decay, g.u.copy()),
    "Use ufl.split": lambda g: app.simulate_form(g.first + g.w.sub(1) * g.q * dx, g.w),
    "at most 2, not 2.5": lambda g: caputo(g.u * g.v * dx, 2.5),
    "either an order or a kernel": lambda g: caputo(g.u * g.v * dx, 0.5, kernel="exp(-t)"),
    "one number, for all times": lambda g: caputo(g.u * g.v * dx, 0.5 + g.clock),
    "Each subdomain may have its own": lambda g: g.solve(
        caputo(g.u * g.v * dx, order := fem.Constant(g.mesh, 0.5)), time=order
    ),
    "Use NumPy": lambda g: convolution(g.u * g.v * dx, lambda t: math.exp(-t)),
    "cannot hold caputo": lambda g: g.solve(quantities={"a": caputo(g.u * dx, 0.5)}),
    "update: expected": lambda g: g.solve(update=lambda: 0),
    "petsc_options: expected": lambda g: g.solve(petsc_options="-pc_type lu"),
    "cannot be nested": lambda g: convolution(g.decay, 1),
    "convolution's kernel: ": lambda g: convolution(g.u * g.v * dx, "exp(-x)"),
    "caputo's kernel: it must be completely": lambda g: g.solve(caputo(g.u * g.v * dx, kernel="t")),
    "hold no test function": lambda g: integral(g.u * g.v * dx),
    "outside this caputo": lambda g: app.simulate_form(integral(g.u * dx) * g.decay, g.u),
    "rate at t = 0": lambda g: g.solve(caputo(g.clock * g.u * g.v * dx, 1.5), time=g.clock),
    'no term has the test function of "u_1"': lambda g: app.simulate_form(g.first, g.w),
    '"b" stands in no term': lambda g: app.simulate_form(
        g.first + g.w[0] * g.q * dx, g.w, names=["a", "b"]
    ),
    'does not determine "u"': lambda g: app.simulate_form(
        caputo(inner(grad(g.u), grad(g.v)) * dx, 0.5) - g.v * dx, g.u
    ),
    'does not determine "pressure"': lambda g: problems.stokes(SELF, pinned=False).solve(),
    "time is missing: F has a function": lambda g: g.solve(ufl.sin(g.clock) * g.v * dx),
    "pass the one for the time": lambda g: g.solve(ufl.Constant(g.mesh) * g.v * dx),
    "time: expected the scalar": lambda g: g.solve(time=0.0),
    "neither in F nor in bcs": lambda g: g.solve(time=g.clock),
    "jumps needs time or update": lambda g: g.solve(jumps=[0.5]),
    "none of them negative": lambda g: g.solve(jumps=[np.nan], update=print),
    "depend on t alone": lambda g: g.solve(g.clock * g.v * dx, update=g.counting),
    "Write terms in u into F": lambda g: g.solve(g.clock * g.v * dx, update=g.lagging),
    "pulse's times in jumps": lambda g: g.solve(
        (g.clock + g.other) * g.v * dx, update=g.flickering
    ),
    "^tolerance: ": lambda g: g.solve(tolerance=2),
    "^end: ": lambda g: g.solve(end=np.inf),
    "cannot head a column": lambda g: g.solve(quantities={"=1+1": g.u * dx}),
    '"time" is taken': lambda g: g.solve(quantities={"time": g.u * dx}),
    "without a test function": lambda g: g.solve(quantities={"a": g.u * g.v * dx}),
    "u needs 2, and there are 1": lambda g: app.simulate_form(g.first, g.w, names=["a"]),
    "another space": lambda g: g.solve(bcs=[problems.given(0.0, g.w.function_space.sub(0))]),
    "initial_rate: expected": lambda g: g.solve(initial_rate=1.0),
    "on the mesh of u": lambda g: g.solve(quantities={"a": 1 * dx(domain=line(SELF))}),
    "resume needs output": lambda g: g.solve(resume=True),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_fault_is_named(message):
    with pytest.raises(app.InputError, match=message):
        REFUSED[message](given := Given())
    assert (given.u.x.array == 1).all()


def test_a_constant_that_is_called_t_must_be_passed_or_declared_a_parameter():
    u, v, t = problems.uniform(SELF)
    form = caputo(u * v * dx, 1) - (1 + t) * v * dx
    with pytest.raises(app.InputError, match="time is missing, and the Constant t"):
        app.simulate_form(form, u)
    assert app.simulate_form(form, u, time=False).u.x.array == pytest.approx(1)


def test_any_other_constant_of_zero_is_warned_of_unless_it_is_a_plain_source():
    given = Given()
    (warning,) = given.solve(given.clock * given.u * given.v * dx).summary["warnings"]
    assert "Is it the time?" in warning
    assert given.solve(given.clock * given.v * dx).summary["warnings"] == []


def test_what_is_not_used_is_warned_of():
    given = Given()
    rate = fem.Function(given.u.function_space)
    warnings = given.solve(initial_rate=rate, update=lambda t: None).summary["warnings"]
    assert [text.split()[0] for text in warnings] == ["initial_rate", "update"]


def test_a_storage_without_a_slope_at_the_start_is_named():
    u, v, _ = problems.uniform(SELF)
    with pytest.raises(app.SolveError, match="slope by u 0 or infinite"):
        app.simulate_form(caputo(u**3 * v * dx, 0.5) - v * dx, u)


def test_a_blow_up_is_an_error_that_leaves_u_and_the_time_as_they_were():
    u, v, t = problems.uniform(SELF, 1.0)
    with pytest.raises(app.SolveError, match=r"t = 0\.732\d*: the solution blows up"):
        app.simulate_form(caputo(u * v * dx, 1) - (1 + t) * u**2 * v * dx, u, time=t)
    assert (u.x.array == 1).all()
    assert t.value == 0
