"""The columns that need u on the mesh: its extremes, and the user's integrals."""

from collections.abc import Iterable

import numpy as np

from app.base.arrays import Array
from app.base.instant import Instant
from app.fem.model import Model
from app.outputs.reports.extremes import Extremes
from app.outputs.reports.integrals import Integrals


class MeshColumns:
    """These columns take a pass over the cells for each row. Without any, this is false."""

    def __init__(self, model: Model) -> None:
        output, self._field = model.regions.case.output, model.field
        self.extremes = Extremes(model.field.nodes) if output.extremes else None
        self.integrals = Integrals(model) if output.integrals else None
        self._u = model.field.function(np.zeros(model.system.size)) if self else None

    def __bool__(self) -> bool:
        return bool(self.extremes or self.integrals)

    def __call__(self, rows: Iterable[Array], instants: Instant) -> Array:
        """Return the columns for the unknown on the mesh, at each instant."""
        found = []
        for row, instant in zip(rows, instants.each(), strict=True):
            u = self._field.function(row, into=self._u).x.array
            parts = [self.extremes(u)] if self.extremes else []
            parts += [self.integrals(u, instant)] if self.integrals else []
            found.append(np.concatenate(parts))
        return np.array(found)
