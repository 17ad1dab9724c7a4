"""A time grid that is kept while values change, so that results depend on them smoothly."""

from dataclasses import dataclass, replace

import numpy as np

from app.case.schema import Case, driving_formulas
from app.formulas.events import breakpoints
from app.stepping.grids import Grid, Stretch


@dataclass(frozen=True)
class HeldGrid:
    grid: Grid
    edges: tuple[float, ...]  # 0, the times at which the data jump or bend, and the end

    @classmethod
    def of(cls, case: Case, grid: Grid) -> "HeldGrid":
        return cls(grid, _edges(case))

    def fitted_to(self, case: Case) -> Grid | None:
        """Stretches follow their edges, as when a pulse's length is fitted. None if they cannot."""
        edges = _edges(case)
        if edges == self.edges:
            return self.grid
        if len(edges) != len(self.edges):
            return None
        stretches = []
        for old in self.grid.stretches:
            origin, end = np.interp([old.origin, old.end], self.edges, edges).tolist()
            stretches.append(Stretch(origin, end, old.offsets / old.offsets[-1] * (end - origin)))
        return Grid(tuple(stretches))

    def subdivided(self, parts: int, alpha: float) -> "HeldGrid":
        return replace(self, grid=self.grid.subdivided(parts, alpha))


def _edges(case: Case) -> tuple[float, ...]:
    return (0.0, *breakpoints(driving_formulas(case), case.time.end), case.time.end)
