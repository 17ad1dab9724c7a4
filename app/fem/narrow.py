"""Data that are narrower than a cell, or jump or are infinite in one, in compiled forms.

In such a cell the formula gives way to its L² projection on polynomials of the degree of all else
in the integrand. The form's own rule then gives the integral that adaptive quadrature would.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product

import basix
import basix.ufl
import numpy as np
import sympy
from dolfinx import fem

from app.base.arrays import Array
from app.base.instant import START, Instant
from app.fem.entities import Entities
from app.fem.subdivision import Aim, Doubt, Subdivision
from app.formulas.bounds import LOW_DEGREE, can_be_bounded, enclose, enclose_in_box, is_linear
from app.formulas.events import sample_times
from app.formulas.symbols import Expr, T, X, discrete, step, varies_in_space
from app.runtime.parallel import greatest
from meshes.domain import Domain, bounding_box

THOROUGH = Aim(2.0, 1e-10, many=4096, scatter=1e-3, most=300_000)  # which take some seconds
QUICK = Aim(0.25, 1e-5, many=512, scatter=1e-2, most=20_000)  # for what is integrated in every step
GOOD_RULE = 8  # the degree of a rule for which `enclose` needs no zoom
DENSE_RULE = 30  # on few cells, this is far quicker than adaptive quadrature in every step
TILES = {1: 256, 2: 24, 3: 8}  # along each axis of the mesh's box, by dimension
OVERLAP = 0.01  # of a tile, so that a jump on its edge lies inside the next
TIMES = 100  # at which a formula that moves is looked at
NOTICEABLE = 1e-5  # of the peak of such a formula
POWER_OF_RADIUS = {None: 0, "cylindrical": 1, "spherical": 2}


class NarrowData:
    """This finds out what the rules on one mesh miss. A smooth formula takes no pass over it."""

    def __init__(self, domain: Domain, symmetry: str | None) -> None:
        self.domain, self.weight = domain, X ** POWER_OF_RADIUS[symmetry]
        self.end = 1.0  # of the times at which formulas are used
        self.doubts: dict[Expr, Doubt] = {}  # of the formulas that the latest model has used
        self._screened: dict[tuple[Expr, float, float], list[Instant]] = {}

    @cached_property
    def _tiles(self) -> tuple[Array, float]:
        """Return the corners of boxes that cover the mesh, and a cell's greatest width in boxes."""
        mesh, lattice = self.domain.mesh, self.domain.lattice
        low, high = bounding_box(mesh)
        counts = np.where(high > low, TILES[mesh.geometry.dim], 1)
        starts = np.array(list(product(*map(range, counts))))
        ends = ((-OVERLAP, 1 + OVERLAP) if count > 1 else (0,) for count in counts)
        offsets = np.array(list(product(*ends)))
        corners = (low + (high - low) / counts * (starts[:, None] + offsets)).clip(low, high)
        if lattice:
            return corners.T, counts.max() / min(lattice)
        cells = np.arange(len(self.domain.serial), dtype=np.int32)
        widest = greatest(mesh.comm, mesh.h(mesh.topology.dim, cells))
        return corners.T, widest / ((high - low) / counts)[high > low].min()

    def with_doubts[V](self, make: Callable[[], V]) -> tuple[V, dict[Expr, Doubt]]:
        """Return what is made, and the doubts that come with it."""
        others, self.doubts = self.doubts, {}
        made, own = make(), self.doubts
        self.doubts = others
        return made, own

    def suspect_at(self, expr: Expr, rule: int) -> list[Instant]:
        """Return instants at which a rule may miss some of the formula, in a cell of any size."""
        if _is_low_polynomial(expr):
            return []
        if (key := (expr, zoom := _zoom(expr, rule), self.end)) not in self._screened:
            moves, (corners, width) = expr.has(T), self._tiles
            times = self._telling_times(expr) if moves else np.zeros(1)
            found = enclose(expr, corners[..., None], Instant.plain(times), zoom * width)
            peaks = np.nan_to_num(found.greatest, posinf=0).max(axis=0)
            least = (NOTICEABLE if moves else THOROUGH.negligible) * peaks
            suspect = times[found.unseen.max(axis=0) > least].tolist()
            self._screened[key] = [Instant.plain(time) if moves else START for time in suspect]
        return self._screened[key]

    def _telling_times(self, expr: Expr) -> Array:
        """Return the time in each stretch at which samples of the mesh's box may miss the most."""
        times, (corners, _) = sample_times([expr], self.end)[1:], self._tiles
        box = np.array([corners.min(axis=(1, 2)), corners.max(axis=(1, 2))])
        unseen = enclose_in_box(expr, box, times).unseen
        stretches = np.array_split(np.arange(len(times)), TIMES)
        return np.asarray(times[[0, *(each[unseen[each].argmax()] for each in stretches), -1]])

    def may_miss(self, expr: Expr, rule: int) -> bool:
        """Return whether a rule may miss some of any factor that can be bounded."""
        return any(self.suspect_at(factor, rule) for factor in factors_in_space(expr))

    def subdivision(
        self, expr: Expr, on: Entities, instant: Instant, rule: int, aim: Aim = THOROUGH
    ) -> Subdivision:
        """Return the subdivision for the formula's integral over the body of revolution."""
        aim = QUICK if expr.has(T) else aim
        return Subdivision(self.weight * expr, on, instant, aim, _zoom(expr, rule))

    def misses(self, expr: Expr, on: Entities, rule: int) -> bool:
        """Return whether a rule is to be distrusted on some of these entities, at some time."""
        return any(self.subdivision(expr, on, now, rule) for now in self.suspect_at(expr, rule))


def _is_low_polynomial(expr: Expr) -> bool:
    powers = (power.exp for power in expr.atoms(sympy.Pow) if varies_in_space(power))
    is_low = all(power.is_Integer and 0 < power <= LOW_DEGREE for power in powers)
    return is_low and not any(map(varies_in_space, expr.atoms(sympy.Function)))


def _zoom(expr: Expr, rule: int) -> float:
    if expr.has(T):
        return GOOD_RULE / rule if rule == DENSE_RULE else 1.0
    return max(1.0, min(GOOD_RULE / rule, 2.0))


def with_factors(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Change the greatest parts that can be bounded, and in which the formula is linear."""
    if can_be_bounded(expr):
        return change(expr)
    if not (expr.is_Add or expr.is_Mul):
        return expr
    bounded = [part for part in expr.args if can_be_bounded(part)]
    others = [part for part in expr.args if part not in bounded]
    if expr.is_Mul and not is_linear(sympy.Mul(*bounded)):
        return change(sympy.Mul(*bounded)) * sympy.Mul(*others)
    return expr.func(change(expr.func(*bounded)), *(with_factors(p, change) for p in others))


def factors_in_space(expr: Expr) -> list[Expr]:
    """Return the parts that `with_factors` would change."""
    found: list[Expr] = []
    with_factors(expr, lambda factor: found.append(factor) or factor)  # type: ignore[func-returns-value]
    return found


class Projection:
    """A projection's `formula` stands for a narrow one, at the instant that it was last set to."""

    def __init__(self, data: NarrowData, expr: Expr, on: Entities, rule: int, degree: int) -> None:
        self._data, self.expr, self._on, self._rule, self._degree = data, expr, on, rule, degree
        mesh, variant = on.domain.mesh, basix.LagrangeVariant.legendre
        element = basix.ufl.element("DG", mesh.basix_cell(), degree, variant)
        self._basis = element.basix_element
        self._field = fem.Function(fem.functionspace(mesh, element))
        self._kept = fem.Function(fem.functionspace(mesh, ("DG", 0)))  # 1 where the formula stays
        kept, field = (discrete(function, 0) for function in (self._kept, self._field))
        self.formula = step(kept) * expr + field / data.weight
        points, weights = basix.make_quadrature(basix.CellType[on.kind], 2 * degree)
        table = self._tests(points)
        # On a facet many polynomials are alike, and any with the right trace will do.
        self._inverse = np.linalg.pinv(table.T * weights @ table, rtol=1e-10, hermitian=True)
        self._instant: Instant | None = None
        self._doubt: Doubt | None = None

    def _tests(self, points: Array) -> Array:
        return np.asarray(self._basis.tabulate(0, self._on.in_cell(points))[0, :, :, 0])

    def yields_to(self, rule: int) -> bool:
        """Return whether the formula moves, and a rule of this degree would never miss it."""
        return self.expr.has(T) and not self._data.misses(self.expr, self._on, rule)

    def set(self, instant: Instant) -> None:
        """Project the formula at this instant. Where that fails, the form samples it as usual."""
        if not self._instant or (self._instant != instant and self.expr.has(T)):
            self._project(instant)
        if self._doubt:
            self._data.doubts[self.expr] = self._doubt

    def _project(self, instant: Instant) -> None:
        self._instant, self._kept.x.array[:], self._field.x.array[:] = instant, 1.0, 0.0
        if not (found := self._data.subdivision(self.expr, self._on, instant, self._rule)):
            return
        moments = found.moments(self._tests, self._degree)
        is_usable = np.isfinite(moments).all(axis=1)
        cells = self._on.cells[found.rough[is_usable]]
        kept, field = self._kept, self._field
        kept.x.array[kept.function_space.dofmap.list[cells]] = 0.0
        field.x.array[field.function_space.dofmap.list[cells]] = moments[is_usable] @ self._inverse
        self._doubt = found.doubt
