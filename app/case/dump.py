"""A Case written down: to run again, and to tell whether two cases are one problem."""

import datetime
import hashlib
import json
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
from app.case.load import make_case
from app.case.nodal import CopiedFunction
from app.case.schema import OF_A_SCHEME, Case, Section
from app.case.values import Formula

_OF_THE_PROBLEM = ("parameters", "equation", "mesh", "boundary", "interface", "point", "time")
_RECORDED = ("integrals", "totals", "extremes", "fields")  # none can be made up for afterwards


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
    return _as_text(data)


def _meant_by_absence(case: Case) -> Iterator[tuple[str, str]]:
    """Yield the keys that follow from others if they are left out, and so have no default here."""
    yield from (("equation", "initial"), ("equation", "source"), ("mesh", "divisions"))
    yield "output", "frames"
    yield from (("time", key) for key in ("end", "tolerance", *OF_A_SCHEME))
    if isinstance(case.equation.alpha, tuple | None):
        yield "equation", "capacity"
    if case.mesh.file:
        yield "mesh", "layers"


def moved_toml(text: str, old: Path, new: Path) -> str:
    """Rewrite a case file that `as_toml` wrote for the directory `old`, to lie in `new`."""
    data = tomllib.loads(text)
    for table, key in files_in(data):
        table[key] = _as_seen_from(new.resolve(), (old / table[key]).resolve())
    return _as_text(data)


def _as_text(data: Record) -> str:
    """Write a case as TOML.

    [sweep] is written apart: its order is that of the rows, and tomli_w would put ranges last.
    """
    sections = {name: keys for name, keys in data.items() if keys and name != "sweep"}
    text = tomli_w.dumps(sections, multiline_strings=True)
    sweep = [_sweep_entry(name, values) for name, values in data.get("sweep", {}).items()]
    return "".join([text, "\n[sweep]\n", *sweep]) if sweep else text


def _sweep_entry(name: str, values: Any) -> str:
    if not isinstance(values, dict):
        return tomli_w.dumps({name: values})
    key, limits = json.dumps(name, ensure_ascii=False), tomli_w.dumps(values).splitlines()
    return f"{key} = {{ {', '.join(limits)} }}\n"


def _as_seen_from(directory: Path, file: Path) -> str:
    """Spell a file's path, relative to the directory if a folder of both may be moved or sent."""
    if not file.is_absolute():
        return str(file)
    shared = Path(os.path.commonpath([directory, file]))
    holds_home = Path(os.environ.get("HOME", "/")).is_relative_to(shared)
    stays_put = shared == shared.parent or (holds_home and shared != Path.cwd())
    return str(file) if stays_put else os.path.relpath(file, directory)


def identity(case: Case) -> dict[str, Any]:
    """Return the keys that a resumed run must share with the first, with files known by content.

    A new key has no default here, or every older checkpoint would be for another problem.
    """
    data = as_data(case)
    data["time"]["derivative"] = _plain(case.rule)
    problem = {name: data[name] for name in _OF_THE_PROBLEM}
    for table, key in files_in(problem):
        with Path(table[key]).open("rb") as file:
            table[key] = "sha256 " + hashlib.file_digest(file, "sha256").hexdigest()
    recorded = ["probes", *_RECORDED, *(["quantities"] if case.output.totals else [])]
    output = {key: data["output"][key] for key in recorded if data["output"][key]}
    flat = dict(_flatten(problem | {"output": output}))
    del flat["time.estimate"], flat["time.max_steps"]
    return flat


def with_rule_of(problem: Record, case: Case) -> Case:
    """Return the case with the rule of a stored `identity`, if it leaves the rule open."""
    stored = problem.get("time.derivative")
    if (
        case.time.derivative == "auto"
        and stored in ("l2-1sigma", "l1", "radau")
        and stored != case.rule
    ):
        return make_case(case, {"time.derivative": stored})
    return case


def _flatten(data: Record, place: str = "") -> Iterator[tuple[str, Any]]:
    """Yield dotted keys with their values. Formulas lose their spaces, which change nothing."""
    for key, value in data.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{place}{key}.")
        elif isinstance(value, str) and key == "data" and "\n" in value:  # a table's own text
            yield place + key, "sha256 " + hashlib.sha256(value.encode()).hexdigest()
        elif isinstance(value, str) and key not in ("file", "facets", "separator"):
            yield place + key, "".join(value.split())
        else:
            yield place + key, value


def _plain(value: Any) -> Any:
    """Return a value in types that TOML and JSON hold. A Python object is merely named."""
    if isinstance(value, Formula):
        return str(value) if callable(value.given) else _plain(value.given)
    if isinstance(value, Section | Mapping):
        return {str(key): _plain(part) for key, part in dict(value).items() if part is not None}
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
        return "a DOLFINx function" if isinstance(value, CopiedFunction) else "a Python function"
    return str(value) if isinstance(value, Path) else value
