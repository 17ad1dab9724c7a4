"""Fields of a mesh file, as functions of the point."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.formulas.symbols import SPACE, Expr, opaque
from meshes.errors import MeshError

# A formula in time asks for the same points at every step, and a vector for each component.
MOST_REMEMBERED = 2**28  # bytes


def read_field(given: Mapping[str, Any], scale: float) -> tuple[Expr, ...]:
    """One expression in x, y and z for each component."""
    if set(given) != {"file", "field"} or not all(isinstance(v, str) for v in given.values()):
        raise InputError('a field is given as { file = "name.vtu", field = "name" }.')
    values = _Values(Path(given["file"]), given["field"], scale)
    components = range(values.field.components)
    return tuple(opaque(partial(values.component, k))(*SPACE) for k in components)


class _Values:
    """A field, which remembers its values at the latest sets of points."""

    def __init__(self, path: Path, name: str, scale: float) -> None:
        from meshes.fields import Field  # slow to import, and seldom needed

        self.path = path
        self.remembered: dict[bytes, Array] = {}
        with self._blaming():
            self.field = Field(path, name, scale)

    def component(self, k: int, x: Array, y: Array, z: Array) -> Array:
        points = np.stack(np.broadcast_arrays(x, y, z), axis=-1).astype(float)
        return self._at(points.reshape(-1, 3))[:, k].reshape(points.shape[:-1]).copy()

    def _at(self, points: Array) -> Array:
        key = hashlib.blake2b(points.tobytes()).digest()
        if key not in self.remembered:
            while sum(values.nbytes for values in self.remembered.values()) > MOST_REMEMBERED:
                del self.remembered[next(iter(self.remembered))]
            with self._blaming():
                self.remembered[key] = self.field.at(points)
        return self.remembered[key]

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except MeshError as error:
            raise InputError(f"{shorten(self.path.name)}: {error}") from None
