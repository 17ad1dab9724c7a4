"""A caller's fields at the nodes of one Lagrange space, which ParaView can draw."""

import math

import basix
import numpy as np
from dolfinx import fem

from app.base.arrays import Array
from app.fem.unknowns import Unknowns
from app.variational.layout import Field, fields_of
from app.variational.space import function_with
from meshes import reference
from meshes.domain import Domain

GREATEST_DEGREE = 4  # beyond it, a picture gains nothing from more nodes


class NodalFields:
    """The fields are interpolated into one space, of their greatest degree.

    It jumps between cells if any of them does. A field with a component for each axis is a vector.
    Any other is shown component by component.
    """

    def __init__(self, domain: Domain, like: fem.Function, names: list[str]) -> None:
        """The fields have these names, and lie in the space of the function `like`."""
        self._u = fem.Function(like.function_space)
        self._fields = [field for field in fields_of(self._u, names) if can_be_drawn(field)]
        elements = [field.function.function_space.ufl_element() for field in self._fields]
        highest = max((each.embedded_superdegree for each in elements), default=1)
        degree = int(np.clip(highest, 1, GREATEST_DEGREE))
        self._jumps = any(
            each.discontinuous or each.basix_sobolev_space != basix.SobolevSpace.H1
            for each in elements
        )
        self.nodes = Unknowns(domain, degree, discontinuous=self._jumps)
        self._targets: dict[tuple[int, ...], fem.Function] = {}  # by the shape of their values
        self.shapes: dict[str, tuple[int, ...]] = {}
        for field in self._fields:
            width = sum(math.prod(each.ufl_shape) for each in field.components)
            if self._is_a_vector(field):
                self.shapes[field.name] = (3,)
            elif width == 1:
                self.shapes[field.name] = ()
            else:
                self.shapes |= {f"{field.name}_{place}": () for place in range(width)}

    def _is_a_vector(self, field: Field) -> bool:
        return bool(field.function.ufl_shape == (self.nodes.mesh.geometry.dim,))

    def values(self, u: Array) -> list[Array]:
        """Return each one's values at this rank's nodes, in the order of `shapes`."""
        function_with(u, into=self._u)
        found: list[Array] = []
        for field in self._fields:
            columns = np.hstack(list(map(self._at_the_nodes, field.components)))
            if self._is_a_vector(field):
                found.append(np.pad(columns, ((0, 0), (0, 3 - columns.shape[1]))))
            else:
                found += list(columns.T)
        return found

    def _at_the_nodes(self, component: fem.Function) -> Array:
        """Return a component's values, in one column, or in several for Raviart-Thomas and such."""
        nodes, shape = self.nodes, component.ufl_shape
        if shape not in self._targets:
            element = reference.lagrange(
                nodes.domain.kind, nodes.degree, shape or None, self._jumps
            )
            self._targets[shape] = fem.Function(fem.functionspace(nodes.mesh, element))
        (target := self._targets[shape]).interpolate(component)
        return np.array(target.x.array.reshape(-1, math.prod(shape))[: nodes.size])


def can_be_drawn(field: Field) -> bool:
    """Tell whether a field has values everywhere, and not only at the points of a quadrature."""
    element = field.components[0].function_space.ufl_element()
    return not (element.is_quadrature or element.is_real)
