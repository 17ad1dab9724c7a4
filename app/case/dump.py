"""A Case written down: to run again, and to tell whether two cases are one problem."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from app.base.arrays import Record
from app.case.schema import Case, Section
from app.case.values import Formula


def as_data(case: Case) -> Record:
    """The case with its defaults filled in. What is derived from `exact` stays absent."""
    data: Record = _plain(case)
    if case.equation.exact is None:
        data["equation"] = {"initial": 0, "source": 0} | data["equation"]
    unused = ("shape", "divisions", "size") if case.mesh.file else ()
    data["mesh"] = {
        key: value[0] if isinstance(value, list) and len(value) == 1 else value
        for key, value in data["mesh"].items()
        if key not in unused
    }
    if case.output.times is not None:
        del data["output"]["frames"]
    return data


def as_toml(case: Case) -> str:
    """The text of case.toml, which lies in the output directory."""
    data = as_data(case)
    data["output"]["directory"] = "."
    return tomli_w.dumps({name: section for name, section in data.items() if section})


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
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(part) for part in value]
    if isinstance(value, np.number):
        return value.item()
    if hasattr(value, "weights"):
        return f"the Python rule {type(value).__name__}"
    if callable(value):
        return "a Python function"
    return str(value) if isinstance(value, Path) else value
