"""Keys as people type them: brought to one spelling, and overridden from the command line."""

import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from app.base.arrays import Record
from app.base.errors import InputError, shorten, suggestion
from app.case import schema
from app.case.nodal import copied
from app.case.parameters import parts_of_a_fit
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

CASE_KEYS = list(schema.Case.model_fields)
BOUNDARY_KEYS = list(schema.Boundary.model_fields)
RENEW_KEYS = list(schema.Renew.model_fields)
POINT_KEYS = list(schema.PointSource.model_fields)
TABLE_KEYS = list(Source.model_fields)
FIT_KEYS = ["vary", "data", "weights", "experiments", "predict", "target"]
EXPERIMENT_KEYS = ["set", "data", "target"]
RANGE_KEYS = ["from", "to", "count", "log"]
DEEPEST = 3  # tables around a key, as in boundary.B.renew.share
DEEPEST_IN_A_FIT = 7  # the same, as in fit.experiments.A.set.boundary.B.renew.share
MAX_DOTS = 4  # as in interface.core.coat.transfer, with one to spare

_LONE_CONDITIONS = ("value", "inflow", "feed", "outflow")
# Setting a key from outside the file removes those that it cannot stand beside.
_DISPLACES = {
    "steps": ("tolerance",),
    "tolerance": ("steps", "grid", "grading"),
    "frames": ("times",),
    "times": ("frames",),
    "shape": ("file", "facets", "regions"),
    "file": schema.OF_A_SHAPE,
    "transfer": _LONE_CONDITIONS,
    "bath": _LONE_CONDITIONS,
    **{key: tuple(other for other in BOUNDARY_KEYS if other != key) for key in _LONE_CONDITIONS},
}


def normalise(data: Mapping[str, Any], folder: Path, faults: list[str]) -> Record:
    """Return a copy with known keys only, in their own spelling, and with absolute paths."""
    result: Record = {}
    for name, section in _known(data, "", CASE_KEYS, faults).items():
        if isinstance(section, Mapping):
            result[name] = _section(name, section, folder, faults)
        else:
            faults.append(f"{name}: expected a section, [{name}].")
    _copy_initial_data(result.get("equation", {}))
    for table, key in files_in(result):
        _anchor(table, key, folder)
    _anchor(result.get("output"), "directory", folder)
    return result


def _section(name: str, section: Mapping[str, Any], folder: Path, faults: list[str]) -> Record:
    """Return one section with known keys only."""
    place = f"{name}."
    match name:
        case "boundary":
            sides = _each_known(section, place, BOUNDARY_KEYS, faults)
            for side, part in sides.items():
                if isinstance(part, dict) and isinstance(part.get("renew"), Mapping):
                    renew = f"boundary.{side}.renew."
                    part["renew"] = _known(part["renew"], renew, RENEW_KEYS, faults)
            return sides
        case "interface":
            return _each(section, place, partial(_each_known, keys=["transfer"], faults=faults))
        case "point":
            return _each_known(section, place, POINT_KEYS, faults)
        case "parameters":
            tables = _from_python(section, place, faults)
            return _each_known(tables, place, [*TABLE_KEYS, "field"], faults)
        case "sweep":
            return _each_known(_dotted(section), place, RANGE_KEYS, faults)
        case "fit":
            return _fit(section, folder, faults)
        case _:
            return _known(section, place, list(SECTIONS[name].model_fields), faults)


def _copy_initial_data(equation: Record) -> None:
    """Replace the DOLFINx functions among the initial data by copies."""
    for key in ("initial", "initial_rate"):
        if key in equation:
            try:
                equation[key] = copied(equation[key])
            except InputError as error:
                raise InputError(f"equation.{key}: {error}") from None


def files_in(data: Record) -> Iterator[tuple[Record, str]]:
    """Yield each table of the case that names an input file, with the key that does so."""
    tables = [data.get("mesh"), *data.get("parameters", {}).values()]
    for part in parts_of_a_fit(data):
        if isinstance(part.get("data"), dict):
            tables += part["data"].values()
        if isinstance(part.get("set"), dict):
            yield from files_in(part["set"])
    for table in tables:
        if isinstance(table, dict):
            yield from ((table, key) for key in ("file", "facets") if key in table)


def _fit(section: Mapping[str, Any], folder: Path, faults: list[str]) -> Record:
    fit = _experiment(section, "fit.", FIT_KEYS, folder, faults)
    if isinstance(fit.get("vary"), Mapping):
        fit["vary"] = _dotted(fit["vary"])
    if isinstance(fit.get("predict"), Mapping):
        fit["predict"] = _experiment(fit["predict"], "fit.predict.", ["set"], folder, faults)
    if isinstance(fit.get("experiments"), Mapping):
        read = partial(_experiment, keys=EXPERIMENT_KEYS, folder=folder, faults=faults)
        fit["experiments"] = _each(fit["experiments"], "fit.experiments.", read)
    return fit


def _experiment(
    given: Mapping[str, Any], place: str, keys: list[str], folder: Path, faults: list[str]
) -> Record:
    """Normalise a part of [fit] that may have `data` to compare with, and keys to `set`."""
    part = _known(given, place, keys, faults)
    if isinstance(part.get("data"), Mapping):
        curves = {
            column: {"file": table} if isinstance(table, str | Path) else table
            for column, table in _from_python(part["data"], f"{place}data.", faults).items()
        }
        part["data"] = _each_known(curves, f"{place}data.", TABLE_KEYS, faults)
    if isinstance(part.get("set"), Mapping):
        own: list[str] = []
        part["set"] = normalise(_in_sections(part["set"], own), folder, own)
        faults += (f"{place}set: {fault}" for fault in own)
    return part


def _in_sections(settings: Mapping[str, Any], faults: list[str]) -> Record:
    """Return settings laid out like a case. A name alone is that of a parameter, or alpha."""
    sections: Record = {}
    for typed, value in settings.items():
        ((name, part),) = _nested({str(typed): value}).items()
        if folded(name) == "alpha":
            name, part = "equation", {"alpha": part}
        elif folded(name) not in CASE_KEYS or not isinstance(part, Mapping):
            name, part = "parameters", {name: part}
        if folded(name) in ("fit", "sweep"):
            faults.append(f"[{name}] cannot be set here.")
        else:
            sections = _merged(sections, {folded(name): part})
    return sections


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        return new
    return {**old, **{key: _merged(old.get(key), part) for key, part in new.items()}}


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
    """Join nested names with dots: without quotes, TOML reads equation.alpha as two tables."""
    result: Record = {}
    for name, value in names.items():
        nested = isinstance(value, Mapping) and value and depth
        if nested and not any(str(key).casefold() in RANGE_KEYS for key in value):
            result |= {f"{name}.{key}": part for key, part in _dotted(value, depth - 1).items()}
        else:
            result[str(name)] = value
    return result


def _each(parts: Mapping[str, Any], place: str, read: Callable[[Any, str], Record]) -> Record:
    """Read each table, with its place, in a section whose own keys are the user's names."""
    return {
        str(name): read(part, f"{place}{name}.") if isinstance(part, Mapping) else part
        for name, part in parts.items()
    }


def _each_known(parts: Mapping[str, Any], place: str, keys: list[str], faults: list[str]) -> Record:
    return _each(parts, place, partial(_known, keys=keys, faults=faults))


def _known(given: Mapping[str, Any], place: str, keys: list[str], faults: list[str]) -> Record:
    """Return the entries that are among the keys, in their spelling. Others add to the faults."""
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
    """Return the advice for a key that is none of these: its own section, or the nearest one."""
    homes = [f"[{name}]" for name, section in SECTIONS.items() if key in section.model_fields]
    # In a table, a range, a point, a renewal or [fit], it is more likely mistyped than misplaced.
    is_mistyped = {"sheet", "count", "at", "share", "vary", "set"} & set(keys)
    if homes and not is_mistyped:
        return f"this key belongs under {' or '.join(homes)}."
    if key in BOUNDARY_KEYS and keys not in (CASE_KEYS, POINT_KEYS):
        return "this key belongs under [boundary.NAME]."
    return f"unknown key.{suggestion(key, keys) or ' Known here: ' + ', '.join(keys) + '.'}"


def _anchor(section: Any, key: str, folder: Path) -> None:
    """Make the path under this key absolute, if there is one."""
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
    changes = _nested(settings)
    dropped = {name for name, part in changes.items() if part is None and name in CASE_KEYS}
    data = {name: part for name, part in data.items() if name not in dropped}
    changes = {name: part for name, part in changes.items() if name not in dropped}
    return _overlay(data, normalise(changes, Path.cwd(), faults), ())


def parameters_among(settings: Mapping[str, Any], data: Record) -> frozenset[str]:
    """Return the parameters that these dotted keys have set in `data`, in plain letters."""
    names = normalise(_nested(settings), Path.cwd(), []).get("parameters", {})
    return frozenset(plain_name(_key_meant(name, data.get("parameters", {}))) for name in names)


def _nested(settings: Mapping[str, Any]) -> Record:
    """Turn dotted keys into nested tables. A dot in quotes is part of a name."""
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
    """Return the table's own spelling of a key. Capitals matter only where they tell two apart."""
    alike = [key for key in table if folded(key) == folded(typed)]
    return alike[0] if len(alike) == 1 else typed


def _is_another_table(old: Any, new: Mapping[str, Any]) -> bool:
    """Tell whether a measured table is replaced whole, so that its old keys no longer suit it."""
    return "data" in new or ("file" in new and isinstance(old, Mapping) and "data" in old)


def _overlay(old: Mapping[str, Any], new: Mapping[str, Any], path: tuple[str, ...]) -> Record:
    """Lay the new keys over the old ones, in the table at this path."""
    result = dict(old)
    is_a_side = len(path) == 2 and path[0] == "boundary"
    if is_a_side or path in (("time",), ("mesh",), ("output",)):
        for rival in (r for key in new if new[key] is not None for r in _DISPLACES.get(key, ())):
            result.pop(rival, None)
    has_parts = len(path) < (DEEPEST_IN_A_FIT if path[:1] == ("fit",) else DEEPEST)
    for typed, value in new.items():
        key = _key_meant(typed, old)
        if value is None:
            result.pop(key, None)
        elif isinstance(value, Mapping) and has_parts and (value or not path):
            below = result.get(key)
            if path[-1:] in (("parameters",), ("data",)) and _is_another_table(below, value):
                below = None
            result[key] = _overlay(below if isinstance(below, Mapping) else {}, value, (*path, key))
        else:
            result[key] = value
    return result
