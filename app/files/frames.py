"""A field at some times, on linear cells, as pictures need it: from solution.h5, or from memory."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from meshes.files.blocks import Indices

VTK_ORDER = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


def group_of(place: int) -> str:
    """Return a field's group in solution.h5: u, u1, u2 and so on. Its name may not suit HDF5."""
    return f"u{place or ''}"


def topology_of(kind: str) -> str:
    """Return XDMF's name for a kind of cell."""
    return "Polyline" if kind == "interval" else kind.capitalize()


@dataclass
class Frames:
    """Frames show one `field` at some `times`. `read` gives its values at the points, by frame."""

    times: list[float]
    kind: str  # as XDMF names it
    points: Array
    cells: Indices
    regions: Indices  # each cell's number in `region_names`, or 0
    region_names: dict[int, str]
    field: str
    read: Callable[[int], Array]

    def values(self, index: int) -> Array:
        """Return the field at the points, in this frame. A vector is shown by its length."""
        values = self.read(index)
        if values.ndim == 1:
            return values
        return np.asarray(np.linalg.norm(values, axis=1) if self.shows_a_length else values[:, 0])

    @cached_property
    def shows_a_length(self) -> bool:
        """Tell whether the field is a vector that is shown by its length. In 1D it is not."""
        return bool(self.points[:, 1:].any()) and self.read(0).ndim > 1

    @property
    def axes(self) -> int:
        """Return how many axes, from x on, are needed to hold the points."""
        return int(np.flatnonzero(self.points.any(axis=0))[-1]) + 1

    def in_basix_order(self) -> tuple[str, Indices]:
        """Return the kind of the cells and their points, as DOLFINx has them."""
        kind = "interval" if self.kind == "Polyline" else self.kind.lower()
        return kind, self.cells[:, VTK_ORDER.get(kind, slice(None))]


def place_of_field(field: str | None, fields: Collection[str]) -> int:
    """Return the place of a field among those of the frames. By default it is the first."""
    if field is not None and field not in fields:
        known = ", ".join(map(shorten, fields))
        raise InputError(f'the frames have no field "{shorten(field)}". They have: {known}.')
    return 0 if field is None else list(fields).index(field)


@contextmanager
def _reading(directory: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, LookupError, ValueError, StopIteration, ElementTree.ParseError) as error:
        raise InputError(f"the frames in {directory} cannot be read: {error}") from None


def fields_in(directory: Path) -> list[str]:
    """Return the names of the fields in a run's solution.xdmf."""
    with _reading(directory):
        first = next(ElementTree.parse(directory / "solution.xdmf").iterfind(".//Grid/Grid"))
        return [a.attrib["Name"] for a in first.iter("Attribute") if a.get("Center") == "Node"]


def read_frames(directory: Path, field: str | None = None) -> Frames:
    """Read the mesh and a field that a run's solution.xdmf names."""
    read, fields = partial(_read, directory), fields_in(directory)
    place = place_of_field(field, fields)
    with _reading(directory):
        root = ElementTree.parse(directory / "solution.xdmf").getroot()
        times = [float(time.attrib["Value"]) for time in root.iter("Time")]
        kind, field = next(root.iter("Topology")).attrib["TopologyType"], fields[place]
        names = {
            int(note.attrib["Name"].removeprefix("region ")): note.attrib["Value"]
            for note in root.iter("Information")
            if note.get("Name", "").startswith("region ")
        }
    points, cells = read("mesh/points"), read("mesh/cells")
    regions = read("mesh/regions") if names else np.zeros(len(cells), dtype=int)
    return Frames(
        times, kind, points, cells, regions, names, field, lambda n: read(f"{group_of(place)}/{n}")
    )


def _read(directory: Path, name: str) -> Array:
    with _reading(directory), h5py.File(directory / "solution.h5", "r", locking=False) as file:
        return np.asarray(file[name])
