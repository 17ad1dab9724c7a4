"""Adaptive quadrature in the cells where a formula may have more to it than samples show.

A cell is first cut into simplices along the formula's planes and jumps. Each simplex is the image
of a cube, and cubes are halved across whichever axis leaves the least unseen. So a layer along a
face takes as few pieces as a spot does. All ranks work together, and get the pieces that one would.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Mask
from app.base.instant import Instant
from app.fem.entities import Entities, chunked
from app.formulas.bounds import surfaces
from app.formulas.evaluate import at_points, number
from app.formulas.symbols import Expr, step
from app.runtime.parallel import greatest
from meshes import reference
from meshes.reference import Indices

URGENT = 1 / 8  # of the greatest error: once pieces are many, only those above it are halved
# Of its coordinates: the least width of a piece, and of one at a singularity, whose samples must
# still have their distance from it to several digits.
NARROWEST, NARROWEST_AT_A_POLE = 1e-14, 1e-9
HALVES = (0, 1 / 2, 1)
SLABS = (0, 1 / 16, 15 / 16, 1)  # thin ones at both ends show which way a layer lies in a simplex
MORE_POINTS = {1: 10, 2: 5, 3: 3}  # along each axis than the polynomials need, by dimension
UNKNOWN_TAIL = 10  # without one, a piece at a singularity may hold so many times what it shows
EQUAL = 1.05  # the factor within which two ways to halve a piece are as good
ALIKE = 1e-3  # two ratios of successive halves that agree to this show a power law
ON_THE_SURFACE = 1e-13  # of a level's range over a simplex
UNBOUNDED = 1e300  # stands for an error that has no bound
POINTS_AT_ONCE = 200_000
NO_CELLS = np.zeros(0, dtype=int)


class Aim(NamedTuple):
    """An aim says when the work ends, in shares of the whole integral.

    A curved jump is never resolved. But the errors of its many pieces have random signs.
    """

    zoom: float  # as in `enclose`. Gauss's rule in a piece has more points than a cell's
    negligible: float  # what may stay unseen in a piece
    many: int  # from so many pieces on, the next will do
    scatter: float  # the root of the sum of the squares of what is unseen
    most: int  # pieces beyond those of the first cuts, whatever is left then


class Doubt(NamedTuple):
    """This share of an integral is uncertain, and most of it at this place."""

    share: float | None  # None where the formula is undefined, or not integrable
    place: list[float]
    diverging: Indices = NO_CELLS  # of this rank, in which it is not integrable


class Pieces(NamedTuple):
    """Each piece is a multilinear image of the cube, in the reference cell of its owner."""

    owners: Indices
    corners: Array  # (piece, corner, axis). A corner's number has the cube's first axis on top
    errors: Array  # the integral of what is unseen
    least: Array  # a lower bound on the integral of |f|
    spans: Array  # as in `Bounds`, times the volume
    vanishes: Mask

    def taken(self, chosen: Mask | Indices) -> "Pieces":
        """Return some of the pieces."""
        return Pieces._make(rows[chosen] for rows in self)


def _joined(*parts: Pieces) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


class Subdivision:
    """A subdivision finds the `rough` entities, which need pieces. Only `moments` cuts them."""

    def __init__(
        self, expr: Expr, entities: Entities, instant: Instant, aim: Aim, zoom: float
    ) -> None:
        """`zoom` is that of `enclose`, for the rule that the other entities have."""
        self.expr, self.entities, self.instant, self.aim = expr, entities, instant, aim
        self.comm, every = entities.comm, np.arange(len(entities.cells))
        found = entities.enclose_each(expr, instant, zoom)
        least = np.nan_to_num(found.least, posinf=0) * entities.sizes
        self.rough = every[found.unseen * entities.sizes > aim.negligible * self._sum(least)]
        self.doubt: Doubt | None = None
        self.size = 0.0  # about ∫|f| over all entities, once the moments are known
        self.has_pole = np.zeros(len(self.rough), dtype=bool)  # for each rough entity, likewise
        self._elsewhere = self._sum(np.delete(least, self.rough))

    def __bool__(self) -> bool:
        """A subdivision is true if any rank has a rough entity."""
        return bool(self.comm.allreduce(len(self.rough)))

    def _sum(self, values: Array) -> float:
        return float(self.comm.allreduce(values.sum()))

    def moments(self, tests: Callable[[Array], Array], degree: int) -> Array:
        """Return the integrals of the formula times each test, over each rough reference cell.

        `tests` tabulates polynomials of this degree as (point, test). The first is a constant.
        An entity has NaN if the formula is undefined somewhere in it, or not integrable.
        """
        (regular, poles), entities = self._refined(self._first_pieces()), self.entities
        count = (degree + entities.dimension) // 2 + MORE_POINTS[entities.dimension]
        rule, pieces = _gauss(entities.dimension, count), _joined(regular, poles)
        at_poles, of_poles = self._at_poles(poles, tests, rule)
        each = np.concatenate([self._integrals(*regular[:2], tests, rule), at_poles])
        errors = np.concatenate([regular.errors, of_poles])
        scale = tests(np.zeros((1, entities.dimension)))[0, 0]
        self.has_pole = np.isin(self.rough, poles.owners)
        self._judge(pieces, errors, np.abs(each[:, 0] / scale) * entities.sizes[pieces.owners])
        summed = np.zeros((len(self.rough), each.shape[1]))
        np.add.at(summed, np.searchsorted(self.rough, pieces.owners), each)
        return summed

    def _judge(self, pieces: Pieces, errors: Array, sizes: Array) -> None:
        has_failed = ~np.isfinite(sizes)
        self.size = self._elsewhere + self._sum(sizes[~has_failed])
        if self.comm.allreduce(int(has_failed.sum())):
            failed = pieces.taken(has_failed)
            diverging = np.intersect1d(failed.owners, self.rough[self.has_pole])
            self.doubt = Doubt(None, self._place(failed), self.entities.cells[diverging])
            return
        worst = greatest(self.comm, errors)
        if (scatter := self._scatter(errors, worst)) > 2 * self.aim.scatter * self.size:
            share = scatter / self.size if self.size else np.inf
            self.doubt = Doubt(share, self._place(pieces.taken(errors == worst)))

    def _scatter(self, errors: Array, most: float) -> float:
        return float(most * self._sum((errors.clip(max=most) / (most or 1)) ** 2) ** 0.5)

    def _place(self, pieces: Pieces) -> list[float]:
        centres = self.entities.places(*pieces[:2]).mean(axis=1).tolist()
        first: list[float] = min(each for own in self.comm.allgather(centres) for each in own)
        return first

    def _values(self, owners: Indices, points: Array) -> Array:
        places = self.entities.places(owners, points).reshape(-1, 3).T
        return at_points(self.expr, places, self.instant).reshape(points.shape[:2])

    def _first_pieces(self) -> Pieces:
        entities = self.entities
        is_simplex = entities.kind in reference.SIMPLICES
        whole = entities.corners[None] if is_simplex else reference.kuhn(entities.dimension)
        owners = np.repeat(self.rough, len(whole))
        simplices = np.tile(whole.astype(float), (len(self.rough), 1, 1))
        for level in surfaces(self.expr):
            places = entities.places(owners, simplices).reshape(-1, 3).T
            values = at_points(level, places, self.instant).reshape(simplices.shape[:2])
            owners, simplices = _cut(owners, simplices, values)
        cubes = [simplices[:, layout] for layout in _layouts(entities.dimension)]
        slabs, places = self._slabs(owners, cubes, SLABS)
        best = _best(slabs.errors[places].sum(axis=1), -self._spread(slabs)[places].sum(axis=1))
        return self._bounded(owners, np.array(cubes)[best, np.arange(len(owners))])

    def _spread(self, pieces: Pieces) -> Array:
        """Return the volumes times the range at the corners, where the cuts have put any peak."""
        values = np.nan_to_num(self._values(*pieces[:2]), nan=UNBOUNDED).clip(-UNBOUNDED, UNBOUNDED)
        return np.asarray(self._volumes(pieces.corners) * np.ptp(values, axis=1))

    def _volumes(self, corners: Array) -> Array:
        return np.asarray(_gauss(self.entities.dimension, 2).weighted(corners).sum(axis=1))

    def _bounded(self, owners: Indices, corners: Array) -> Pieces:
        found = self.entities.enclose(self.expr, owners, corners, self.instant, self.aim.zoom)
        volumes = self._volumes(corners) * self.entities.sizes[owners]
        with np.errstate(all="ignore"):
            errors = np.where(found.unseen < UNBOUNDED, volumes * found.unseen, UNBOUNDED)
            least = np.nan_to_num(volumes * found.least, posinf=0)
            spans = volumes * found.span * (errors > 0)
        vanishes = found.greatest == 0  # bounds pass over values that are undefined
        if vanishes.any():
            centres = corners[vanishes].mean(axis=1, keepdims=True)
            vanishes[vanishes] = self._values(owners[vanishes], centres)[:, 0] == 0
        return Pieces(owners, corners, errors, least, spans, vanishes)

    def _slabs(
        self, owners: Indices, cubes: list[Array], shares: Sequence[float]
    ) -> tuple[Pieces, Indices]:
        """Slice each way to see these pieces. Return all slabs, and their (way, slab, piece)."""
        slabs = [slab for cube in cubes for slab in _sliced(cube, shares)]
        every = self._bounded(np.tile(owners, len(slabs)), np.concatenate(slabs))
        return every, np.arange(len(every.owners)).reshape(len(cubes), len(shares) - 1, len(owners))

    def _refined(self, pieces: Pieces) -> tuple[Pieces, Pieces]:
        """Return the pieces that Gauss's rule can take, and those that end at a singularity."""
        aim, most = self.aim, self.aim.most + self.comm.allreduce(len(pieces.owners))
        narrowest = poles = pieces.taken(np.zeros(0, dtype=int))
        while True:
            pieces = pieces.taken(~pieces.vanishes)
            whole, errors = self._elsewhere + self._sum(pieces.least), pieces.errors
            worst = greatest(self.comm, np.where(errors < UNBOUNDED, errors, 0))
            count, limit = self.comm.allreduce(len(errors)), aim.negligible * max(whole, worst)
            if count >= aim.many:
                is_enough = self._scatter(errors, worst) <= aim.scatter * whole
                limit = worst if is_enough else max(limit, URGENT * worst)
            is_due = errors > limit
            if count > most or not self.comm.allreduce(int(is_due.sum())):
                return _joined(pieces, narrowest), poles
            halves, too_narrow, at_poles = self._split(pieces.taken(is_due))
            pieces = _joined(pieces.taken(~is_due), halves)
            narrowest, poles = _joined(narrowest, too_narrow), _joined(poles, at_poles)

    def _split(self, due: Pieces) -> tuple[Pieces, Pieces, Pieces]:
        """Return the halves of pieces, then those that are too narrow, and those at a singularity.

        The last are turned so that their first axis points to it.
        """
        entities, each = self.entities, np.arange(len(due.owners))
        axes, places = range(entities.dimension), entities.places(due.owners, due.corners)
        edges = _gauss(len(axes), 1).slopes[:, 0] @ (places - places[:, :1])
        lengths = np.linalg.norm(edges, axis=2).T
        cubes = [_turned(due.corners, axis) for axis in axes]
        halves, rows = self._slabs(due.owners, cubes, HALVES)
        errors, spans = (each[rows].sum(axis=1) for each in (halves.errors, halves.spans))
        narrows_most = spans <= EQUAL * spans.min(axis=0)
        best = _best(errors, np.where(narrows_most, lengths, 0.0))  # of those, the longest axis
        widths = lengths[best, each] / entities.extents[due.owners]
        is_pole = widths < NARROWEST_AT_A_POLE
        if is_pole.any():
            near = due.taken(is_pole)
            wider = 2 * near.corners - near.corners.mean(axis=1, keepdims=True)
            # A sum of steps seems to vanish at its jumps, and its inverse to have a pole.
            level = self.expr.xreplace(dict.fromkeys(self.expr.atoms(step), number(0.5)))
            found = entities.enclose(level, near.owners, wider, self.instant, 1.0)
            is_pole[is_pole] = found.greatest == np.inf
        goes_on = ~is_pole & (widths > NARROWEST)
        halves = halves.taken(rows[best, :, each][goes_on].ravel())
        turned = due._replace(corners=np.array(cubes)[best, each])
        bounded = due._replace(errors=due.errors * (due.errors < UNBOUNDED))
        return halves, bounded.taken(~(goes_on | is_pole)), turned.taken(is_pole)

    def _integrals(
        self, owners: Indices, corners: Array, tests: Callable[[Array], Array], rule: "_Rule"
    ) -> Array:
        """Return (piece, test), by Gauss's rule in each piece."""
        rows = [tests(np.zeros((0, corners.shape[2])))]
        for some in chunked(len(owners), 1 + POINTS_AT_ONCE // len(rule.weights)):
            points = corners[some, :1] + rule.shapes @ (corners[some] - corners[some, :1])
            weighted = self._values(owners[some], points) * rule.weighted(corners[some])
            table = tests(points.reshape(-1, points.shape[2])).reshape(*weighted.shape, -1)
            with np.errstate(all="ignore"):
                rows.append((weighted[:, None] @ table)[:, 0])
        return np.concatenate(rows)

    def _at_poles(
        self, pieces: Pieces, tests: Callable[[Array], Array], rule: "_Rule"
    ) -> tuple[Array, Array]:
        """Return the integrals of pieces that end at a singularity, and their errors.

        By a power law, each halving towards it lowers any rule's sum by the same ratio. So the
        integral is a geometric series, whose first term is the half that is clear of it.
        """
        corners, sums, first = pieces.corners, [], self._integrals(*pieces[:2], tests, rule)
        with np.errstate(all="ignore"):
            for _ in range(2):
                halves = _sliced(corners, HALVES)
                a, b = (self._integrals(pieces.owners, half, tests, rule) for half in halves)
                is_first = np.abs(a[:, :1]) > np.abs(b[:, :1])
                corners = np.where(is_first[..., None], *halves)
                sums.append((np.where(is_first, a, b), np.where(is_first, b, a)))
            (near, far), (nearer, _) = sums
            ratio, next_ratio = near[:, 0] / first[:, 0], nearer[:, 0] / near[:, 0]
            series = np.where(ratio < 1 - ALIKE, 1 / (1 - ratio), np.nan)[:, None] * far
            is_power = np.abs(ratio - next_ratio) < ALIKE
            sizes = np.abs(first[:, 0]) * self.entities.sizes[pieces.owners]
        errors = np.where(is_power, 0.0, UNKNOWN_TAIL * sizes)
        return np.where(is_power[:, None], series, first), errors


def _best(errors: Array, merits: Array) -> Indices:
    """Return for each piece the way that leaves the least error. Of equals, go by merit."""
    is_good = errors <= EQUAL * errors.min(axis=0)
    return np.asarray(np.where(is_good, merits, -np.inf).argmax(axis=0))


def _cut(owners: Indices, simplices: Array, values: Array) -> tuple[Indices, Array]:
    """Cut simplices where a level is 0, as if it were linear between these values at vertices."""
    with np.errstate(all="ignore"):
        is_clear = np.abs(values) > ON_THE_SURFACE * np.ptp(values, axis=1, keepdims=True)
    values = np.where(is_clear, values, 0.0)
    while len(crossed := np.flatnonzero((values.min(axis=1) < 0) & (values.max(axis=1) > 0))):
        ends = values[crossed].argmin(axis=1), values[crossed].argmax(axis=1)
        below, above = (values[crossed, end] for end in ends)
        start, stop = (simplices[crossed, end] for end in ends)
        root = start + (below / (below - above))[:, None] * (stop - start)
        copies = len(owners) + np.arange(len(crossed))
        owners, simplices, values = (
            np.concatenate([rows, rows[crossed]]) for rows in (owners, simplices, values)
        )
        for half, end in zip((crossed, copies), ends, strict=True):
            simplices[half, end], values[half, end] = root, 0.0
    return owners, simplices


@cache
def _layouts(dimension: int) -> list[list[int]]:
    """Return each way to see a simplex as a cube, whose first axis joins two opposite parts."""

    def collapsed(vertices: list[int]) -> list[int]:
        apex, *rest = vertices
        return [apex] * 2 ** (len(rest) - 1) + collapsed(rest) if rest else [apex]

    every = range(dimension + 1)
    layouts = [collapsed([apex, *(v for v in every if v != apex)]) for apex in every]
    if dimension == 3:
        for c, d in combinations((1, 2, 3), 2):
            b = 6 - c - d  # the one that is left
            layouts.append([0, 0, b, b, c, d, c, d])
    return layouts[:1] if dimension == 1 else layouts


def _turned(corners: Array, axis: int) -> Array:
    """Return the same cubes, with this axis as their first."""
    dimension = corners.shape[1].bit_length() - 1
    order = np.moveaxis(np.arange(2**dimension).reshape((2,) * dimension), axis, 0)
    return corners[:, order.ravel()]


def _sliced(corners: Array, shares: Sequence[float]) -> list[Array]:
    """Return the slabs between these shares of the first axis."""
    near, far = np.split(corners, 2, axis=1)
    faces = [(1 - share) * near + share * far for share in shares]
    return [np.concatenate(pair, axis=1) for pair in pairwise(faces)]


def _determinants(*rows: Array) -> Array:
    """Return the determinants of many small matrices. LAPACK takes ten times as long."""
    if len(rows) == 1:
        return rows[0][..., 0]
    if len(rows) == 2:
        return rows[0][..., 0] * rows[1][..., 1] - rows[0][..., 1] * rows[1][..., 0]
    return np.asarray(np.vecdot(rows[0], np.cross(rows[1], rows[2])))


class _Rule(NamedTuple):
    """A rule on the cube has the multilinear shape functions at its points, as (point, corner)."""

    weights: Array
    shapes: Array
    slopes: Array  # the same for each axis

    def weighted(self, corners: Array) -> Array:
        """Return the weights in each of these pieces, as (piece, point)."""
        relative = corners - corners[:, :1]
        return np.abs(_determinants(*(slopes @ relative for slopes in self.slopes))) * self.weights


@cache
def _gauss(dimension: int, count: int) -> _Rule:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    shapes, slopes = np.column_stack([1 - nodes, 1 + nodes]) / 2, np.tile([-1.0, 1.0], (count, 1))
    axes, tensor = range(dimension), partial(reduce, np.kron)
    along = [tensor([slopes if axis == other else shapes for other in axes]) for axis in axes]
    return _Rule(tensor([weights / 2] * dimension), tensor([shapes] * dimension), np.array(along))
