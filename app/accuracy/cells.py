"""Fields cell by cell, so that those of two degrees, or with jumps, can be compared.

Integrals take each cell's Jacobian at its centre. That is exact on straight simplices, close enough
for an estimate on the others, and needs no form to be compiled.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np

from app.base.arrays import Array
from app.base.instant import Instant
from app.fem.model import Model
from app.fem.narrow import POWER_OF_RADIUS
from app.formulas.evaluate import evaluator, number
from app.formulas.symbols import Discrete, Expr
from app.problem.coefficients import Components
from app.problem.terms import Term
from app.runtime.parallel import dot, together
from forms.operators import MASS
from meshes import reference
from meshes.domain import Domain
from meshes.files.blocks import gather, rows_by_value

FAR_BEYOND = 1e150  # any coefficient: a ratio of this and its inverse is still finite


class CellValues(NamedTuple):
    """These are the values of u on this rank's cells, taken by rising serial number."""

    values: Array
    dofs: reference.Indices  # (cell, node)
    kind: str
    degree: int

    @property
    def nodal(self) -> Array:
        """This has the values as (cell, node)."""
        return self.values[self.dofs]


def difference(field: CellValues, other: CellValues) -> Array:
    """Return field − other at the nodes of the first, whose degree is no lower."""
    if other.degree == field.degree:
        return field.nodal - other.nodal
    level = other.nodal[:, :1]  # a large one would drown a small difference in round-off
    raised = (other.nodal - level) @ _raising(field.kind, other.degree, field.degree)
    return np.asarray(field.nodal - level - raised)


@cache
def _raising(kind: str, low: int, high: int) -> Array:
    """Return the matrix from values at the nodes of one degree to those at a higher one's."""
    points = reference.lagrange(kind, high).basix_element.points
    return np.asarray(reference.lagrange(kind, low).basix_element.tabulate(0, points)[0, :, :, 0].T)


@cache
def _reference_integrals(kind: str, degree: int) -> tuple[Array, Array]:
    """Return the reference cell's means of φᵢ φⱼ, and of ∂ₐφᵢ ∂ᵦφⱼ as (a, b, i, j)."""
    points, weights = basix.make_quadrature(basix.CellType[kind], 2 * degree)
    table = reference.lagrange(kind, degree).basix_element.tabulate(1, points)[..., 0]
    products = np.einsum("q,aqi,bqj->abij", weights / np.sum(weights), table, table, optimize=True)
    return products[0, 0], products[1:, 1:]


class Cells:
    """These are this rank's cells, by rising serial number; with a `stride`, a sample of them."""

    def __init__(self, domain: Domain, symmetry: str | None, stride: int = 1) -> None:
        mesh, self.kind = domain.mesh, domain.kind
        self.comm, self.order = mesh.comm, stride * np.argsort(domain.serial[::stride])
        self.serial, self.region_marks = domain.serial[self.order], domain.region_marks[self.order]
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][self.order]]
        centre = reference.lattice(self.kind, 1).mean(axis=0, keepdims=True)
        table = domain.geometry_element.tabulate(1, centre)[:, 0, :, 0]  # values, then slopes
        tangents = table[1:] @ nodes
        gram = tangents @ tangents.mT
        self.volumes = np.sqrt(np.abs(np.linalg.det(gram))) * basix.cell.volume(mesh.basix_cell())
        nudge = 1e-15 * gram * np.eye(gram.shape[1])  # so that even a sliver has an inverse
        self._metric = np.linalg.inv(gram + nudge)
        self.widths: Array = np.ptp(nodes, axis=1).max(axis=1)
        self.centres: Array = (table[:1] @ nodes)[:, 0]
        power = POWER_OF_RADIUS[symmetry]
        self._weight = (2 * power * np.pi or 1) * self.centres[:, 0] ** power  # 1, 2πr or 4πr²
        self.measure = dot(self.comm, self.volumes, self._weight)
        self._space, self._dofs = None, self.order  # those of the last field

    def field(self, function: Any) -> CellValues:
        """Return a copy of a DOLFINx function's values on these cells."""
        space = function.function_space
        if space is not self._space:
            self._space, self._dofs = space, space.dofmap.list[self.order]
        degree = space.ufl_element().degree
        return CellValues(function.x.array.copy(), self._dofs, self.kind, degree)

    def squares(self, nodal: Array, degree: int) -> Array:
        """Return ∫ e² over each cell, for e at the nodes of this degree."""
        mass, _ = _reference_integrals(self.kind, degree)
        return np.asarray(self.volumes * (nodal @ mass * nodal).sum(axis=1))

    def gradient_squares(self, nodal: Array, degree: int) -> Array:
        """Return ∫ |∇e|² over each cell."""
        _, stiffness = _reference_integrals(self.kind, degree)
        nodal = nodal - nodal[:, :1]
        parts = (
            self._metric[:, a, b] * (nodal @ stiffness[a, b] * nodal).sum(axis=1)
            for a, b in np.ndindex(stiffness.shape[:2])
        )
        return np.asarray(self.volumes * np.abs(sum(parts)))

    def norm(self, nodal: Array, degree: int) -> float:
        """Return the norm in L² over the whole body."""
        return math.sqrt(abs(dot(self.comm, self.squares(nodal, degree), self._weight)))

    def gathered(self, rows: Array) -> Array:
        """Return the rows of all ranks' cells, by serial number."""
        order = np.argsort(np.concatenate(self.comm.allgather(self.serial)))
        return np.concatenate(self.comm.allgather(rows))[order]


class Materials(NamedTuple):
    """Materials are the coefficients at the cells' centres, at one time."""

    diffusivity: Array  # M a; of a tensor, the mean of its eigenvalues
    storage: Array  # Σ ρ / t^α + q
    least_diffusivity: Array  # over the cell's values of u

    @property
    def reach(self) -> Array:
        """Diffusion reaches √(M a t^α / ρ), or less where a reaction holds a layer thinner."""
        return np.sqrt(self.diffusivity / self.storage)


def materials_at(model: Model, cells: Cells, time: float, kappa: float, u: Array) -> Materials:
    """Evaluate the materials. One that holds u, given by (cell, node), takes its greatest value."""

    def values(formulas: Mapping[int, Expr]) -> Array:
        found = np.zeros(u.shape)
        rows = rows_by_value(cells.region_marks)
        by_formula = gather((expr, rows[mark]) for mark, expr in formulas.items() if mark in rows)
        for expr, inside in by_formula.items():
            point = dict(zip("xyz", cells.centres[inside].T[..., None], strict=True))
            variables = {**point, "t": Instant.plain(time), "u": u[inside]}
            found[inside] = evaluator(expr)(variables)
        return np.nan_to_num(found).clip(0)

    diffusivity, storage = np.zeros((2, *u.shape))
    with together(cells.comm), np.errstate(all="ignore"):
        for term in model.terms:
            if term.by_kirchhoff:
                diffusivity += abs(kappa) * values(_mean_eigenvalues(term))
            elif term.operator == MASS and term.is_inside:
                storage += term.law.typical_rate(time) * values(_mean_eigenvalues(term))
    ends = diffusivity.max(axis=1), storage.max(axis=1), diffusivity.min(axis=1)
    return Materials(*(each.clip(1 / FAR_BEYOND) for each in ends))


def diagonal_of(entries: Components) -> Components:
    """Return the diagonal of a square tensor that is given row by row, or a scalar itself."""
    return entries[:: math.isqrt(len(entries)) + 1]


def _mean_eigenvalues(term: Term) -> dict[int, Expr]:
    """Return the mean of the diagonal of a term's coefficient, by region.

    A DOLFINx velocity has no values at points. Its dispersion is taken to resolve any front.
    """
    means = {}
    for place, entries in term.coefficient.items():
        diagonal = diagonal_of(entries)
        mean: Expr = sum(diagonal) / len(diagonal)
        means[place.region] = number(FAR_BEYOND) if mean.has(Discrete) else mean
    return means
