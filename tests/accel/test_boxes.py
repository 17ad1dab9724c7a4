"""On a fine box, integrals are taken box by box. They must be those of the compiled forms."""

import numpy as np
import pytest
import sympy
from mpi4py import MPI

from app.accel import assembly, box_integrals
from app.accel.box_integrals import ProductLoad
from app.accel.lattice import box_domain
from app.base.instant import START, Instant
from app.fem.assembly import Assembler
from app.fem.narrow import NarrowData
from app.fem.unknowns import Unknowns
from app.formulas.evaluate import at_points
from app.formulas.symbols import SPACE, T, X, Y, absolute, exp, step
from app.problem.coefficients import ONE, Subdomain
from forms.operators import ADVECTION, DIFFUSION, MASS, SOURCE
from meshes.shapes import create_shape
from tests.support import command, long

BOXES = [((5, 4), 1), ((1, 3), 2), ((4, 5), 3), ((3, 4, 2), 1), ((3, 2, 2), 3)]


def assemblers(divisions, degree, patch):
    """One that goes box by box, a few at a time, and one that never does."""
    patch.setattr(assembly, "COARSE", 0)
    patch.setattr(NarrowData, "suspect_at", lambda *_: [])  # on so few boxes all data are narrow
    patch.setattr(box_integrals, "POINTS_AT_ONCE", 200)
    patch.setattr(box_integrals, "POINTS_IN_A_SLAB", 1000)
    shape, size = ("square", "cube")[len(divisions) - 2], (1.5, 0.7, 2)[: len(divisions)]
    domain = create_shape(MPI.COMM_WORLD, shape, divisions, size, 1, box_domain)
    domain.mesh.geometry.x[:, 0] += 0.25
    unknowns = Unknowns(domain, degree)
    return assembly.FastAssembler(unknowns), Assembler(unknowns)


def everywhere(*components):
    return {Subdomain(0): tuple(map(sympy.sympify, components))}


def assert_agree(found, expected):
    size = MPI.COMM_WORLD.allreduce(np.abs(expected).max(initial=0), MPI.MAX)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * size)


def compare_matrices(by_boxes, compiled):
    axes = compiled.mesh.geometry.dim
    tensor = everywhere(*(np.eye(axes) + np.arange(axes**2).reshape(axes, axes) / 20).ravel())
    for form, coefficient in [
        (MASS, everywhere(1)),
        (DIFFUSION, everywhere(1)),
        (DIFFUSION, tensor),
        (ADVECTION, everywhere(*(1, -2, 0.5)[:axes])),
        (MASS, everywhere(1 + X)),  # compiled, into the pattern of the stencils
    ]:
        found, expected = (
            each.assembled(form, coefficient).getValuesCSR() for each in (by_boxes, compiled)
        )
        np.testing.assert_array_equal(found[0], expected[0])
        np.testing.assert_array_equal(found[1], expected[1])
        assert_agree(found[2], expected[2])


def compare_integrals(by_boxes, compiled):
    unknowns, x = compiled.unknowns, SPACE[: compiled.mesh.geometry.dim]
    phi = sympy.sin(3 * X) * x[-1] ** 2 + exp(X * x[-1]) + Y / (1 + X) + 2
    late = step(T - 1) * sympy.sin(X * sympy.sqrt(T - 1)) + T * sympy.log(T) * x[-1]
    for form, coefficient, u in [
        (SOURCE, everywhere(late), ONE),
        (MASS, everywhere(1), phi),
        (DIFFUSION, everywhere(1 + X), phi),
        (ADVECTION, everywhere(*x), ONE),
    ]:
        found, expected = (each.linear(form, coefficient, u) for each in (by_boxes, compiled))
        assert isinstance(found, box_integrals.BoxLoad)
        for instant in (START, Instant.plain(0.5), Instant.plain(2.0)):
            assert_agree(found.vector(instant), expected.vector(instant))
    functions = [(phi, unknowns.function(at_points(phi, unknowns.points, START) / 2)), (X, 0)]
    for form in (MASS, DIFFUSION):
        found, expected = (
            each.loads_and_gram(form, everywhere(2), functions) for each in (by_boxes, compiled)
        )
        assert_agree(found[0], expected[0])
        assert_agree(found[1], expected[1])
        assert_agree(by_boxes.gram(form, everywhere(2), functions), expected[1])


def compare_products(by_boxes, compiled):
    x = SPACE[: compiled.mesh.geometry.dim]
    distance = sum((each - T / (axis + 3)) ** 2 for axis, each in enumerate(x))
    for source, factorised in [
        (20 * exp(-9 * distance), True),
        (exp(-distance / T), True),  # at the start, no exponent is finite
        (T * (exp(T - distance) * sympy.sin(X * T) - 3 * x[-1] * exp(-2 * distance)) + T, True),
        (step(T - 1) * exp(-distance * sympy.sqrt(T - 1)), True),
        (exp(T * (X + 352) - T * (Y + 374)), True),  # in the end, one factor underflows
        (exp(-T * X * Y), False),
        (exp(-distance) + sympy.sin(T * (X + Y)), False),
    ]:
        found, expected = (
            each.linear(SOURCE, everywhere(source), ONE) for each in (by_boxes, compiled)
        )
        assert isinstance(found, ProductLoad) == factorised
        for instant in (START, Instant.plain(0.5), Instant.plain(2.0)):
            assert_agree(found.vector(instant), expected.vector(instant))


@pytest.mark.parametrize(("divisions", "degree"), BOXES)
def test_a_source_with_a_factor_for_each_axis_has_the_same_load(divisions, degree, monkeypatch):
    compare_products(*assemblers(divisions, degree, monkeypatch))


@pytest.mark.parametrize(
    ("divisions", "degree"), [BOXES[1], BOXES[3], *(long(*each) for each in BOXES[::2])]
)
def test_boxes_give_what_the_compiled_forms_give(divisions, degree, monkeypatch):
    pair = assemblers(divisions, degree, monkeypatch)
    compare_matrices(*pair)
    compare_integrals(*pair)


@pytest.mark.parametrize("formula", [step(X - Y), absolute(X - 1), sympy.sqrt(X), sympy.erfc(X)])
def test_other_formulas_are_left_to_the_compiled_forms(formula, monkeypatch):
    by_boxes, _ = assemblers((2, 2), 1, monkeypatch)
    assert by_boxes.on_boxes(MASS, everywhere(formula)) is None
    assert by_boxes.on_boxes(MASS, everywhere(1), formula) is None


def test_four_ranks_whose_blocks_meet_at_an_edge_agree_too():
    command(__file__, ranks=4)


if __name__ == "__main__":
    for divisions, degree in [BOXES[0], *BOXES[2:4]]:
        pair = assemblers(divisions, degree, pytest.MonkeyPatch())
        compare_matrices(*pair)
        compare_integrals(*pair)
        compare_products(*pair)
