"""Read back what a run wrote."""

import csv
import json
import tomllib
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import InputError, shorten


def read_table(path: Path) -> dict[str, Array]:
    """Read a table by column. An empty cell is NaN, and a row that was cut short is left out."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
        cells = [[cell or "nan" for cell in row] for row in rows if len(row) == len(header)]
        table = np.array(cells, dtype=float).reshape(len(cells), len(header))
        if "time" not in header:
            raise ValueError
        return dict(zip(header, table.T, strict=True))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Is this a run's output?") from None
    except (ValueError, csv.Error):
        raise InputError(f"{path} is damaged.") from None


def read_series(directory: Path) -> dict[str, Array]:
    """Read a run's series.csv by column, and refuse one that is damaged or has no rows."""
    path = directory / "series.csv"
    series = read_table(path)
    if list(series)[:2] != ["step", "time"] or not len(series["time"]):
        raise InputError(f"{path} is damaged.")
    return series


def read_record(path: Path) -> Record:
    """Read summary.json or case.toml as plain data, so the files that it names need not exist."""
    parse = json.loads if path.suffix == ".json" else tomllib.loads
    try:
        record = parse(path.read_text(encoding="utf-8-sig"))
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise InputError(f"{path} is damaged.")
    return record


def group_of(place: int) -> str:
    """Return a field's group in solution.h5: u, u1, u2 and so on. Its name may not suit HDF5."""
    return f"u{place or ''}"


class Frames:
    """Frames read the mesh and a field that solution.xdmf names: by default, the first."""

    def __init__(self, directory: Path, field: str | None = None) -> None:
        self._path = directory / "solution.h5"
        try:
            root = ElementTree.parse(directory / "solution.xdmf").getroot()
            self.times = [float(time.attrib["Value"]) for time in root.iter("Time")]
            self.kind = next(root.iter("Topology")).attrib["TopologyType"]
            self.points, self.cells = self._read("mesh/points"), self._read("mesh/cells")
            attributes = (a for a in root.iter("Attribute") if a.get("Center") == "Node")
            self.fields = list(dict.fromkeys(each.attrib["Name"] for each in attributes))
            self.field = self.fields[0] if field is None else field
            self.region_names = {
                int(note.attrib["Name"].removeprefix("region ")): note.attrib["Value"]
                for note in root.iter("Information")
                if note.get("Name", "").startswith("region ")
            }
        except (OSError, LookupError, ValueError, StopIteration, ElementTree.ParseError) as error:
            raise self._unreadable(error) from None
        if self.field not in self.fields:
            known = ", ".join(map(shorten, self.fields))
            raise InputError(f'the frames have no field "{shorten(field)}". They have: {known}.')

    def _unreadable(self, error: Exception) -> InputError:
        return InputError(f"the frames in {self._path.parent} cannot be read: {error}")

    def _read(self, name: str) -> Array:
        try:
            with h5py.File(self._path, "r", locking=False) as file:
                return np.asarray(file[name])
        except (OSError, KeyError) as error:
            raise self._unreadable(error) from None

    @cached_property
    def regions(self) -> Array:
        """This gives each cell's number in `region_names`, or 0."""
        return self._read("mesh/regions") if self.region_names else np.zeros(len(self.cells))

    def values(self, index: int) -> Array:
        """Return the field at the points, in this frame. Of a vector, return the length."""
        values = self._read(f"{group_of(self.fields.index(self.field))}/{index}")
        return values if values.ndim == 1 else np.asarray(np.linalg.norm(values, axis=1))
