"""Keys as people type them: brought to one spelling, and overridden from the command line."""

import re
import tomllib
from collections.abc import Iterator, Mapping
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

BOUNDARY_KEYS = list(schema.Boundary.model_fields)
RENEW_KEYS = list(schema.Renew.model_fields)
POINT_KEYS = list(schema.PointSource.model_fields)
TABLE_KEYS = list(Source.model_fields)
FIT_KEYS = ["vary", "data", "weights", "experiments", "predict", "target"]
EXPERIMENT_KEYS = ["set", "data", "target"]
RANGE_KEYS = ["from", "to", "count", "log"]
DEEPEST_IN_A_FIT = 7  # tables around a key, as in fit.experiments.A.set.boundary.B.renew.share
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
            result[name] = _fit(section, folder, faults)
    for key in filter(result.get("equation", {}).__contains__, ("initial", "initial_rate")):
        try:
            result["equation"][key] = copied(result["equation"][key])
        except InputError as error:
            raise InputError(f"equation.{key}: {error}") from None
    for table, key in files_in(result):
        _anchor(table, key, folder)
    _anchor(result.get("output"), "directory", folder)
    return result


def files_in(data: Record) -> Iterator[tuple[Record, str]]:
    """Yield each table of the case that names an input file, with the key that does so."""
    tables = [data.get("mesh"), *data.get("parameters", {}).values()]
    for part in parts_of_a_fit(data):
        tables += part["data"].values() if isinstance(part.get("data"), dict) else []
        yield from files_in(part["set"]) if isinstance(part.get("set"), dict) else ()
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
        fit["experiments"] = {
            str(name): _experiment(
                part, f"fit.experiments.{name}.", EXPERIMENT_KEYS, folder, faults
            )
            if isinstance(part, Mapping)
            else part
            for name, part in fit["experiments"].items()
        }
    return fit


def _experiment(
    given: Mapping[str, Any], place: str, keys: list[str], folder: Path, faults: list[str]
) -> Record:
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
        elif folded(name) not in schema.Case.model_fields or not isinstance(part, Mapping):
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
    is_like_no_section = {"sheet", "vary", "count", "at", "share", "set"} & set(keys)
    if homes and not is_like_no_section:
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
    changes = _nested(settings)
    dropped = {name for name, part in changes.items() if part is None} & {*schema.Case.model_fields}
    data, changes = ({k: v for k, v in own.items() if k not in dropped} for own in (data, changes))
    return _overlay(data, normalise(changes, Path.cwd(), faults), ())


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
        has_parts = len(path) < (DEEPEST_IN_A_FIT if path[:1] == ("fit",) else 3)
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
