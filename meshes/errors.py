"""What is wrong with a mesh. Readers import this without starting MPI."""

from collections.abc import Iterable

MOST_NAMES_SHOWN = 8
LONGEST_TEXT_SHOWN = 160


class MeshError(ValueError):
    """A mesh that cannot be used. All ranks raise it together."""


def damaged(detail: object) -> MeshError:
    """Return the error for a file that breaks the rules of its format, and for no other."""
    return MeshError(f"it is truncated or damaged: {printable(detail).rstrip('.')}.")


def printable(text: object) -> str:
    """Return text from a file or a library as one short line."""
    line = " ".join(str(text).split())
    clean = "".join(c if c.isprintable() else "?" for c in line[:LONGEST_TEXT_SHOWN])
    return clean if len(line) <= LONGEST_TEXT_SHOWN else f"{clean}…"


def quoted(names: Iterable[str]) -> str:
    """Return the first few of the names in quotation marks, for a message."""
    distinct = list(dict.fromkeys(names))
    shown = ", ".join(f'"{printable(name)}"' for name in distinct[:MOST_NAMES_SHOWN])
    rest = len(distinct) - MOST_NAMES_SHOWN
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def unsupported(cell_type: str) -> MeshError:
    """Return the error for a type of cell that is not read, with those that are."""
    return MeshError(
        f'cells of type "{printable(cell_type)}" are not supported. Mesh with lines, triangles, '
        "quadrilaterals or tetrahedra up to order 3, or with hexahedra, prisms or pyramids "
        "up to order 2."
    )
