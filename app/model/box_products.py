"""The load of a source whose terms have one factor for each axis, by sum factorisation.

The rule and the result are those of `BoxLoad`. But the source is evaluated only along the axes, and
one matrix product then gives the whole lattice.
"""

import operator
from functools import reduce

import numpy as np

from app.base.arrays import Array
from app.base.instant import START, Instant
from app.formulas.products import Product
from app.formulas.symbols import Expr
from app.model.box_integrals import BoxLoad
from app.model.coefficients import ONE
from app.model.unknowns import Unknowns
from forms.weak import SOURCE
from meshes.boxes import Boxes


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
