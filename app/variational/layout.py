"""The fields of a space, by name, and their components."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem, la

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from meshes.sampling import parts_of

UNNAMED = "f"  # what DOLFINx calls a function that has no name
LONGEST_NAME = 100


class Field(NamedTuple):
    """A field is a function that shares its numbers with u. It has one or more `components`."""

    name: str
    function: fem.Function
    components: list[fem.Function]  # one alone, unless they are blocks of a vector or a tensor


def require_names(argument: str, names: Sequence[Any], taken: Sequence[str] = ()) -> None:
    """Refuse names that cannot head a column, or that a spreadsheet would take for a formula."""
    for place, name in enumerate(names):
        is_text = isinstance(name, str) and name.isprintable() and name == name.strip()
        if not (is_text and 0 < len(name) <= LONGEST_NAME) or name[0] in "=+-@":
            raise InputError(
                f"{argument}: {shorten(repr(name))} cannot head a column. A name is a text of up "
                f"to {LONGEST_NAME} characters, and does not start with =, +, - or @."
            )
        if name in (*taken, *names[:place]):
            raise InputError(f'{argument}: the name "{name}" is taken.')


def fields_of(u: fem.Function, names: Sequence[str] | None) -> list[Field]:
    """Return the parts of a mixed space. Given a name for each component, return those."""
    parts = list(parts_of(u, blocks_too=False))
    if names is None:
        stem = "u" if u.name == UNNAMED else u.name
        names = [stem] if len(parts) == 1 else [f"{stem}_{place}" for place in range(len(parts))]
    names = [names] if isinstance(names, str) else list(names)
    require_names("names", names)
    if len(names) != len(parts):
        components = list(parts_of(u, blocks_too=True))
        if len(names) != len(components):
            counts = " or ".join(map(str, sorted({len(parts), len(components)})))
            raise InputError(f"names: u needs {counts}, and there are {len(names)}.")
        parts = components
    named = zip(names, parts, strict=True)
    return [Field(name, part, list(parts_of(part, blocks_too=True))) for name, part in named]


def component_names(fields: list[Field]) -> list[str]:
    """Return a name for each component of each field."""
    return [
        f"{field.name}[{place}]" if len(field.components) > 1 else field.name
        for field in fields
        for place in range(len(field.components))
    ]


def members_of(u: fem.Function, fields: list[Field]) -> Array:
    """Return for each component a row of 0 and 1 over this rank's unknowns."""
    dofmap, components = u.function_space.dofmap, [c for field in fields for c in field.components]
    size = dofmap.index_map.size_local * dofmap.index_map_bs
    seen = la.vector(dofmap.index_map, dofmap.index_map_bs)
    members = np.zeros((len(components), size))
    for row, component in zip(members, components, strict=True):
        seen.array[:] = 0
        seen.array[component.function_space.dofmap.list] = 1
        seen.scatter_reverse(la.InsertMode.add)
        row[:] = seen.array[:size] > 0
    return members
