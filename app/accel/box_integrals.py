"""Integrals of elementary formulas over an evenly divided box, with no compiled form.

The rules are those of the forms, and so are the results. But a factor such as sin(πx) is evaluated
once for each layer of cells, and the sums over the points are matrix products.

The rule and the result are those of `BoxLoad`. But the source is evaluated only along the axes, and
one matrix product then gives the whole lattice.
"""

import operator
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from app.accel.formulas import OnGrid, Product
from app.accel.lattice import Boxes, Rule, Window, shape_of, windows
from app.base.arrays import Array
from app.base.instant import START, Instant
from app.fem.integrals import Difference, Integral
from app.fem.unknowns import Unknowns
from app.formulas.symbols import SPACE, Expr
from app.problem.coefficients import ONE, Components
from forms.operators import ADVECTION, DIFFUSION, MASS, SOURCE, Form

FORMS = (MASS, SOURCE, DIFFUSION, ADVECTION)
"""Those known to take either u or its gradient, and not both."""
POINTS_AT_ONCE = 100_000  # so that the values at them stay in the processor's cache
POINTS_IN_A_SLAB = 4_000_000  # over all functions, whose factors are kept for one slab of boxes

type Sample = tuple[list[Array], list[Array]]
"""What a form takes of u, and what it multiplies a test function by. Each is (point, box)."""


class BoxForm:
    """A form with some differences in the place of u, and a rule of the given degree."""

    def __init__(
        self, boxes: Boxes, form: Form, c: Components, functions: Sequence[Difference], degree: int
    ) -> None:
        self._boxes, self._rule = boxes, boxes.rule(degree)
        self._samplers = [_Sampler(boxes, self._rule, form, c, each) for each in functions]
        self._tests = [table.T * self._rule.weights for table in tests_of(form, self._rule)]

    def sums(self, instant: Instant, loads: bool, gram: bool) -> tuple[Array, Array]:
        """This rank's shares, of those asked for: each function against the test functions, on the
        lattice; and the functions against each other, for a symmetric form."""
        boxes, weights, count = self._boxes, self._rule.weights, len(self._samplers)
        lattices = np.zeros((count if loads else 0, *boxes.numbers.shape))
        matrix, pairs = np.zeros((count, count)), np.triu_indices(count if gram else 0)
        with np.errstate(all="ignore"):
            for window, *samples in self._samples(instant):
                for lattice, (_, against) in zip(lattices, samples, strict=False):
                    rows = reduce(operator.iadd, map(np.matmul, self._tests, against))
                    boxes.scatter(rows, lattice, window)
                for i, j in zip(*pairs, strict=True):
                    (_, against), (tested, _) = samples[i], samples[j]
                    matrix[i, j] += weights @ sum(map(np.vecdot, against, tested))
        matrix[pairs[::-1]] = matrix[pairs]
        return lattices, matrix

    def _samples(self, instant: Instant) -> Iterator[tuple[Any, ...]]:
        """Each window, and then every function's sample in it."""
        points, count = len(self._rule.weights), max(len(self._samplers), 1)
        for slab in windows(self._boxes.all, POINTS_IN_A_SLAB // (points * count)):
            parts = list(windows(slab, POINTS_AT_ONCE // points))
            samples = [sampler.within(slab, parts, instant) for sampler in self._samplers]
            yield from zip(parts, *samples, strict=True)


class BoxLoad(Integral):
    """A linear form that has no compiled part."""

    def __init__(
        self, unknowns: Unknowns, boxes: Boxes, form: Form, c: Components, phi: Expr, rule: int
    ) -> None:
        super().__init__(unknowns, form, {}, (), rule)
        self._numbers, self._form = boxes.numbers, BoxForm(boxes, form, c, [(phi, 0)], rule)

    def vector(self, instant: Instant = START) -> Array:
        (lattice,), _ = self._form.sums(instant, loads=True, gram=False)
        return self.unknowns.summed(self._numbers, lattice)


def tests_of(form: Form, rule: Rule) -> list[Array]:
    return rule.slopes if form.flux else [rule.values]


class _Sampler:
    """A difference in a form, at the points of a rule."""

    def __init__(self, boxes: Boxes, rule: Rule, form: Form, c: Components, u: Difference) -> None:
        (phi, field), self._boxes, self._rule, self._form = u, boxes, rule, form
        formulas: list[Expr] = [phi]
        self._tables = [rule.values]
        if form == DIFFUSION:
            formulas, self._tables = [phi.diff(x) for x in SPACE[: len(rule.slopes)]], rule.slopes
        self._formulas = [OnGrid(formula, len(boxes.counts)) for formula in formulas]
        self._c = [OnGrid(part, len(boxes.counts)) for part in c]
        self._nodal = None if isinstance(field, int) else field.x.array[boxes.numbers]
        self._plain = c == (ONE,) and form != ADVECTION

    def within(self, slab: Window, parts: list[Window], instant: Instant) -> Iterator[Sample]:
        x = self._boxes.coordinates(self._rule, slab)
        formulas, c = ([each(x, instant) for each in some] for some in (self._formulas, self._c))
        for window in parts:
            shape = len(self._rule.weights), *shape_of(window)
            inside = tuple(
                slice(part.start - whole.start, part.stop - whole.start)
                for part, whole in zip(window, slab, strict=True)
            )
            u = [formula(inside) for formula in formulas]
            if self._nodal is not None:
                nodal = self._boxes.gather(self._nodal, window)
                discrete = [(table @ nodal).reshape(shape) for table in self._tables]
                u = list(map(np.subtract, u, discrete, discrete))
            against = tested = _as_tables(u, shape)
            if not self._plain:
                products = self._form.on_values([part(inside) for part in c], u[0], u)
                against = _as_tables(products, shape)
            yield tested, against


def _as_tables(parts: list[Any], shape: tuple[int, ...]) -> list[Array]:
    whole = (part if np.shape(part) == shape else np.full(shape, part) for part in parts)
    return [part.reshape(shape[0], -1) for part in whole]


class ProductLoad(BoxLoad):
    def __init__(
        self, unknowns: Unknowns, boxes: Boxes, source: Expr, terms: list[Product], rule: int
    ) -> None:
        super().__init__(unknowns, boxes, SOURCE, (source,), ONE, rule)
        in_box, self._terms, self._degree = boxes.rule(rule), terms, boxes.degree
        self._x = [x.reshape(len(x), -1) for x in boxes.coordinates(in_box, boxes.all)]
        self._axes = np.argsort(boxes.counts)  # the longest last keeps the partial sums small
        self._in_order = np.array(boxes.numbers.transpose(self._axes), dtype=np.intp, order="C")
        tests = in_box.weights[:, None] * in_box.values
        nodes = [boxes.degree + 1] * len(self._x)
        self._tests = tests.reshape(-1, *nodes).transpose(0, *(self._axes + 1))
        """(point, a node's place along each axis)"""

    def vector(self, instant: Instant = START) -> Array:
        with np.errstate(all="ignore"):
            lattice = reduce(
                operator.iadd, (self._load(term(self._x, instant)) for term in self._terms)
            )
            if not np.isfinite(lattice.sum()):  # the product may be finite where a factor is not
                return super().vector(instant)
        return self.unknowns.summed(self._in_order, lattice)

    def _load(self, factors: list[Array]) -> Array:
        *others, last = (self._spread(factors[axis]) for axis in self._axes)
        partial = self._tests
        for factor in others:
            partial = np.einsum("qp...,qpn->q...n", partial, factor)
        return np.tensordot(partial, last, axes=((0, 1), (0, 1)))

    def _spread(self, factor: Array) -> Array:
        """From (point, box) to (point, place, node): the value in the box that has this node of the
        axis in this place, or 0."""
        p, (points, boxes) = self._degree, factor.shape
        spread = np.zeros((points, p + 1, p * boxes + 1))
        for place in range(p + 1):
            spread[:, place, place : place + p * boxes : p] = factor
        return spread
