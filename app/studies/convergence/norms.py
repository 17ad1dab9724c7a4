"""Norms of the error in u: against the exact solution, or against a finer level.

The H¹ error is the L² norm of the gradient, taken cell by cell, so u may jump between regions.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.evaluate import at_instant, at_points
from app.formulas.separate import separate
from app.formulas.symbols import Expr
from app.run.discretisation import Discretisation
from app.run.run import Run
from app.runtime.parallel import greatest, together
from forms.operators import DIFFUSION, MASS, Components, Form
from forms.weak import Ufl
from meshes import reference
from meshes.shapes import ROUND

INWARD = 1e-10  # sample points move so far into their cell, so a jump is seen from its own side
PADDING = 1e-8  # of a cell's size, for points on its facets

type Norms = dict[str, float]


class SamplePoints:
    """The maximum norm is taken at these points of each cell.

    They are twice as dense as the nodes, since at the nodes alone the error can be of higher order.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self.domain, self.comm = discretisation.domain, discretisation.comm
        lattice = reference.lagrange(self.domain.kind, 2 * discretisation.degree).basix_element
        self.places = lattice.points + INWARD * (lattice.points.mean(axis=0) - lattice.points)

    def points(self) -> Array:
        """Return the coordinates of this rank's points, as three rows."""
        geometry = self.domain.mesh.geometry
        element = reference.lagrange(self.domain.kind, geometry.cmaps[0].degree).basix_element
        nodes = geometry.x[geometry.dofmaps[0][: len(self.domain.serial)]]
        return np.ascontiguousarray((self._basis(element) @ nodes).reshape(-1, 3).T)

    def of(self, function: Any) -> Array:
        """Return a DOLFINx function's values at the points."""
        space = function.function_space
        in_cells = function.x.array[space.dofmap.list[: len(self.domain.serial)]]
        return np.ravel(in_cells @ self._basis(space.element.basix_element).T)

    def norm(self, values: Array) -> float:
        """Return the greatest size of these values on any rank."""
        return greatest(self.comm, np.abs(values))

    def _basis(self, element: Any) -> Array:
        return np.asarray(element.tabulate(0, self.places)[0, :, :, 0])


def exact_maximum(run: Run, exact: Expr) -> Callable[[Array, Instant], float]:
    """Return ‖u − u_h‖∞ as a function of the unknown. The factors in space are evaluated once."""
    samples = SamplePoints(run.discretisation)
    points, (modes, rest) = samples.points(), separate(exact)
    with together(run.comm):
        shapes = [(at_instant(g), at_points(phi, points, Instant.plain(0.0))) for g, phi in modes]

    def error(unknown: Array, instant: Instant) -> float:
        computed = samples.of(run.function(unknown))
        with together(run.comm), np.errstate(all="ignore"):
            truth = at_points(rest, points, instant) + sum(g(instant) * phi for g, phi in shapes)
        return samples.norm(truth - computed)

    return error


class Difference:
    """A difference gives the norms of u on a coarse mesh less u on a finer one."""

    def __init__(self, coarse: Run, fine: Run) -> None:
        self.coarse, self.fine = coarse, fine
        nodes, assembler = fine.discretisation.nodes, fine.discretisation.assembler
        space = _broken(fine.discretisation) if nodes.cut else nodes.space
        self.error, self.sharp = fem.Function(space), fem.Function(space)
        self.cells = np.arange(len(nodes.domain.serial), dtype=np.int32)
        nested = coarse.case.mesh.file or coarse.case.mesh.shape not in ROUND
        padding = cell_size(fine) * (PADDING if nested else 1)
        source = coarse.discretisation.nodes.space
        self.links = fem.create_interpolation_data(space, source, self.cells, padding=padding)

        def square(form: Form, c: Components, dx: Ufl) -> Ufl:
            return form(c, self.error, self.error, dx)

        self.squares = {
            name: assembler.integral(
                partial(square, form), assembler.everywhere, rule=assembler.rule
            )
            for name, form in (("l2", MASS), ("h1", DIFFUSION))
        }
        self.samples = SamplePoints(fine.discretisation)

    def __call__(self, rough: Array, sharp: Array) -> Norms:
        """Return the norms, from the unknown on the coarse mesh and that on the fine one."""
        self.error.interpolate_nonmatching(self.coarse.function(rough), self.cells, self.links)
        self.sharp.interpolate(self.fine.function(sharp))
        self.error.x.array[:] -= self.sharp.x.array
        self.error.x.scatter_forward()
        norms = {name: math.sqrt(abs(square.scalar())) for name, square in self.squares.items()}
        return norms | {"max": self.samples.norm(self.samples.of(self.error))}


def _broken(discretisation: Discretisation) -> Any:
    """Return a space whose nodes lie inside the cells, so none stands where u has two values."""
    domain, variant = discretisation.domain, basix.LagrangeVariant.gl_centroid
    variant = variant if domain.kind in reference.SIMPLICES else basix.LagrangeVariant.gl_warped
    element = basix.ufl.element("DG", domain.kind, discretisation.degree, lagrange_variant=variant)
    return fem.functionspace(domain.mesh, element)


def cell_size(run: Run) -> float:
    """Return the mean of the cells' greatest extents along an axis: 1/n in a unit box of n^d."""
    domain = run.discretisation.domain
    geometry = domain.mesh.geometry
    extents = np.ptp(geometry.x[geometry.dofmaps[0][: len(domain.serial)]], axis=1).max(axis=1)
    return float(run.comm.allreduce(extents.sum()) / domain.cell_count)
