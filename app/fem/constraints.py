"""Boundary values and baths, as the constraints of a system.

Without a transfer, the nodes that a bath wets move with it, and are part of its mode.
"""

from functools import partial

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import START, Instant
from app.fem.loads import merged
from app.fem.scaling import Scaling
from app.fem.unknowns import Unknowns
from app.formulas.evaluate import at_points
from app.problem.coefficients import Coefficient, Subdomain, split
from app.problem.regions import Regions
from app.runtime.parallel import together, total
from app.system.data import Data, Splitting
from app.system.low_rank import Unsplit
from app.system.system import Constraints
from meshes.reference import Indices


class BoundaryValues:
    """A node on several parts takes the mean of their values, and shares its inflow equally."""

    def __init__(
        self, regions: Regions, unknowns: Unknowns, scaling: Scaling, splitting: Splitting | None
    ) -> None:
        self._unknowns, self._domain = unknowns, regions.domain
        places = [Subdomain(*place) for place in regions.domain.outer_places]
        conditions = {place: regions.conditions[place.boundary] for place in places}  # type: ignore[index]
        values = {place: part.value for place, part in conditions.items() if part.value}
        self._on = {place: self._nodes_on(place) for place in values}
        modes = np.array([unknowns.of_bath(b) for b in range(len(regions.baths))])
        modes = modes.reshape(len(regions.baths), unknowns.size)
        for mode, bath in zip(modes, regions.baths, strict=True):
            if not bath.condition.transfer:
                self._tie(mode, [place for place in places if place.boundary in bath.marks])
        held = np.concatenate([unknowns.baths, *self._on.values()]).astype(np.int32)
        self.nodes, self._sharers = np.unique(held, return_counts=True)
        modes /= np.sqrt(total(unknowns.comm, modes.sum(axis=1)))[:, None]
        given = {p: (scaling.unknown(value.general, p.region),) for p, value in values.items()}
        data = self._data(given, scaling, splitting)
        self.constraints = Constraints(unknowns.comm, self.nodes, data, modes, bool(values))

    def _nodes_on(self, place: Subdomain) -> Indices:
        assert place.boundary is not None
        facets = self._domain.outer_facets[place.boundary]
        inside = self._domain.region_marks[facets[:, 0]] == place.region
        return self._unknowns.on_facets(facets[inside])

    def _tie(self, mode: Array, wet: list[Subdomain]) -> None:
        """Add the wet nodes to a bath's mode, unless they have a value or an earlier bath."""
        taken = np.concatenate([self._unknowns.baths, *self._on.values()])
        for place in wet:
            self._on[place] = np.setdiff1d(self._nodes_on(place), taken)
            mode[self._on[place]] = 1

    def _data(self, given: Coefficient, scaling: Scaling, splitting: Splitting | None) -> Data:
        comm, (shapes, rest) = self._unknowns.comm, split(given, scaling.varied)
        parts = [(time_factor, self._sample(shape, START)) for time_factor, shape in shapes.items()]
        parts = [part for part in parts if comm.allreduce(np.count_nonzero(part[1]))]
        unsplit: list[Unsplit] = [partial(self._sample, rest)] if rest else []
        name = "a boundary value"
        data = Data(comm, name, len(self.nodes), merged(parts, scaling.varied), unsplit, splitting)
        if not data.finite:
            raise InputError(f"{name} is NaN or infinite at a node of the mesh.")
        return data

    def _sample(self, values: Coefficient, instant: Instant) -> Array:
        vector, points = np.zeros(len(self.nodes)), self._unknowns.points
        with together(self._unknowns.comm):
            for place, (expr,) in values.items():
                nodes = self._on[place]
                rows = np.searchsorted(self.nodes, nodes)
                vector[rows] += at_points(expr, points[:, nodes], instant) / self._sharers[rows]
        return vector

    @property
    def marks(self) -> frozenset[int]:
        """The facets with these marks take in what the equation lacks at their nodes."""
        return frozenset(place.boundary for place in self._on if place.boundary is not None)

    def shares(self, marks: frozenset[int]) -> Array:
        """Return how much of each unknown belongs to these boundaries."""
        counts = np.zeros(len(self.nodes))
        for place, nodes in self._on.items():
            if place.boundary in marks:
                counts[np.searchsorted(self.nodes, nodes)] += 1
        return self.constraints.spread(counts / self._sharers)
