"""Integrals of elementary formulas over an evenly divided box, with no compiled form.

The rules are those of the forms, and so are the results. But a factor such as sin(πx) is evaluated
once for each layer of cells, and the sums over the points are matrix products. A matrix of
constant coefficients needs one box alone, as its rows repeat a few stencils.
"""

import operator
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from app.accel.formulas import OnGrid, Product
from app.accel.lattice import Boxes, Rule, Window, shape_of, windows
from app.base.arrays import Array
from app.base.instant import START, Instant
from app.fem.integrals import Difference
from app.fem.unknowns import Unknowns
from app.formulas.symbols import SPACE, Expr
from app.problem.coefficients import ONE, Components
from forms.operators import ADVECTION, DIFFUSION, MASS, SOURCE, Form
from meshes.partition import strides_of
from meshes.reference import Indices

FORMS = (MASS, SOURCE, DIFFUSION, ADVECTION)
"""These are known to take either u or its gradient, and not both."""
POINTS_AT_ONCE = 100_000  # so that the values at them stay in the processor's cache
POINTS_IN_A_SLAB = 4_000_000  # over all functions, whose factors are kept for one slab of boxes
ENTRIES_AT_ONCE = 100_000  # of a matrix, which bounds the memory

type Sample = tuple[list[Array], list[Array]]
"""What a form takes of u, and what it multiplies a test function by. Each is (point, box)."""


class BoxForm:
    """A box form is integrated by a rule of a given degree, with differences in place of u."""

    def __init__(
        self, boxes: Boxes, form: Form, c: Components, functions: Sequence[Difference], degree: int
    ) -> None:
        self._boxes, self._rule = boxes, boxes.rule(degree)
        self._samplers = [_Sampler(boxes, self._rule, form, c, each) for each in functions]
        self._tests = [table.T * self._rule.weights for table in _tests_of(form, self._rule)]

    def sums(self, instant: Instant, loads: bool, gram: bool) -> tuple[Array, Array]:
        """Return this rank's share of the loads on the lattice, and of the Gram matrix, if asked.

        The latter is for a symmetric form.
        """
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
        """Yield each window, with every function's sample in it."""
        points, count = len(self._rule.weights), max(len(self._samplers), 1)
        for slab in windows(self._boxes.all, POINTS_IN_A_SLAB // (points * count)):
            parts = list(windows(slab, POINTS_AT_ONCE // points))
            samples = [sampler.within(slab, parts, instant) for sampler in self._samplers]
            yield from zip(parts, *samples, strict=True)


class BoxLoad:
    """A box load is a linear form that is integrated box by box, with no compiled part."""

    def __init__(
        self, unknowns: Unknowns, boxes: Boxes, form: Form, c: Components, phi: Expr, rule: int
    ) -> None:
        self.unknowns, self._numbers = unknowns, boxes.numbers
        self._form = BoxForm(boxes, form, c, [(phi, 0)], rule)

    def vector(self, instant: Instant = START) -> Array:
        """Assemble the load at this instant."""
        (lattice,), _ = self._form.sums(instant, loads=True, gram=False)
        return self.unknowns.summed(self._numbers, lattice)


def _tests_of(form: Form, rule: Rule) -> list[Array]:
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
    """A product load assembles a source with a factor for each axis, by sum factorisation.

    The source is evaluated only along the axes, and one matrix product gives the whole lattice.
    """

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
        """Assemble the load at this instant."""
        with np.errstate(all="ignore"):
            loads = (self._load(term(self._x, instant)) for term in self._terms)
            lattice = reduce(operator.iadd, loads)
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
        """Return a factor, given as (point, box), as (point, place, node).

        An entry is the value in the box that has this node of the axis in this place, or 0.
        """
        p, (points, boxes) = self._degree, factor.shape
        spread = np.zeros((points, p + 1, p * boxes + 1))
        for place in range(p + 1):
            spread[:, place, place : place + p * boxes : p] = factor
        return spread


class Stencil(NamedTuple):
    """The nodes that lie alike among the boxes share a row. Places are on the flattened lattice."""

    places: Indices
    offsets: Indices  # of the columns' places from the row's
    values: Array


def stencils_of(boxes: Boxes, form: Form, coefficient: list[float]) -> list[Stencil]:
    """Return the form's rows on this rank. Any two nodes of a simplex have an entry, even of 0."""
    rule = boxes.rule(2 * boxes.degree)
    against = form.on_values(coefficient, rule.values, rule.slopes)
    tests = _tests_of(form, rule)
    box = sum((test.T * rule.weights) @ part for test, part in zip(tests, against, strict=True))
    linked = np.zeros(box.shape, dtype=bool)
    linked[boxes.of_simplices[:, :, None], boxes.of_simplices[:, None]] = True
    shape, p = boxes.numbers.shape, boxes.degree
    shifts, found = boxes.places @ strides_of(np.array(shape)), []
    for kinds in product(*(_kinds_of_node(length, p) for length in shape)):
        along, within = zip(*kinds, strict=True)
        nodes = np.ravel_multi_index(np.ix_(*within), (p + 1,) * len(shape)).ravel()
        rows, columns = np.nonzero(linked[nodes])
        offsets, which = np.unique(shifts[columns] - shifts[nodes[rows]], return_inverse=True)
        places = np.ravel_multi_index(np.ix_(*along), shape).ravel()
        found.append(Stencil(places, offsets, np.bincount(which, box[nodes[rows], columns])))
    return found


def _kinds_of_node(length: int, degree: int) -> Iterator[tuple[Indices, list[int]]]:
    """Along one axis: some nodes, and the places that each has in the boxes that hold it."""
    yield np.array([0]), [0]
    yield np.array([length - 1]), [degree]
    yield np.arange(degree, length - 1, degree), [0, degree]
    for place in range(1, degree):
        yield np.arange(place, length, degree), [place]


def add_stencils(mat: Any, boxes: Boxes, given: list[Stencil]) -> None:
    """Add the stencils' rows to a PETSc matrix."""
    numbers = boxes.numbers.ravel().astype(PETSc.IntType, copy=False)
    for places, offsets, values in given:
        step = max(1, ENTRIES_AT_ONCE // len(offsets))
        repeated = np.tile(values, (min(step, len(places)), 1))
        for start in range(0, len(places), step):
            some = places[start : start + step, None]
            mat.setValuesLocalRCV(
                numbers[some], numbers[some + offsets], repeated[: len(some)], True
            )


def matrix_for(unknowns: Unknowns, boxes: Boxes, given: list[Stencil]) -> Any:
    """Return an empty matrix as DOLFINx would. Rows near another rank have room to spare."""
    numbering, size = unknowns.space.dofmap.index_map, unknowns.size
    numbers = boxes.numbers.ravel()
    is_foreign = numbers >= size
    lengths, foreign = np.zeros((2, len(numbers)))  # of this rank's part of each row
    for places, offsets, _ in given:
        lengths[numbers[places]] = len(offsets)
        if numbering.num_ghosts:
            foreign[numbers[places]] = sum(is_foreign[places + offset] for offset in offsets)
    arriving = unknowns.summed(np.arange(size, len(numbers)), lengths[size:])
    in_own_columns = np.minimum(lengths[:size] - foreign[:size] + arriving, size)
    in_others = np.minimum(foreign[:size] + arriving, unknowns.count - size)
    entries = in_own_columns.astype(PETSc.IntType), in_others.astype(PETSc.IntType)
    mat = PETSc.Mat().createAIJ(((size, unknowns.count),) * 2, 1, entries, comm=unknowns.comm)
    indices = np.append(np.arange(*numbering.local_range), numbering.ghosts).astype(PETSc.IntType)
    to_global = PETSc.LGMap().create(indices, comm=unknowns.comm)
    mat.setLGMap(to_global, to_global)
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    return mat
