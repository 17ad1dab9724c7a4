"""Integrals over the body of formulas in x, t, u and its gradient."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import basix
import numpy as np

from app.base.arrays import Array
from app.base.errors import shorten
from app.base.instant import Instant
from app.fem.entities import Entities
from app.fem.model import Model
from app.fem.narrow import POWER_OF_RADIUS, factors_in_space
from app.fem.unknowns import Unknowns
from app.formulas.evaluate import evaluator
from app.formulas.symbols import GRADIENT, SPACE, Expr, U, step
from app.outputs.reports.switches import level_sets, simplex_means, with_windows_as_differences
from app.problem.coefficients import ONE
from app.runtime.parallel import together, total
from meshes import reference
from meshes.reference import Indices

# A cell that a level set cuts is divided into 2^degree times so many parts along each edge. The
# error then falls with the degree, so that an estimate from two degrees sees it.
PARTS = {1: 16, 2: 2, 3: 1}
NEARLY_CUT = 0.25  # of its range at a cell's points: a formula may go so far beyond them
AT_ONCE = 100_000  # simplices, whose arrays then stay in the cache


class Rule:
    """A rule has the elements of u and of the cells' map at some points of the reference cell."""

    def __init__(self, nodes: Unknowns, points: Array, symmetry: str | None) -> None:
        self.nodes, self.power_of_radius = nodes, POWER_OF_RADIUS[symmetry]
        self.of_u = nodes.space.element.basix_element.tabulate(1, points)[..., 0]
        self.of_map = nodes.domain.geometry_element.tabulate(1, points)[..., 0]


class Points:
    """These are a rule's points in some cells. Their arrays are shaped as (cell, point)."""

    def __init__(self, rule: Rule, cells: Indices) -> None:
        geometry = rule.nodes.mesh.geometry
        self._rule, self.cells, self._dofs = rule, cells, rule.nodes.of_cells[cells]
        self._geometry = geometry.x[geometry.dofmaps[0][cells]]

    @cached_property
    def _x(self) -> Array:
        return np.asarray(np.moveaxis(self._geometry, 2, 0) @ self._rule.of_map[0].T)

    def _tangents(self) -> Array:
        """Return ∂x/∂ξ as (cell, point, ξ, x). A straight simplex needs only one point."""
        slopes = self._rule.of_map[1:]
        is_affine = slopes.shape[2] == len(slopes) + 1
        shape = (self._geometry - self._geometry[:, :1])[:, None]
        return np.asarray(slopes[:, : 1 if is_affine else None].swapaxes(0, 1) @ shape)

    @cached_property
    def volumes(self) -> Array:
        """A unit of the reference cell stands for so much of the whole body."""
        tangents, power = self._tangents(), self._rule.power_of_radius
        volumes = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.mT)))
        return np.asarray(volumes * (2 * power * np.pi * self._x[0] ** power if power else 1))

    @cached_property
    def _to_gradient(self) -> Array:
        tangents = self._tangents()
        return np.linalg.solve(tangents @ tangents.mT, tangents).transpose(3, 2, 0, 1).copy()

    def variables(self, expr: Expr, u: Array) -> dict[str, Any]:
        """Return the variables of a formula, but for t. `u` has its values at the nodes."""
        nodal, table, wanted = u[self._dofs], self._rule.of_u, expr.free_symbols
        found = {"u": nodal @ table[0].T}
        found |= {x.name: self._x[axis] for axis, x in enumerate(SPACE) if x in wanted}
        if axes := [axis for axis, symbol in enumerate(GRADIENT) if symbol in wanted]:
            slopes = (nodal - nodal[:, :1]) @ table[1:].mT
            found |= {GRADIENT[a].name: (self._to_gradient[a] * slopes).sum(axis=0) for a in axes}
        return found


def _small_simplices(kind: str, parts: int) -> tuple[Array, Indices]:
    """Return points of the reference cell, and simplices of equal size as (corner, simplex)."""
    pieces = reference.children(kind, parts)
    dimension = pieces.shape[2]
    if kind not in reference.SIMPLICES:
        pieces = pieces[:, :1, None] + reference.kuhn(dimension)
    points, corners = np.unique(pieces.reshape(-1, dimension), axis=0, return_inverse=True)
    return points / parts, corners.reshape(-1, dimension + 1).T


class Quadrature:
    """Gauss's rule serves most cells. Those in which a formula jumps or bends are divided."""

    def __init__(self, nodes: Unknowns, degree: int, symmetry: str | None) -> None:
        kind, dimension = nodes.domain.kind, nodes.mesh.topology.dim
        points, self._weights = basix.make_quadrature(basix.CellType[kind], degree)
        lattice, self._corners = _small_simplices(kind, PARTS[dimension] * 2**nodes.degree)
        looked_at = reference.lattice(kind, nodes.degree + 1) / (nodes.degree + 1)
        self._gauss, self._coarse, self._fine = (
            Rule(nodes, np.asarray(each), symmetry) for each in (points, looked_at, lattice)
        )
        self._domain, self._points = nodes.domain, dict[frozenset[int], list[Points]]()

    def integral(self, expr: Expr, regions: frozenset[int], u: Array, instant: Instant) -> float:
        """Return this rank's part of the integral over these regions."""
        if regions not in self._points:
            cells = self._domain.cells(regions)
            self._points[regions] = [Points(self._gauss, cells), Points(self._coarse, cells)]
        gauss, coarse = self._points[regions]
        variables = gauss.variables(expr, u)
        values = evaluator(expr)(variables | {"t": instant}) * gauss.volumes
        by_cell = np.broadcast_to(values, variables["u"].shape) @ self._weights
        is_cut = np.zeros(len(by_cell), dtype=bool)
        for level in level_sets(expr):
            if np.ndim(levels := evaluator(level)(coarse.variables(level, u) | {"t": instant})):
                low, high = levels.min(axis=1), levels.max(axis=1)
                is_cut |= np.maximum(low, -high) < NEARLY_CUT * (high - low)
        cut, at_once = gauss.cells[is_cut], 1 + AT_ONCE // self._corners.shape[1]
        parts = (cut[first : first + at_once] for first in range(0, len(cut), at_once))
        divided = sum(self._divided(expr, Points(self._fine, part), u, instant) for part in parts)
        return float(by_cell[~is_cut].sum() + divided)

    def _divided(self, expr: Expr, points: Points, u: Array, instant: Instant) -> float:
        variables = points.variables(expr, u)
        corners = {name: own[:, self._corners].swapaxes(0, 1) for name, own in variables.items()}
        centres = {name: own.mean(axis=0) for name, own in corners.items()}
        means = simplex_means(expr, corners | {"t": instant}, centres | {"t": instant})
        volumes = np.broadcast_to(points.volumes, variables["u"].shape)[:, self._corners]
        return float((means * volumes.mean(axis=1)).mean(axis=1).sum() * np.sum(self._weights))


class Integrals:
    """These are the case's output.integrals, each with a formula for some regions."""

    def __init__(self, model: Model) -> None:
        self._model, assembler, nodes = model, model.assembler, model.field.nodes
        make = partial(Quadrature, nodes, assembler.quick_rule, assembler.symmetry)
        self._quadrature = assembler.once("the quadrature of integrals", make)
        self._parts: dict[str, dict[Expr, frozenset[int]]] = {}
        for name, formulas in model.regions.integrands.items():
            parts = self._parts[name] = {}
            for mark, formula in formulas.items():
                expr = with_windows_as_differences(formula.expr)
                parts[expr] = parts.get(expr, frozenset()) | {mark}

    def __call__(self, u: Array, instant: Instant) -> Array:
        """Return each integral, for u at the nodes of this rank's cells. All ranks must ask."""
        comm, integral = self._model.assembler.comm, self._quadrature.integral
        with together(comm), np.errstate(all="ignore"):
            own = [
                sum(integral(expr, marks, u, instant) for expr, marks in parts.items() if expr != 0)
                for parts in self._parts.values()
            ]
        return total(comm, np.array(own, dtype=float))

    def doubts(self) -> Iterator[str]:
        """Yield a warning for each formula that has more to it than the rule's points show."""
        assembler, cells = self._model.assembler, Entities(self._model.regions.domain, None)
        for name, parts in self._parts.items():
            of_u = (expr.xreplace(dict.fromkeys(GRADIENT, U)) for expr in parts)
            smooth = (expr.xreplace(dict.fromkeys(expr.atoms(step), ONE)) for expr in of_u)
            factors = (factor for expr in smooth for factor in factors_in_space(expr))
            if any(assembler.narrow.misses(f, cells, assembler.quick_rule) for f in factors):
                yield (
                    f"output.integrals.{shorten(name)}: its formula is narrower than a cell, so "
                    "the integral may be off by more than its estimate. Refine the mesh there."
                )
