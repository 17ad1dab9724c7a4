"""Read back what a run wrote."""

import csv
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError


def read_series(directory: Path) -> dict[str, Array]:
    path = directory / "series.csv"
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
        table = np.array([row for row in rows if len(row) == len(header)], dtype=float)
        if header[:2] != ["step", "time"]:
            raise ValueError
        return dict(zip(header, table.T, strict=True))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Is this a run's output?") from None
    except (ValueError, csv.Error):
        raise InputError(f"{path} is damaged.") from None


class Frames:
    """The frames that solution.xdmf names, by index."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / "solution.h5"
        try:
            root = ElementTree.parse(directory / "solution.xdmf").getroot()
            self.times = [float(time.attrib["Value"]) for time in root.iter("Time")]
            self.kind = next(root.iter("Topology")).attrib["TopologyType"]
            self.points, self.cells = self._read("mesh/points"), self._read("mesh/cells")
        except (OSError, KeyError, StopIteration, ElementTree.ParseError) as error:
            raise InputError(f"the frames in {directory} cannot be read: {error}") from None

    def _read(self, name: str) -> Array:
        with h5py.File(self._path, "r", locking=False) as file:
            return np.asarray(file[name])

    def values(self, index: int) -> Array:
        return self._read(f"u/{index}")
