"""A caller's DOLFINx function as initial data."""

from functools import cached_property
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError
from app.formulas.symbols import SPACE, Expr, Opaque, opaque

NEAR = 0.1  # in cell sizes. Another mesh of one curved body reaches out of this one by so much


class AtNodes(Opaque):
    """Initial data that are not projected: each node takes their value."""


class CopiedFunction:
    """A copy on every rank of a whole DOLFINx function, as it was when the case was made.

    So it serves on any mesh of the same body, and in the runs that one rank does alone.
    """

    def __init__(self, function: Any) -> None:
        from meshes.sampling import cells_of, nodal_values

        if function.ufl_shape:
            raise InputError("this DOLFINx function has several components, and u has one.")
        if function.ufl_element().is_quadrature:
            raise InputError("this DOLFINx function has values only at the points of its rule.")
        mesh = function.function_space.mesh
        self._cells, self._values = (
            own._replace(values=np.concatenate(mesh.comm.allgather(own.values)))
            for own in (cells_of(mesh), nodal_values(function))
        )
        self.expr: Expr = opaque(self, kind=AtNodes, name=f"function{id(self)}")(*SPACE)

    @cached_property
    def _sampler(self) -> Any:
        from meshes.sampling import Sampler

        return Sampler(self._cells, NEAR)

    def __call__(self, x: Array, y: Array, z: Array) -> Array:
        """Return the values at these points, or refuse one outside the function's mesh."""
        points = np.stack(np.broadcast_arrays(x, y, z), axis=-1).astype(float)
        listed = points.reshape(-1, 3)
        values, gaps = self._sampler(self._values, listed)
        if np.isinf(gaps).any():
            place = ", ".join(f"{coordinate:.6g}" for coordinate in listed[gaps.argmax()])
            raise InputError(
                f"the DOLFINx function of the initial data is needed at ({place}), which is "
                "outside its own mesh."
            )
        return np.asarray(values.reshape(points.shape[:-1]))


def copied(given: Any) -> Any:
    """Return a key's value with a copy for each DOLFINx function. All ranks must call this."""
    if isinstance(given, dict):
        return {region: _copied(part) for region, part in given.items()}
    return _copied(given)


def _copied(given: Any) -> Any:
    return CopiedFunction(given) if hasattr(given, "function_space") else given
