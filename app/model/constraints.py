"""The unknowns that no KSP solve finds: those whose values are given, and the baths.

A bath is settled by the Galerkin step, as one more vector of the basis: its `mode`. Without a
transfer, the nodes that it wets move with it, and are part of that mode.
"""

from functools import partial

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import START, Instant
from app.formulas.evaluate import at_points
from app.formulas.symbols import Expr
from app.model.coefficients import Place, split
from app.model.data import Data, Splitting, merged
from app.model.low_rank import Unsplit
from app.model.regions import Regions
from app.model.scaling import Scaling
from app.model.unknowns import Unknowns
from app.runtime.parallel import together, total
from meshes.reference import Indices

ROUND_OFF = 1e-12


class Constraints:
    """A node on several parts takes the mean of their values, and shares its inflow equally.

    `values` holds the given values at `nodes`, and 0 for the baths.
    """

    def __init__(
        self, regions: Regions, unknowns: Unknowns, scaling: Scaling, splitting: Splitting | None
    ) -> None:
        self._unknowns, self._domain = unknowns, regions.domain
        places = [Place(*place) for place in regions.domain.outer_places]
        conditions = {place: regions.conditions[place.boundary] for place in places}  # type: ignore[index]
        values = {place: part.value for place, part in conditions.items() if part.value}
        self.anchored = bool(values)
        self._on = {place: self._nodes_on(place) for place in values}
        self.modes = np.array([unknowns.of_bath(b) for b in range(len(regions.baths))])
        self.modes = self.modes.reshape(len(regions.baths), unknowns.size)
        for mode, bath in zip(self.modes, regions.baths, strict=True):
            if not bath.condition.transfer:
                self._tie(mode, [place for place in places if place.boundary in bath.marks])
        held = np.concatenate([unknowns.baths, *self._on.values()]).astype(np.int32)
        self.nodes, self._sharers = np.unique(held, return_counts=True)
        self.modes /= np.sqrt(total(unknowns.comm, self.modes.sum(axis=1)))[:, None]
        given = {p: (scaling.unknown(value.general, p.region),) for p, value in values.items()}
        self.values = self._data(given, scaling, splitting)

    def _nodes_on(self, place: Place) -> Indices:
        assert place.boundary is not None
        facets = self._domain.outer_facets[place.boundary]
        inside = self._domain.region_marks[facets[:, 0]] == place.region
        return self._unknowns.on_facets(facets[inside])

    def _tie(self, mode: Array, wet: list[Place]) -> None:
        """Nodes that have a value, or are tied to an earlier bath, stay so."""
        taken = np.concatenate([self._unknowns.baths, *self._on.values()])
        for place in wet:
            self._on[place] = np.setdiff1d(self._nodes_on(place), taken)
            mode[self._on[place]] = 1

    def _data(
        self, given: dict[Place, tuple[Expr, ...]], scaling: Scaling, splitting: Splitting | None
    ) -> Data:
        comm, (shapes, rest) = self._unknowns.comm, split(given, scaling.varied)
        parts = [(course, self._sample(shape, START)) for course, shape in shapes.items()]
        parts = [part for part in parts if comm.allreduce(np.count_nonzero(part[1]))]
        unsplit: list[Unsplit] = [partial(self._sample, rest)] if rest else []
        name = "a boundary value"
        data = Data(comm, name, len(self.nodes), merged(parts, scaling.varied), unsplit, splitting)
        if not data.finite:
            raise InputError(f"{name} is NaN or infinite at a node of the mesh.")
        return data

    def _sample(self, values: dict[Place, tuple[Expr, ...]], instant: Instant) -> Array:
        vector, points = np.zeros(len(self.nodes)), self._unknowns.points
        with together(self._unknowns.comm):
            for place, (expr,) in values.items():
                nodes = self._on[place]
                rows = np.searchsorted(self.nodes, nodes)
                vector[rows] += at_points(expr, points[:, nodes], instant) / self._sharers[rows]
        return vector

    @property
    def marks(self) -> frozenset[int]:
        """Of the facets whose inflow is what the equation lacks at their nodes."""
        return frozenset(place.boundary for place in self._on if place.boundary is not None)

    def shares(self, marks: frozenset[int]) -> Array:
        """How much of each unknown belongs to these boundaries."""
        counts = np.zeros(len(self.nodes))
        for place, nodes in self._on.items():
            if place.boundary in marks:
                counts[np.searchsorted(self.nodes, nodes)] += 1
        return self.spread(counts / self._sharers)

    def spread(self, values: Array) -> Array:
        """Values at the constrained nodes as a whole vector, zero elsewhere."""
        vector = np.zeros(self._unknowns.size)
        vector[self.nodes] = values
        return vector

    def trace(self, u: Array) -> Array:
        """u at the constrained nodes, less its part along the baths' modes."""
        if not len(self.modes):
            return np.asarray(u[self.nodes])
        along = self._along_modes(u[self.nodes])
        rest = u[self.nodes] - along
        # The basis scales it up to length 1, so no round-off along a mode may be left in it.
        rest[np.abs(rest) <= ROUND_OFF * np.abs(along)] = 0
        return np.asarray(rest - self._along_modes(rest))

    def _along_modes(self, values: Array) -> Array:
        modes = self.modes[:, self.nodes]
        return np.asarray(total(self._unknowns.comm, modes @ values) @ modes)
