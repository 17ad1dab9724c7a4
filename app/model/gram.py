"""The products of many functions with each other, from one form for each function."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import basix
import numpy as np
import ufl

from app.base.arrays import Array
from app.base.instant import START
from app.formulas.symbols import Expr
from app.model.assembly import Assembler
from app.model.box_integrals import BoxForm
from app.model.coefficients import Coefficient
from app.model.integrals import Difference, Formulas, Patch, patches
from app.runtime.parallel import total
from forms.compile import compile_expression
from forms.weak import Components, Form, Ufl

FEW = 3  # up to here a form for each pair is quicker than tables of values
TABLE = 4_000_000  # numbers in one table, whatever the size of the mesh


def gram(
    assembler: Assembler, form: Form, coefficient: Coefficient, functions: Sequence[Difference]
) -> Array:
    """The matrix of a symmetric form on these functions."""
    if on_boxes := _on_boxes(assembler, form, coefficient, functions):
        _, own = on_boxes.sums(START, loads=False, gram=True)
        return total(assembler.comm, own)
    matrix = np.zeros((len(functions), len(functions)))
    if len(functions) > FEW:
        for patch in patches(assembler.unknowns, coefficient):
            matrix += _by_tables(assembler, form, patch, functions)
        return total(assembler.comm, matrix)
    for i, j in combinations_with_replacement(range(len(functions)), 2):
        formulas, fields = zip(*dict.fromkeys([functions[i], functions[j]]), strict=True)
        integrand = partial(_product, form, assembler.mesh, fields)
        matrix[i, j] = matrix[j, i] = assembler.integral(integrand, coefficient, *formulas).scalar()
    return matrix


def loads_and_gram(
    assembler: Assembler, form: Form, coefficient: Coefficient, functions: Sequence[Difference]
) -> tuple[Array, Array]:
    """A row for each function against the test functions, and the matrix."""

    def load(formula: Expr, field: Any) -> Array:
        def integrand(c: Components, given: Ufl) -> Ufl:
            return form.integrand(c, given - field, assembler.test, assembler.mesh)

        return assembler.integral(integrand, coefficient, formula).vector()

    if on_boxes := _on_boxes(assembler, form, coefficient, functions):
        lattices, own = on_boxes.sums(START, loads=True, gram=True)
        loads = [assembler.unknowns.summed(assembler.boxes.numbers, each) for each in lattices]
        matrix = total(assembler.comm, own)
    else:
        loads = [load(*each) for each in functions]
        matrix = gram(assembler, form, coefficient, functions)
    return np.reshape(loads, (len(functions), assembler.unknowns.size)), matrix


def _on_boxes(
    assembler: Assembler, form: Form, coefficient: Coefficient, functions: Sequence[Difference]
) -> BoxForm | None:
    c = assembler.on_boxes(form, coefficient, *(formula for formula, _ in functions))
    return BoxForm(assembler.boxes, form, c, functions, assembler.fine_rule) if c else None


def _product(form: Form, mesh: Any, fields: Sequence[Any], c: Components, *formulas: Ufl) -> Ufl:
    return form.integrand(c, formulas[0] - fields[0], formulas[-1] - fields[-1], mesh)


def _by_tables(
    assembler: Assembler, form: Form, patch: Patch, functions: Sequence[Difference]
) -> Array:
    """Both factors of the integrand at the points of the rule, for some cells at a time."""
    mesh, unknowns = assembler.mesh, assembler.unknowns
    points, weights = basix.make_quadrature(mesh.basix_cell(), assembler.fine_rule)
    volume, expressions = assembler.body * abs(ufl.JacobianDeterminant(mesh)), []
    for formula, field in functions:
        given = Formulas(unknowns, patch, (formula,))
        given.set(START)
        u = given.values[0] - field
        left = [volume * part for part in form.against(given.coefficient, u, mesh)]
        both = ufl.as_tensor([left, form.tested(u, mesh)])
        expressions.append(compile_expression(both, points, mesh))
    cells = np.arange(len(unknowns.of_cells)) if patch.entities is None else patch.entities
    chunk = max(1, TABLE // (len(functions) * len(points) * 2 * len(left)))
    matrix = np.zeros((len(functions), len(functions)))
    for start in range(0, len(cells), chunk):
        some = cells[start : start + chunk].astype(np.int32)
        table = np.array([expression.eval(mesh, some) for expression in expressions])
        lefts, rights = table[..., 0, :] * weights[:, None], table[..., 1, :]
        matrix += lefts.reshape(len(functions), -1) @ rights.reshape(len(functions), -1).T
    return matrix
