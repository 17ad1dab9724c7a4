"""Keys as people type them: brought to one spelling, and overridden from the command line."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from app.base.arrays import Record
from app.base.errors import InputError, shorten, suggestion
from app.case import schema
from app.case.tables.from_python import as_keys
from app.case.tables.source import Source
from app.formulas.tokens import folded, plain_name

SECTIONS: dict[str, type[schema.Section]] = {
    "equation": schema.Equation,
    "mesh": schema.Mesh,
    "time": schema.Time,
    "accuracy": schema.Accuracy,
    "solver": schema.Solver,
    "output": schema.Output,
}

BOUNDARY_KEYS = list(schema.Boundary.model_fields)
RENEW_KEYS = list(schema.Renew.model_fields)
POINT_KEYS = list(schema.PointSource.model_fields)
TABLE_KEYS = list(Source.model_fields)
RANGE_KEYS = ["from", "to", "count", "log"]
MAX_DOTS = 4  # as in interface.core.coat.transfer, with one to spare

# Setting a key from outside the file removes those that it cannot stand beside.
_DISPLACES = {
    "steps": ("tolerance",),
    "tolerance": ("steps", "grid", "grading"),
    "frames": ("times",),
    "times": ("frames",),
    "shape": ("file", "facets", "regions"),
    "file": schema.OF_A_SHAPE,
    "value": ("inflow", "transfer", "ambient", "feed", "outflow", "bath", "renew"),
    "inflow": ("value", "transfer", "ambient", "feed", "outflow", "bath", "renew"),
    "transfer": ("value", "inflow", "feed", "outflow"),
    "feed": ("value", "inflow", "transfer", "ambient", "outflow", "bath", "renew"),
    "outflow": ("value", "inflow", "transfer", "ambient", "feed", "bath", "renew"),
    "bath": ("value", "inflow", "feed", "outflow"),
}


def normalise(data: Mapping[str, Any], folder: Path, faults: list[str]) -> Record:
    """Return a copy with known keys only, in their own spelling, and with absolute paths."""
    result = _known(data, "", list(schema.Case.model_fields), faults)
    for name, section in list(result.items()):
        if not isinstance(section, Mapping):
            faults.append(f"{name}: expected a section, [{name}].")
            del result[name]
        elif name in SECTIONS:
            result[name] = _known(section, f"{name}.", list(SECTIONS[name].model_fields), faults)
        elif name == "interface":
            result[name] = {
                str(first): _each_known(part, f"{name}.{first}.", ["transfer"], faults)
                if isinstance(part, Mapping)
                else part
                for first, part in section.items()
            }
        elif name == "boundary":
            result[name] = _each_known(section, "boundary.", BOUNDARY_KEYS, faults)
            for side, part in result[name].items():
                if isinstance(part, dict) and isinstance(part.get("renew"), Mapping):
                    place = f"boundary.{side}.renew."
                    part["renew"] = _known(part["renew"], place, RENEW_KEYS, faults)
        elif name == "point":
            result[name] = _each_known(section, "point.", POINT_KEYS, faults)
        elif name == "parameters":
            tables = _from_python(section, "parameters.", faults)
            result[name] = _each_known(tables, "parameters.", [*TABLE_KEYS, "field"], faults)
        elif name == "sweep":
            result[name] = _each_known(_dotted(section), "sweep.", RANGE_KEYS, faults)
        elif name == "fit":
            result[name] = _fit(section, faults)
    for table, key in files_in(result):
        _anchor(table, key, folder)
    _anchor(result.get("output"), "directory", folder)
    return result


def files_in(data: Record) -> Iterator[tuple[Record, str]]:
    """Yield each table of the case that names an input file, with the key that does so."""
    curves = data.get("fit", {}).get("data")
    tables = [data.get("mesh"), *data.get("parameters", {}).values()]
    for table in tables + (list(curves.values()) if isinstance(curves, dict) else []):
        if isinstance(table, dict):
            yield from ((table, key) for key in ("file", "facets") if key in table)


def _fit(section: Mapping[str, Any], faults: list[str]) -> Record:
    fit = _known(section, "fit.", ["vary", "data"], faults)
    if isinstance(fit.get("vary"), Mapping):
        fit["vary"] = _dotted(fit["vary"])
    if isinstance(fit.get("data"), Mapping):
        curves = {
            column: {"file": table} if isinstance(table, str | Path) else table
            for column, table in _from_python(fit["data"], "fit.data.", faults).items()
        }
        fit["data"] = _each_known(curves, "fit.data.", TABLE_KEYS, faults)
    return fit


def _from_python(values: Mapping[str, Any], place: str, faults: list[str]) -> Record:
    """Turn those of the values that are tables from Python into keys."""
    result = {}
    for name, value in values.items():
        try:
            result[name] = as_keys(value)
        except InputError as error:
            faults.append(f"{place}{shorten(name)}: {error}")
    return result


def _dotted(names: Mapping[str, Any], depth: int = MAX_DOTS) -> Record:
    """Without quotes, TOML reads equation.alpha as a table in a table. Here it is one name."""
    result: Record = {}
    for name, value in names.items():
        nested = isinstance(value, Mapping) and value and depth
        if nested and not any(str(key).casefold() in RANGE_KEYS for key in value):
            result |= {f"{name}.{key}": part for key, part in _dotted(value, depth - 1).items()}
        else:
            result[str(name)] = value
    return result


def _each_known(parts: Mapping[str, Any], place: str, keys: list[str], faults: list[str]) -> Record:
    """For a section whose own keys are the user's names."""
    return {
        str(name): _known(part, f"{place}{name}.", keys, faults)
        if isinstance(part, Mapping)
        else part
        for name, part in parts.items()
    }


def _known(given: Mapping[str, Any], place: str, keys: list[str], faults: list[str]) -> Record:
    result: Record = {}
    for typed, value in given.items():
        key = re.sub(r"[-\s]", "_", folded(str(typed).strip()))
        if key in result:
            faults.append(f"{place}{key}: it is given twice.")
        elif key in keys:
            result[key] = value
        else:
            faults.append(f"{place}{shorten(typed)}: {_unknown(key, keys)}")
    return result


def _unknown(key: str, keys: list[str]) -> str:
    homes = [f"[{name}]" for name, section in SECTIONS.items() if key in section.model_fields]
    if homes and not {"sheet", "vary", "count", "at", "share", "set"} & set(
        keys
    ):  # these share no keys with them
        return f"this key belongs under {' or '.join(homes)}."
    if not {"boundary", "at"} & set(keys) and key in BOUNDARY_KEYS:
        return "this key belongs under [boundary.NAME]."
    return f"unknown key.{suggestion(key, keys) or ' Known here: ' + ', '.join(keys) + '.'}"


def _anchor(section: Any, key: str, folder: Path) -> None:
    if isinstance(section, dict) and isinstance(section.get(key), str | Path) and section[key]:
        section[key] = str(locate(section[key], folder))


def locate(typed: str | Path, folder: Path) -> Path:
    """Resolve a path as typed on any system, with ~ expanded, relative to a folder."""
    try:
        path = folder / Path(typed).expanduser()
        if "\\" in str(typed) and not path.exists():
            path = folder / Path(str(typed).replace("\\", "/")).expanduser()
        return path.resolve()
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f'"{shorten(typed)}" is not a usable path: {error}') from None


def parse_setting(setting: str) -> tuple[str, Any]:
    """Split KEY=VALUE. A value that is not valid TOML is a string, and an empty one is None."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not key:
        raise InputError(f'--set {shorten(setting)}: expected KEY=VALUE, as in "time.steps=400".')
    try:
        return key, tomllib.loads(f"value = {text}")["value"] if text else None
    except (ValueError, RecursionError):
        return key, text


def override(data: Record, settings: Mapping[str, Any], faults: list[str]) -> Record:
    """Return the normalised data with dotted keys set, or removed where the value is None."""
    return _overlay(data, normalise(_nested(settings), Path.cwd(), faults), ())


def parameters_among(settings: Mapping[str, Any], data: Record) -> frozenset[str]:
    """Return the parameters that these dotted keys have set in `data`, in plain letters."""
    names = normalise(_nested(settings), Path.cwd(), []).get("parameters", {})
    return frozenset(plain_name(_key_meant(name, data.get("parameters", {}))) for name in names)


def _nested(settings: Mapping[str, Any]) -> Record:
    changes: Record = {}
    for dotted, value in settings.items():
        *path, last = (part.strip('"') for part in re.findall(r'"[^"]*"|[^.]+', dotted) or [""])
        table = changes
        for key in path:
            table[key] = dict(table[key]) if isinstance(table.get(key), Mapping) else {}
            table = table[key]
        table[last] = value
    return changes


def _key_meant(typed: str, table: Mapping[str, Any]) -> str:
    """Capitals matter only where they tell two keys apart."""
    alike = [key for key in table if folded(key) == folded(typed)]
    return alike[0] if len(alike) == 1 else typed


def _is_another_table(old: Any, new: Mapping[str, Any]) -> bool:
    """The keys that suit one table's text do not suit another's."""
    return "data" in new or ("file" in new and isinstance(old, Mapping) and "data" in old)


def _overlay(old: Mapping[str, Any], new: Mapping[str, Any], path: tuple[str, ...]) -> Record:
    result = dict(old)
    if path in (("time",), ("mesh",), ("output",)) or (len(path), path[:1]) == (2, ("boundary",)):
        for rival in (r for key in new if new[key] is not None for r in _DISPLACES.get(key, ())):
            result.pop(rival, None)
    for typed, value in new.items():
        key = _key_meant(typed, old)
        if value is None:
            result.pop(key, None)
        elif isinstance(value, Mapping) and len(path) < 3 and (value or not path):
            below = result.get(key)
            if path in (("parameters",), ("fit", "data")) and _is_another_table(below, value):
                below = None
            result[key] = _overlay(below if isinstance(below, Mapping) else {}, value, (*path, key))
        else:
            result[key] = value
    return result
