"""A caller's fields at the nodes of one Lagrange space, which ParaView can draw."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import fem

from app.base.arrays import Array
from app.fem.unknowns import Unknowns
from app.variational.layout import Field
from app.variational.model import FormModel
from meshes import reference

GREATEST_DEGREE = 4  # beyond it, a picture gains nothing from more nodes


class NodalFields:
    """The space has the fields' greatest degree, and jumps between cells if any of them does.

    A field with a component for each axis is a vector. Any other is shown component by component.
    """

    def __init__(self, model: FormModel) -> None:
        self._space, domain = model.space, model.domain
        fields = [field for field in model.fields if can_be_drawn(field)]
        elements = [field.function.function_space.ufl_element() for field in fields]
        degree = int(
            np.clip(max(each.embedded_superdegree for each in elements), 1, GREATEST_DEGREE)
        )
        jumps = any(
            each.discontinuous or each.basix_sobolev_space != basix.SobolevSpace.H1
            for each in elements
        )
        self.nodes = Unknowns(domain, degree, discontinuous=jumps)
        self._pairs: list[tuple[fem.Function, fem.Function]] = []
        self.shapes: dict[str, tuple[int, ...]] = {}
        for field in fields:
            shape = field.function.ufl_shape
            element = reference.lagrange(domain.kind, degree, shape or None, jumps)
            target = fem.Function(fem.functionspace(domain.mesh, element))
            self._pairs.append((field.function, target))
            if not shape or self._is_a_vector(target):
                self.shapes[field.name] = (3,) if shape else ()
            else:
                self.shapes |= {f"{field.name}_{place}": () for place in range(np.prod(shape))}

    def _is_a_vector(self, function: fem.Function) -> bool:
        return bool(function.ufl_shape == (self._space.mesh.geometry.dim,))

    def values(self, u: Array) -> list[Array]:
        """Return each one's values at this rank's nodes, in the order of `shapes`."""
        self._space.set(u)
        return [each for pair in self._pairs for each in self._at_the_nodes(*pair)]

    def _at_the_nodes(self, field: fem.Function, target: fem.Function) -> Iterator[Array]:
        target.interpolate(field)
        width = target.function_space.dofmap.index_map_bs
        columns = target.x.array.reshape(-1, width)[: self.nodes.size]
        if self._is_a_vector(target):
            yield np.pad(columns, ((0, 0), (0, 3 - width)))
        else:
            yield from columns.T


def can_be_drawn(field: Field) -> bool:
    """Tell whether a field has values everywhere, and not only at the points of a quadrature."""
    element = field.components[0].function_space.ufl_element()
    return not (element.is_quadrature or element.is_real)
