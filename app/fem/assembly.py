"""Matrices and load vectors. Each is assembled once, however many runs on this mesh ask for it."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from app.base.arrays import Array
from app.base.instant import START, Instant
from app.fem.integrals import (
    Difference,
    Formulas,
    Integral,
    Integrand,
    LinearForm,
    Patch,
    patches,
    projected,
)
from app.fem.narrow import DENSE_RULE, NarrowData
from app.fem.points import AtPoints
from app.fem.unknowns import Unknowns
from app.formulas.symbols import Expr
from app.problem.coefficients import (
    ONE,
    Coefficient,
    Subdomain,
    acts_in_points,
    key_of,
    mapped,
    normalised,
)
from app.problem.probes import Probe, locate_probes
from app.runtime.parallel import total
from app.system.matrix import Matrix, Traits
from forms.compile import compile_expression
from forms.operators import DIFFUSION, MASS, SOURCE, Components, Form
from forms.weak import Ufl, circumference, source

COARSE = 10_000  # cells: up to here, data get a far more accurate rule
EXTRA_DEGREES = {1: 6, 2: 6, 3: 2}  # of that rule, by dimension: in 3D its points grow too fast
FEW_CELLS = {1: 10_000, 2: 1_000, 3: 0}  # that a dense rule passes over in a few milliseconds
FEW = 3  # functions: up to here a form for each pair is quicker than tables of their values
TABLE = 4_000_000  # numbers in one such table, whatever the size of the mesh


class Assembler:
    """An assembler compiles the forms on one space, and keeps what the latest model has used."""

    def __init__(self, unknowns: Unknowns, symmetry: str | None = None) -> None:
        self.unknowns, self.mesh, self.comm = unknowns, unknowns.mesh, unknowns.comm
        self.trial, self.test = ufl.TrialFunction(unknowns.space), ufl.TestFunction(unknowns.space)
        self.symmetry, domain = symmetry, unknowns.domain
        self.everywhere: Coefficient = {Subdomain(m): (ONE,) for m in domain.present_regions}
        coarse = domain.cell_count <= COARSE
        self.rule = 2 * unknowns.degree + 2
        self.fine_rule = self.rule + (EXTRA_DEGREES[self.mesh.topology.dim] if coarse else 0)
        # For what is assembled in every step. Its error is of a higher order than the elements'.
        self.quick_rule = self.rule if coarse else 2 * unknowns.degree
        self.narrow = NarrowData(domain, symmetry)
        self._pattern: Any = None
        self._in_use: dict[Hashable, Any] = {}
        self._earlier: dict[Hashable, Any] = {}

    def once[V](self, key: Hashable, make: Callable[[], V]) -> V:
        """Return what was made under this key, or make it."""
        if key not in self._in_use:
            self._in_use[key] = self._earlier.pop(key, None) or self.narrow.with_doubts(make)
        found: V
        found, doubts = self._in_use[key]
        self.narrow.doubts |= doubts
        return found

    def begin_model(self, end: float) -> None:
        """Let go of what the last model did not ask for. The new one runs to this time."""
        self._earlier, self._in_use, self.narrow.end = self._in_use, {}, end
        self.narrow.doubts = {}

    def integral(
        self,
        integrand: Integrand,
        coefficient: Coefficient,
        *formulas: Expr,
        rule: int = 0,
        u: Any = None,
        degree: int = 0,
    ) -> Integral:
        """Compile any form over the coefficient's subdomains. `rule` is its quadrature degree.

        Given the `degree` of the polynomials beside the coefficient, its narrow parts are seen too.
        """
        rule, wholes = rule or self.fine_rule, patches(self.unknowns, coefficient)
        parts = [part for whole in wholes for part in self._with_rules(whole, rule, degree)]
        return Integral(self.unknowns, integrand, parts, formulas, u, self.symmetry)

    def _with_rules(self, whole: Patch, rule: int, degree: int) -> list[tuple[Patch, int]]:
        """Return the parts of a patch, each with a rule that misses nothing in it."""
        parts = projected(whole, self.narrow, rule, degree) if degree else [whole]
        narrow = [each for part in parts for each in part.projections]
        has_few_cells = self.unknowns.domain.cell_count <= FEW_CELLS[self.mesh.topology.dim]
        if narrow and has_few_cells and all(each.yields_to(DENSE_RULE) for each in narrow):
            return [(whole, DENSE_RULE)]
        return [(part, max(rule, 2 * degree) if part.projections else rule) for part in parts]

    def product_degree(self, form: Form, functions: int = 2) -> int:
        """Return the degree of a product of so many functions, for `integral` of this form.

        A fitted mesh follows curved jumps of the diffusivity by chords. In the slivers beyond them
        the greater value would stiffen whole cells, so there it is only sampled.
        """
        is_sampled = form == DIFFUSION and self.unknowns.domain.is_fitted
        return 0 if is_sampled else functions * self.unknowns.degree

    def linear(self, form: Form, coefficient: Coefficient, phi: Expr, rule: int = 0) -> LinearForm:
        """Compile the form with the formula φ in the place of u."""
        if acts_in_points(coefficient):
            return AtPoints(self.unknowns, mapped(coefficient, lambda _, c: c * phi), self._locate)
        if not form.flux and self.narrow.may_miss(phi, rule or self.fine_rule):
            coefficient, phi = mapped(coefficient, lambda _, c: c * phi), ONE
        degree = self.product_degree(form, functions=1 if phi == ONE else 2)
        return self.integral(
            lambda c, u, dx: form(c, u, self.test, dx), coefficient, phi, rule=rule, degree=degree
        )

    def bilinear(
        self, form: Form, coefficient: Coefficient, rule: int, u: Any = None
    ) -> Integral | AtPoints:
        """Compile the form of a matrix. `u` is the function that the coefficient may hold."""
        return self._at(form, self.trial, coefficient, rule, u)

    def of_u(self, form: Form, coefficient: Coefficient, u: Any) -> LinearForm:
        """Compile the form at the function u, which the coefficient may hold too."""
        return self._at(form, 1 if form == SOURCE else u, coefficient, self.quick_rule, u)

    def _locate(self, point: tuple[float, ...]) -> Probe:
        domain = self.unknowns.domain
        return self.once(("point", point), lambda: locate_probes(domain, {"": point}, [])[""])

    def _at(
        self, form: Form, operand: Ufl, c: Coefficient, rule: int, u: Any
    ) -> Integral | AtPoints:
        if acts_in_points(c):
            return AtPoints(self.unknowns, c, self._locate, u)

        def integrand(c: Components, dx: Ufl) -> Ufl:
            return form(c, operand, self.test, dx)

        return self.integral(integrand, c, rule=rule, u=u, degree=self.product_degree(form))

    def load(self, coefficient: Coefficient, form: Form = SOURCE, phi: Expr = ONE) -> Array:
        """Return the vector of the form at u = φ."""
        if not coefficient:
            return np.zeros(self.unknowns.size)
        factor, shape = normalised(coefficient)
        key = "load", form, key_of(shape), phi
        return factor * self.once(key, lambda: self.linear(form, shape, phi).vector())

    def column_sums(self, coefficient: Coefficient) -> Array:
        """Return (c, v), from the mass matrix of c if there is one already."""
        factor, shape = normalised(coefficient)
        if (MASS, key_of(shape)) in self._in_use:
            return np.asarray(factor * (self.matrix(MASS, shape) @ np.ones(self.unknowns.size)))
        return self.load(coefficient)

    def sums_by_rule(self, coefficient: Coefficient) -> Array:
        """Return (c, v) by the quadrature of a mass matrix, whose column sums it is to round-off.

        Where a large transfer multiplies their difference, a load's finer rule will not do.
        """
        if not coefficient:
            return np.zeros(self.unknowns.size)
        factor, shape = normalised(coefficient)
        integral = partial(self._at, SOURCE, 1, shape, self.rule, u=None)
        return factor * self.once(("sums", key_of(shape)), lambda: integral().vector())

    def by_cell(
        self, c: Coefficient, element: Any, rule: int, instants: Sequence[Instant], u: Any = None
    ) -> Iterator[Array]:
        """Yield (c, v) at each instant as (cell, node), for the v of a discontinuous element."""
        space = fem.functionspace(self.mesh, element)
        test = ufl.TestFunction(space)
        degree = space.ufl_element().degree
        integral = self.integral(
            lambda c, dx: source(c[0], test, dx), c, rule=rule, u=u, degree=degree
        )
        for instant in instants:
            load = fem.Function(space).x.array
            for form in integral.forms(instant):
                fem.assemble_vector(load, form)
            yield load[space.dofmap.list[: len(self.unknowns.of_cells)]]

    def matrix(self, form: Form, coefficient: Coefficient) -> Matrix:
        """Return the form's matrix, which is shared: its entries must not be changed."""
        return self.once((form, key_of(coefficient)), partial(self._matrix, form, coefficient))

    def _matrix(self, form: Form, coefficient: Coefficient) -> Matrix:
        return Matrix(self.assembled(form, coefficient), traits_of(form))

    def assembled(self, form: Form, coefficient: Coefficient) -> Any:
        """Return a new PETSc matrix of the form."""
        is_pattern = self._pattern is None and coefficient == self.everywhere
        mat = self._filled(form, coefficient, None if is_pattern else self.zero_matrix())
        mat.assemble()
        if is_pattern:
            self._pattern = mat
        return mat

    def _filled(self, form: Form, coefficient: Coefficient, mat: Any) -> Any:
        """Add the form to the matrix, or to a new one."""
        integral = self.bilinear(form, coefficient, self.rule)
        if not mat:
            assert isinstance(integral, Integral)  # points only add to a matrix of the cells
            mat = integral.new_matrix()
        integral.add_to(mat)
        return mat

    def zero_matrix(self) -> Any:
        """Return an empty matrix with the pattern that all share, so that they add up quickly."""
        if self._pattern is None:
            self.matrix(MASS, self.everywhere)
        return self._pattern.duplicate()

    def gram(self, form: Form, coefficient: Coefficient, functions: Sequence[Difference]) -> Array:
        """Return the matrix of a symmetric form on these functions."""
        matrix = np.zeros((len(functions), len(functions)))
        if len(functions) > FEW:
            for patch in patches(self.unknowns, coefficient):
                matrix += self._gram_by_tables(form, patch, functions)
            return total(self.comm, matrix)
        for i, j in combinations_with_replacement(range(len(functions)), 2):
            formulas, fields = zip(*dict.fromkeys([functions[i], functions[j]]), strict=True)
            integral = self.integral(partial(_product, form, fields), coefficient, *formulas)
            matrix[i, j] = matrix[j, i] = integral.scalar()
        return matrix

    def loads_and_gram(
        self, form: Form, coefficient: Coefficient, functions: Sequence[Difference]
    ) -> tuple[Array, Array]:
        """Return a row for each function against the test functions, and their `gram`."""

        def load(formula: Expr, field: Any) -> Array:
            return self.integral(
                lambda c, u, dx: form(c, u - field, self.test, dx), coefficient, formula
            ).vector()

        loads = [load(*each) for each in functions]
        rows = np.reshape(loads, (len(loads), self.unknowns.size))
        return rows, self.gram(form, coefficient, functions)

    def _gram_by_tables(self, form: Form, patch: Patch, functions: Sequence[Difference]) -> Array:
        """Tabulate both factors of the integrand at the rule's points, some cells at a time."""
        mesh, unknowns, expressions = self.mesh, self.unknowns, []
        points, weights = basix.make_quadrature(mesh.basix_cell(), self.fine_rule)
        volume = circumference(self.symmetry, mesh) * abs(ufl.JacobianDeterminant(mesh))
        for formula, field in functions:
            given = Formulas(unknowns, patch, (formula,))
            given.set(START)
            left, right = form.factors(given.coefficient, given.values[0] - field, mesh)
            both = ufl.as_tensor([[volume * part for part in left], right])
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


def _product(form: Form, fields: Sequence[Any], c: Components, *formulas_and_dx: Ufl) -> Ufl:
    *formulas, dx = formulas_and_dx
    return form(c, formulas[0] - fields[0], formulas[-1] - fields[-1], dx)


def traits_of(form: Form) -> Traits:
    """Return what the solvers may assume of the form's matrix."""
    return Traits(form.derivatives, form.symmetric, conservative=form.flux is not None)
