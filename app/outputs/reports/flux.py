"""The flux −M a ∇u + v u at the nodes, for the frames."""

from typing import Any

import numpy as np
import ufl

from app.base.arrays import Array
from app.base.instant import Instant
from app.fem.integrals import Formulas, patches
from app.fem.model import Model
from app.solvers.full import OnMesh
from forms.compile import compile_expression
from forms.operators import Form


class Flux:
    """The gradient jumps between cells, so a node has the mean of the cells around it."""

    def __init__(self, model: Model) -> None:
        self._model, self._nodes = model, model.field.nodes
        self._u = u = model.field.function(np.zeros(model.system.size))
        self._parts: list[tuple[bool, Any, Formulas, Any]] = []
        nodes, points = self._nodes, self._nodes.space.element.basix_element.points
        for term in model.terms:
            if isinstance(term.operator, Form) and term.operator.flux:
                for patch in patches(nodes, term.coefficient):
                    given = Formulas(nodes, patch, (), u)
                    tested = term.operator.flux(given.coefficient, u, list(ufl.grad(u)))
                    vector = -term.sign * ufl.as_vector(tested)
                    flux = compile_expression(vector, points, nodes.mesh)
                    self._parts.append((term.by_kirchhoff, patch.cells, given, flux))

    def __call__(self, unknown: Array, instant: Instant) -> Array:
        """Return three components at each of this rank's nodes."""
        model, nodes = self._model, self._nodes
        model.field.function(unknown, into=self._u)
        in_cells = np.zeros((*nodes.of_cells.shape, 3))
        with np.errstate(all="ignore"):
            kappa = model.kirchhoff(OnMesh(model.system), unknown, instant)
        for by_kirchhoff, own, given, flux in self._parts:
            given.set(instant)
            cells = np.arange(len(in_cells), dtype=np.int32) if own is None else own
            values = flux.eval(nodes.mesh, cells) * (kappa if by_kirchhoff else 1)
            in_cells[cells, :, : values.shape[2]] += values
        sums = np.column_stack([self._summed_at_nodes(p) for p in np.moveaxis(in_cells, 2, 0)])
        return np.asarray(sums / self._summed_at_nodes(np.ones(nodes.of_cells.shape))[:, None])

    def _summed_at_nodes(self, in_cells: Array) -> Array:
        nodes, work = self._nodes, self._nodes.work.array
        work[:] = np.bincount(nodes.of_cells.ravel(), in_cells.ravel(), len(work))
        return nodes.gathered()
