"""A time grid, and any adapted mesh, that are held so that results depend smoothly on values."""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from app.accuracy.mesh_level import MeshLevel
from app.case.schema import Case, driving_formulas
from app.control.plan import Plan
from app.formulas.events import breakpoints, distinct
from app.stepping.grids import Grid
from meshes.whole import WholeMesh


@dataclass(frozen=True)
class AdaptedMesh:
    """An adapted mesh is the one that accuracy.tolerance chose, in a form that ranks can send."""

    cells: WholeMesh = field(compare=False)
    degree: int
    digest: bytes

    @classmethod
    def of(cls, level: MeshLevel) -> "AdaptedMesh":
        """Return the level's cells and degree, with a hash by which to compare them."""
        return cls(level.mesh, level.degree, hashlib.sha256(level.mesh.points.tobytes()).digest())


@dataclass(frozen=True)
class HeldGrid:
    """A held grid has the steps of one run, and its adapted mesh, for other runs to use."""

    plan: Plan
    edges: tuple[float, ...]  # as `edges_of` gives them
    mesh: AdaptedMesh | None

    def fitted_to(self, case: Case) -> Plan | None:
        """Return the plan with its edges moved to the case's, as for a longer pulse, or None."""
        edges = edges_of(case)
        if edges == self.edges:
            return self.plan
        if len(edges) != len(self.edges):
            return None
        segments = []
        for old in self.plan.grid.segments:
            origin, end = np.interp([old.origin, old.end], self.edges, edges).tolist()
            offsets = old.offsets / old.offsets[-1] * (end - origin)
            segments.append(old._replace(origin=origin, end=end, offsets=offsets))
        return replace(self.plan, grid=Grid(tuple(segments)), reference=None)


def edges_of(case: Case) -> tuple[float, ...]:
    """Return 0, the times at which the data jump or bend, and the end."""
    switches = breakpoints(driving_formulas(case), case.time.end)
    return (0.0, *distinct([*switches, *case.renewals], case.time.end), case.time.end)
