"""Groups from a cell field: each value that it takes names a group."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.errors import MeshError, printable, quoted
from meshes.files.blocks import MOST_GROUPS, Block, Contents, Fields, Indices, Label, rows_by_value

MOST_GUESSED_FROM_REALS = 100  # more whole values than this are more likely a measurement
FEW_CELLS = 10  # so few may well be a region each

# What programs write for their own use: ids of cells, ghost flags, owning ranks.
_BOOKKEEPING = re.compile(
    r"^vtk|(original|global|pedigree|bulk)\W?_?(cell|elem|element|face|edge)?_?ids?$|number_bulk|partition|rank|process",
    re.IGNORECASE,
)
_MATERIAL = re.compile(r"material|physical|region|domain", re.IGNORECASE)


def with_regions(contents: Contents, chosen: str | None) -> tuple[Contents, str]:
    """Turn tags into groups. Also return words on which field gave the regions."""
    cells = contents.of_dimension(contents.dimension)
    fields, notices = _fields(cells), list(contents.notices)
    candidates = _candidates(fields)
    if chosen is not None:
        name = _require_tags(chosen, fields)
    elif candidates and not any(block.groups for block in cells):
        name = next(filter(_MATERIAL.search, candidates), candidates[0])
        if name != candidates[0] and fields[candidates[0]].dtype.kind in "iu":
            notices.append(
                f"Several cell fields may hold the regions: {quoted(candidates)}. "
                f"{quoted([name])} was taken; set mesh.regions to choose."
            )
    else:
        name = None
    blocks = [tagged(b, name) for b in contents.blocks if b.dimension < contents.dimension]
    blocks += cells if name is None else [replace(b, groups=_groups(b, name)) for b in cells]
    others = [other for other in candidates if other != name and chosen is None]
    return replace(contents, blocks=blocks, notices=notices), _source(name, others)


def tagged(block: Block, preferred: str | None = None) -> Block:
    """Give facets that are in no group the groups of their likeliest field."""
    if block.groups:
        return block
    names = [name for name, values in block.fields.items() if _are_tags(values)]
    names = [name for name in names if not _BOOKKEEPING.search(name)]
    if preferred not in names:
        names.sort(key=lambda name: block.fields[name].dtype.kind not in "iu")
        preferred = next(filter(_MATERIAL.search, names), names[0] if names else None)
    return block if preferred is None else replace(block, groups=_groups(block, preferred))


def find_field(name: str, known: list[str]) -> str | None:
    """Return the field of this name, or the only one that differs from it in case, or None."""
    alike = [other for other in known if other.casefold() == name.casefold().strip()]
    return name if name in known else alike[0] if len(alike) == 1 else None


def _source(name: str | None, others: list[str]) -> str:
    parts = [] if name is None else [f"from the cell field {quoted([name])}"]
    if others:
        parts.append(f"mesh.regions can choose the cell field {quoted(others)}")
    return "; ".join(parts)


def _fields(blocks: list[Block]) -> Fields:
    """Return each field, over all the blocks that have it."""
    names = dict.fromkeys(name for block in blocks for name in block.fields)
    return {
        name: np.concatenate([b.fields[name] for b in blocks if name in b.fields]) for name in names
    }


def _are_tags(values: NDArray[Any]) -> bool:
    if values.size != len(values):
        return False
    if values.dtype.kind == "f":
        return bool((np.isfinite(values) & (values == np.round(values))).all())
    return values.dtype.kind in "iuU"


def _candidates(fields: Fields) -> list[str]:
    """Return the fields that look like regions: integers first, then text, then whole reals."""

    def plausible(values: NDArray[Any]) -> bool:
        count = len(np.unique(values))
        most = MOST_GUESSED_FROM_REALS if values.dtype.kind == "f" else MOST_GROUPS
        return count <= most and (count < len(values) or count <= FEW_CELLS)

    names = [name for name in fields if not _BOOKKEEPING.search(name) and _are_tags(fields[name])]
    rank = {"i": 0, "u": 0, "U": 1, "f": 2}
    return sorted(
        (name for name in names if plausible(fields[name])),
        key=lambda name: rank[fields[name].dtype.kind],
    )


def _require_tags(chosen: str, fields: Fields) -> str:
    name = find_field(chosen, list(fields))
    if name is None:
        raise MeshError(
            f"it has no cell field {quoted([chosen])} for mesh.regions. "
            f"Its cell fields: {quoted(fields) or 'none'}."
        )
    if not _are_tags(fields[name]):
        raise MeshError(
            f"mesh.regions needs one whole number or name for each cell, and {quoted([name])} "
            "holds other values. To use it in formulas, name it under [parameters]."
        )
    return name


def _groups(block: Block, name: str) -> dict[Label, Indices]:
    if name not in block.fields:
        return {}
    found = rows_by_value(block.fields[name])
    if len(found) > MOST_GROUPS:
        raise MeshError(
            f"the field {quoted([name])} has {len(found):,} values, and at most "
            f"{MOST_GROUPS:,} groups are read."
        )
    return {_label(value): rows for value, rows in found.items() if value != ""}


def _label(value: str | float) -> Label:
    return Label(printable(value)) if isinstance(value, str) else Label(str(int(value)), int(value))
