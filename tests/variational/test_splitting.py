"""Whatever way an integrand is taken apart, its parts add up to it again."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from app.base.instant import Instant
from app.formulas.evaluate import at_points
from app.variational.clock import Clock
from app.variational.splitting import Splitter, lowered
from app.variational.translation import Translation
from tests.variational.problems import SELF, element, square, unknown

DOMAIN = square(SELF, 1)
(U, V), TIME = unknown(DOMAIN, element(DOMAIN, 2)), fem.Constant(DOMAIN, 0.0)
X, Y = ufl.SpatialCoordinate(DOMAIN)
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: a - 2 * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: ufl.sin(a) + b**2,
    lambda a, b: ufl.conditional(ufl.lt(TIME, 0.5), a, b),
    lambda a, b: ufl.conditional(ufl.ge(X, 0.25), a, b),
    lambda a, b: ufl.conditional(ufl.Or(a > 0.1, ufl.eq(b, 1)), a, 0) + b,
    lambda a, b: ufl.dot(ufl.as_vector([a, b]), ufl.as_vector([Y, TIME])),
    lambda a, b: ufl.max_value(a, b),
]


def trees(*leaves):
    def joined(inner):
        return st.builds(lambda join, a, b: join(a, b), st.sampled_from(OPERATIONS), inner, inner)

    return st.recursive(st.sampled_from(leaves), joined, max_leaves=8)


def value(expr, time, u=0.7):
    """UFL's own evaluation, at one point."""
    numbers = {TIME: time, V: 1.3, U: u}
    return ufl.replace(ufl.as_ufl(expr), {k: ufl.as_ufl(n) for k, n in numbers.items()})((0.3, 0.6))


def splitter():
    return Splitter(U, Clock(SELF, TIME, None, [TIME]))


@settings(max_examples=150)
@given(trees(U, TIME, X, 1 + Y, ufl.exp(-TIME)))
def test_the_parts_add_up_and_each_is_of_its_kind(expr):
    parts = splitter()(lowered(expr * V))
    for time in (0.2, 0.9):
        found = sum(value(kind.weight, time) * value(shape, time) for kind, shape in parts.items())
        assert found == pytest.approx(value(expr * V, time), abs=1e-12)
    for kind, shape in parts.items():
        if kind.is_fixed:
            assert value(shape, 0.9, u=1.4) == pytest.approx(2**kind.power * value(shape, 0.2))


@settings(max_examples=100)
@given(trees(TIME, ufl.exp(-TIME), ufl.as_ufl(0.5), ufl.sqrt(1 + TIME)))
def test_a_formula_has_the_values_of_its_expression(expr):
    formula = Translation(Clock(SELF, TIME, None, [TIME]))(lowered(expr))
    assume(formula is not None)
    for time in (0.2, 0.9):
        found = at_points(formula, np.array([[0.3], [0.6], [0]]), Instant.plain(time))
        assert found == pytest.approx(value(expr, time))


def test_a_flow_that_update_turns_is_one_matrix_for_each_axis():
    velocity = fem.Constant(DOMAIN, (0.0, 0.0))

    def update(t):
        velocity.value = np.cos(t), np.sin(t)

    clock = Clock(SELF, None, update, [velocity])
    clock.watch(np.array([0.5, 1.0]), U)
    split = Splitter(U, clock)
    parts = split(lowered(ufl.dot(velocity, ufl.grad(U)) * V))
    assert [(kind.power, kind.moves, kind.derivatives) for kind in parts] == 2 * [(1, False, 1)]
    readers = [split.translation.readers[split.translation(kind.weight)] for kind in parts]
    assert [read(Instant.plain(0.5)) for read in readers] == [np.cos(0.5), np.sin(0.5)]
