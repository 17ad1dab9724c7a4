"""The right side: sources, inflows and Robin's ambient values."""

from collections.abc import Callable
from functools import partial

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import Instant
from app.formulas.evaluate import at_instant
from app.formulas.separate import separate
from app.formulas.symbols import Expr
from app.model.assembly import Assembler
from app.model.data import Data
from app.model.dirichlet import Dirichlet
from app.model.manufactured import derived_source
from app.model.regions import Layout, Patch
from app.runtime.parallel import total
from forms import weak


class Load:
    """The load, and its part in the inflow through each reported boundary.

    That part is kept as a tail on each vector, with an entry for each boundary.
    """

    def __init__(self, layout: Layout, assembler: Assembler, dirichlet: Dirichlet) -> None:
        self._assembler, self._layout, self._nodes = assembler, layout, dirichlet.nodes
        self._shares = [dirichlet.shares(group.marks) for group in layout.boundaries]
        self.size = assembler.size
        self.data = Data(assembler.comm, "the source or an inflow", self.size + len(self._shares))
        if layout.case.equation.source is None and layout.case.equation.exact:
            for number, (course, vector) in enumerate(derived_source(layout, assembler)):
                self.data.add(number, course, self._with_tail(vector, None))
        for patch, expr in layout.pieces["source"]:
            self._add(patch, expr, None)
        for mark, part in layout.conditions.items():
            if part.inflow:
                self._add(Patch(layout.facets[mark]), part.inflow.expr, mark)
            elif part.transfer and part.ambient:
                self._add(Patch(layout.facets[mark]), part.transfer.expr * part.ambient.expr, mark)
        if not np.isfinite(total(assembler.comm, self.data.vectors.sum(axis=1))).all():
            raise InputError("the source or an inflow is NaN or infinite somewhere on the mesh.")
        self._tails = total(assembler.comm, self.data.vectors[:, self.size :])

    def _add(self, patch: Patch, expr: Expr, mark: int | None) -> None:
        assembler = self._assembler
        terms, rest = separate(expr)
        for g, phi in terms:
            self.data.add(g, at_instant(g), self._with_tail(assembler.load([(patch, phi)]), mark))
        if rest != 0:
            build = partial(weak.load, assembler.space)
            integral = assembler.integral(build, patch, rest, rule=assembler.quick_rule)
            self.data.rest.append(partial(self._assemble, integral.vector, mark))

    def _assemble(self, vector: Callable[[Instant], Array], mark: int | None, at: Instant) -> Array:
        return self._with_tail(vector(at), mark)

    def _with_tail(self, vector: Array, mark: int | None) -> Array:
        given, entering = vector[self._nodes], 0.0 if mark is None else vector.sum()
        tail = [
            entering * (mark in group.marks) - share @ given
            for group, share in zip(self._layout.boundaries, self._shares, strict=True)
        ]
        return np.concatenate([vector, tail])

    @property
    def splits(self) -> bool:
        return not self.data.rest

    @property
    def vectors(self) -> Array:
        return self.data.vectors[:, : self.size]

    def at(self, instant: Instant) -> Array:
        return self.data.at(instant)[: self.size]

    def inflows(self, instant: Instant) -> Array:
        inflows = self.data.weights(instant) @ self._tails
        if self.data.rest:
            inflows += total(self._assembler.comm, self.data.remainder(instant)[self.size :])
        return inflows
