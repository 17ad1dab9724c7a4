"""Functions that stand in formulas: a caller's own, and the fields of a mesh file."""

import hashlib
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.formulas.symbols import SPACE, Expr, S, T, U, discrete, opaque
from meshes.errors import MeshError

_NAMES = {"t": T, "time": T, "u": U}
# A formula in time asks for the same points at every step, and a vector for each component.
MOST_REMEMBERED = 2**28  # bytes


def python_function(function: Callable[..., Any], variables: tuple[Expr, ...]) -> Expr:
    """Wrap f(s) or f(t); or f(x) with t and u if allowed, where x has three rows as in DOLFINx."""
    if hasattr(function, "function_space"):
        raise InputError("a DOLFINx Function cannot be used here. Give a function of the points x.")
    if not variables:
        raise InputError("expected a constant, not a function.")
    # One function is one symbol in all cases of a study, so that they share its matrices.
    wrap = _wrapped if isinstance(function, Hashable) else _wrapped.__wrapped__
    return wrap(function, variables)


@lru_cache(maxsize=64)
def _wrapped(function: Callable[..., Any], variables: tuple[Expr, ...]) -> Expr:
    if SPACE[0] not in variables:
        return opaque(function)(S if S in variables else T)
    if U in variables and [argument.name for argument in _positional(function)] == ["u"]:
        return opaque(function)(U)

    def call(x: Any, y: Any, z: Any, *others: Any) -> Any:
        return function(np.array([x, y, z]), *others)

    return opaque(call)(*SPACE, *_further_arguments(function, variables))


def vector_function(function: Any) -> tuple[Expr, ...]:
    """Return the components of a DOLFINx function, or of a Python one that gives them as rows."""
    if hasattr(function, "function_space"):
        if len(function.ufl_shape) > 1:
            raise InputError("this DOLFINx function is a tensor, and a velocity is a vector.")
        return tuple(discrete(function, i) for i in range(max(function.ufl_shape, default=1)))
    if hasattr(function, "ufl_shape"):
        raise InputError("interpolate this UFL expression into a dolfinx.fem.Function first.")
    arguments = (*SPACE, *_further_arguments(function, (*SPACE, T)))
    return tuple(opaque(partial(_row, function, axis))(*arguments) for axis in range(3))


def _row(function: Callable[..., Any], axis: int, x: Any, y: Any, z: Any, *time: float) -> Any:
    """Return one component of a vector function, or 0 if it gives too few."""
    rows = function(np.array([x, y, z]), *time)
    if not isinstance(rows, list | tuple) and np.shape(rows) in ((), np.shape(x)):
        rows = [rows]
    return rows[axis] if axis < len(rows) else 0.0


def _positional(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return [
        argument
        for argument in inspect.signature(function).parameters.values()
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
    ]


def _further_arguments(function: Callable[..., Any], variables: tuple[Expr, ...]) -> list[Expr]:
    """Return the variables that a function takes after x: by their names, or else t and then u.

    Of optional arguments, only a t in the second place is given.
    """
    arguments, further = _positional(function), []
    for argument, usual in zip(arguments[1:], (T, U, None), strict=False):
        if argument.default is argument.empty:
            further.append(_NAMES.get(argument.name, usual))
        elif usual is T and _NAMES.get(argument.name) is T and T in variables:
            further.append(T)
        else:
            break
    misplaced = bool(arguments) and arguments[0].name in _NAMES
    if misplaced or further not in ([], [T], [U], [T, U]) or not set(further) <= set(variables):
        forms = ["f(x)"]
        if T in variables:
            forms.append("f(x, t)")
        if U in variables:
            forms += ["f(u)", "f(x, u)", "f(x, t, u)"]
        raise InputError(f"this function must be {' or '.join(forms)}, where x holds the points.")
    return further


def read_field(given: Mapping[str, Any], scale: float) -> tuple[Expr, ...]:
    """Read a field of a mesh file, as one expression in x, y and z for each component."""
    if set(given) != {"file", "field"} or not all(isinstance(v, str) for v in given.values()):
        raise InputError('a field is given as { file = "name.vtu", field = "name" }.')
    cached = _CachedField(Path(given["file"]), given["field"], scale)
    components = range(cached.field.components)
    return tuple(opaque(partial(cached.component, k))(*SPACE) for k in components)


class _CachedField:
    """A field, which remembers its values at the latest sets of points."""

    def __init__(self, path: Path, name: str, scale: float) -> None:
        from meshes.files.fields import FileField  # slow to import, and seldom needed

        self.path = path
        self.remembered: dict[bytes, Array] = {}
        with self._naming_the_file():
            self.field = FileField(path, name, scale)

    def component(self, k: int, x: Array, y: Array, z: Array) -> Array:
        points = np.stack(np.broadcast_arrays(x, y, z), axis=-1).astype(float)
        return self._at(points.reshape(-1, 3))[:, k].reshape(points.shape[:-1]).copy()

    def _at(self, points: Array) -> Array:
        key = hashlib.blake2b(points.tobytes()).digest()
        if key not in self.remembered:
            while sum(values.nbytes for values in self.remembered.values()) > MOST_REMEMBERED:
                del self.remembered[next(iter(self.remembered))]
            with self._naming_the_file():
                self.remembered[key] = self.field.at(points)
        return self.remembered[key]

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except MeshError as error:
            raise InputError(f"{shorten(self.path.name)}: {error}") from None
