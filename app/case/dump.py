"""A Case written down: to run again, and to tell whether two cases are one problem."""

import datetime
import hashlib
import math
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from app.base.arrays import Record
from app.case.keys import SECTIONS, files_in
from app.case.schema import Case, Section
from app.case.values import Formula


def as_data(case: Case) -> Record:
    """Return the case as plain values, with constants worked out and defaults filled in."""
    data: Record = _plain(case)
    if case.equation.exact is None:
        data["equation"] = {"initial": 0, "source": 0} | data["equation"]
    data["mesh"] = {
        key: value[0] if isinstance(value, list) and len(value) == 1 else value
        for key, value in data["mesh"].items()
        if not (case.mesh.file and key in ("shape", "divisions", "size"))
    }
    if case.output.times is not None:
        del data["output"]["frames"]
    return data


def as_toml(case: Case, directory: Path | None = None, output: str = ".") -> str:
    """Return the text of a case file that lies in `directory`, and writes its results to `output`.

    Every key stands as it was typed, so formulas still follow their parameters. Defaults are added.
    """
    data, given = as_data(case), _plain(case._given)
    for section, key in _meant_by_absence(case):
        data[section].pop(key, None)
    for section, keys in given.items():
        data[section] = data[section] | keys if section in SECTIONS else keys
    data["output"]["directory"] = output
    if directory:
        for table, key in files_in(data):
            table[key] = _as_seen_from(directory.resolve(), Path(str(table[key])))
    return tomli_w.dumps({name: section for name, section in data.items() if section})


def _meant_by_absence(case: Case) -> Iterator[tuple[str, str]]:
    """Yield the keys that follow from others if they are left out, and so have no default here."""
    yield from (("equation", "initial"), ("equation", "source"))
    if isinstance(case.equation.alpha, tuple):
        yield "equation", "capacity"
    if case.mesh.file:
        yield "mesh", "layers"
    if isinstance(case.time.grid, tuple):
        yield from (("time", "end"), ("time", "steps"))
    if case.fit:
        yield "time", "end"
    if case.accuracy.tolerance:
        yield from (("mesh", "divisions"), ("time", "steps"), ("time", "tolerance"))


def moved_toml(text: str, old: Path, new: Path) -> str:
    """A case file that `as_toml` wrote for the directory `old`, as it must read in `new`."""
    data = tomllib.loads(text)
    for table, key in files_in(data):
        table[key] = _as_seen_from(new.resolve(), (old / table[key]).resolve())
    return tomli_w.dumps(data)


def _as_seen_from(directory: Path, file: Path) -> str:
    """Relative if one folder holds both, and may be moved or sent with both in it."""
    if not file.is_absolute():
        return str(file)
    shared = Path(os.path.commonpath([directory, file]))
    fixed = Path(os.environ.get("HOME", "/")).is_relative_to(shared) and shared != Path.cwd()
    return str(file) if fixed or shared == shared.parent else os.path.relpath(file, directory)


def identity(case: Case) -> dict[str, Any]:
    """The keys that a resumed run must share with the first, with files known by content.

    A new key has no default here, or every older checkpoint would be for another problem.
    """
    data = as_data(case)
    data = {
        name: data[name]
        for name in ("parameters", "equation", "mesh", "boundary", "interface", "time")
    }
    flat = dict(_flatten(data | {"output": {"probes": _plain(case.output.probes)}}))
    del flat["time.estimate"], flat["time.max_steps"]
    for key, value in flat.items():
        if key.endswith((".file", ".facets")) and key.startswith(("mesh", "parameters")):
            with Path(value).open("rb") as file:
                flat[key] = "sha256 " + hashlib.file_digest(file, "sha256").hexdigest()
    return flat


def _flatten(data: Record, place: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in data.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{place}{key}.")
        else:
            yield (
                place + key,
                "".join(value.split()) if key != "file" and isinstance(value, str) else value,
            )


def _plain(value: Any) -> Any:
    if isinstance(value, Formula):
        return str(value) if callable(value.given) else _plain(value.given)
    if isinstance(value, Section | Mapping):
        return {key: _plain(part) for key, part in dict(value).items() if part is not None}
    if isinstance(value, tuple | list | range | np.ndarray):
        return [_plain(part) for part in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, float):
        return "nan" if math.isnan(value) else float(value)  # NaN would not equal itself on resume
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if hasattr(value, "weights"):
        return f"the Python rule {type(value).__name__}"
    if callable(value):
        return "a Python function"
    return str(value) if isinstance(value, Path) else value
