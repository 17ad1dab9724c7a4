"""Read back what a run wrote."""

import csv
import json
import math
import tomllib
from pathlib import Path

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import InputError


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
    is_empty = not len(series["time"])  # a steady run has its one row only at the end
    if is_empty and read_summary(directory).get("status", "finished") != "finished":
        raise InputError(
            f"{directory} has no results, as its run has not reached a steady state. See its "
            "summary.json."
        )
    if is_empty or list(series)[:2] != ["step", "time"]:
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


def table_if_any(path: Path) -> dict[str, Array]:
    """Read a table that a run need not have."""
    return read_table(path) if path.exists() else {}


def read_summary(directory: Path) -> Record:
    """Read a run's summary.json. Without one the record is empty."""
    return read_record(directory / "summary.json")


def has_frames(directory: Path) -> bool:
    """Tell whether a run has written any frame of its field."""
    return (directory / "solution.xdmf").exists()


def is_steady(series: dict[str, Array]) -> bool:
    """Tell whether a series is that of a steady state, whose one row is at t = ∞."""
    return bool(series["time"][-1] == math.inf)
