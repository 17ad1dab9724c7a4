"""Build a Case, and report all of its faults together."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from app.base.arrays import Record, is_list
from app.base.errors import InputError, shorten
from app.case import keys, rules
from app.case.parameters import Parameters, VariedNumber
from app.case.schema import DIMENSIONS, IN_TIME, Case
from app.case.tables import table
from app.case.text import read_text
from app.case.values import asks_for_steady

MAX_MEGABYTES = 1  # beside the tables that stand in it
MAX_FAULTS = 30
MAX_NESTING = 30  # of a dotted key in the file
DEFAULT_STEPS, DEFAULT_TOLERANCE = 200, 1e-4  # if [time] names a grid, and if not

_RANGES = {
    "greater_than": "greater than",
    "greater_than_equal": "at least",
    "less_than": "less than",
    "less_than_equal": "at most",
}
_EXPECTED = {
    "model": "a table of keys and values",
    "dict": "a table of keys and values",
    "tuple": "a list",
    "bool": "true or false",
    "string": "a text in quotes",
    "path": "a path in quotes",
    "int": "a whole number",
    "float": "a number",
}


def load_case(path: str | Path | None = None, overrides: Mapping[str, Any] | None = None) -> Case:
    """Load the case in a TOML file, or else the paper's example.

    Overrides have dotted keys, as in {"time.steps": 400, "parameters.D": 0.2}. None removes a key.
    All faults of the case are raised together, as one `InputError`.
    """
    if path is None:
        return make_case(_paper_example(overrides or {}), overrides)
    file = keys.locate(path, Path.cwd())
    try:
        return _build(_read(file), file.parent, overrides or {})
    except InputError as error:
        lines = str(error).splitlines()
        named = [line if str(file) in line else f"{Path(path).name}: {line}" for line in lines]
        raise InputError("\n".join(named)) from None


def make_case(data: Mapping[str, Any] | Case, overrides: Mapping[str, Any] | None = None) -> Case:
    """Make a case of a dictionary laid out like the file, or of another case with overrides.

        case = app.make_case({"equation": {"alpha": 0.7, "initial": 1}, "mesh": {"shape": "disk"}})
        longer = app.make_case(case, {"time.end": 10})

    A Python function may stand for a formula, and a DataFrame or a pair of arrays for a table.
    """
    if isinstance(data, Case):
        return _build(data._given, Path.cwd(), overrides or {}, data._changed)
    return _build(data, Path.cwd(), overrides or {})


def with_values(case: Case, values: Mapping[str, float]) -> Case:
    """Return the case with these parameters or dotted keys set.

    They stay symbolic in the weights, so one discretisation serves all their values.
    """
    overrides = {}
    for name, value in values.items():
        varied = VariedNumber(value)
        varied.name = name
        overrides[name if "." in name else f"parameters.{name}"] = varied
    return make_case(case, overrides)


def stated(case: Case, key: str) -> Any:
    """Return a key such as "time.end" as the user gave it, or None if it has its default."""
    section, name = key.split(".")
    return case._given.get(section, {}).get(name)


def _paper_example(overrides: Mapping[str, Any]) -> Record:
    mesh = keys.override({}, overrides, []).get("mesh", {})
    axes = "xyz"[: DIMENSIONS.get(str(mesh.get("shape")).casefold(), 2)]
    exact = " * ".join(["t^alpha", *(f"{x}*(1-{x})" for x in axes)])
    equation = {"alpha": 0.5, "kirchhoff": "1 + s", "memory": 1, "exact": exact}
    return {"equation": equation, "time": {"derivative": "l2-1sigma"}}


def _read(file: Path) -> Record:
    text = read_text(file, MAX_MEGABYTES + table.MAX_MEGABYTES).replace("\N{NO-BREAK SPACE}", " ")
    without_tables = re.sub(r'(?m)^data = """(?:[^"\\]++|\\.)*+"""', "", text)
    if len(without_tables) > MAX_MEGABYTES * 2**20:
        raise InputError(f"{file} is larger than the limit of {MAX_MEGABYTES} MB.")
    if re.search(rf"(?m)^\s*\[*(?:[\w\"' -]++\.){{{MAX_NESTING}}}", without_tables):
        raise InputError(f"a key is nested more than {MAX_NESTING} deep.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("lists or tables are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.strip().split("\n")[-1]
        raise InputError(f"{error}: {shorten(line.strip())}{_toml_advice(line)}") from None


def _toml_advice(line: str) -> str:
    """Return a sentence on the likely mistake in a line that is no TOML, or nothing."""
    value = line.partition("=")[2].partition("#")[0].strip()[:200]
    if comma := re.search(r"(?:^|= *)(-?\d+,\d[\w+-]*)", value):
        return f"  Write decimals with a point: {comma[1].replace(',', '.')}."
    if point := re.search(r"(?:^|[=,\[] *)(-?(?:\.\d+|\d+\.)) *(?:$|[,\]}])", value):
        return f"  A point needs a digit on each side: {float(point[1])}."
    if value.count("{") > value.count("}"):
        return "  A table in { } must stand on one line. A longer one needs a [section] of its own."
    if re.search("[“”„‘’]", line):
        return '  Use straight quotes: ".'
    if "\\" in value:
        return "  Write paths with /, or in single quotes."
    if value in ("True", "False", "TRUE", "FALSE"):
        return f"  Write {value.lower()}."
    if value and value[0] not in "\"'[{" and not re.fullmatch(r"[-+\d.e]+", value):
        return f'  Formulas and words go in quotes: "{shorten(value)}".'
    doubtful = "=" in line or not line.isascii()
    return "  Is a key repeated, or in need of quotes?" if doubtful else ""


def _build(
    raw: Mapping[str, Any],
    folder: Path,
    overrides: Mapping[str, Any],
    changed: frozenset[str] = frozenset(),
) -> Case:
    """Check and freeze a case. `changed` are the parameters that earlier overrides have set."""
    faults: list[str] = []
    given = keys.override(keys.normalise(raw, folder, faults), overrides, faults)
    _drop_saved_defaults(given)
    parameters = Parameters(given)
    for name, fault in parameters.faults.items():
        own_alpha = name == "alpha" and "alpha" not in given.get("parameters", {})
        faults.append(f"{'equation' if own_alpha else 'parameters'}.{shorten(name)}: {fault}")
    faults += rules.conflicts(given, parameters)
    try:
        completed = _with_step_default(_without_keys_in_time(_without_alpha(given)), parameters)
        case = Case.model_validate(completed, context=parameters)
        faults += rules.mixes(case, given)
    except ValidationError as error:
        faults += [_describe(fault) for fault in error.errors() if fault["type"] != "reported"]
    if faults:
        distinct = list(dict.fromkeys(faults))
        more = [f"and {len(distinct) - MAX_FAULTS} more."] if len(distinct) > MAX_FAULTS else []
        raise InputError("\n".join(distinct[:MAX_FAULTS] + more))
    case._given, case._varied, case._unused = given, parameters.varied, parameters.unused(given)
    case._changed = changed | keys.parameters_among(overrides, given)
    return case


def _drop_saved_defaults(given: Record) -> None:
    """Remove the defaults that earlier releases saved beside keys that they cannot stand with."""
    mesh, equation = given.get("mesh", {}), given.get("equation", {})
    if "file" in mesh and isinstance(mesh.get("layers"), Mapping) and not mesh["layers"]:
        del mesh["layers"]
    capacity = equation.get("capacity")
    if isinstance(equation.get("alpha"), list) and type(capacity) is int and capacity == 1:
        del equation["capacity"]


def _without_alpha(given: Record) -> Record:
    """Leave out the Caputo term if the case has a kernel and no alpha."""
    equation = given.get("equation", {})
    return given | {"equation": {"alpha": None} | equation} if "kernel" in equation else given


def _without_keys_in_time(given: Record) -> Record:
    """Leave out the keys that a steady state has no use for, if the case asks for one."""
    if not asks_for_steady(given.get("time", {}).get("end")):
        return given
    return given | {
        name: {key: value for key, value in given.get(name, {}).items() if key not in unused}
        for name, unused in IN_TIME.items()
    }


def _with_step_default(given: Record, parameters: Parameters) -> Record:
    """Complete [time], so that it has either a number of steps or a tolerance."""
    time = given.get("time", {})
    if is_list(times := time.get("grid")) and len(times):
        steps = rules.steps_in(times, parameters)
        return given | {"time": {"end": times[-1]} | time | {"steps": steps}}
    if "steps" in time or "tolerance" in time:
        return given
    if rules.names_a_grid(time):
        return given | {"time": time | {"steps": DEFAULT_STEPS}}
    return given | {"time": time | {"tolerance": DEFAULT_TOLERANCE}}


def _describe(fault: Any) -> str:
    """Put one of pydantic's faults into plain words."""
    place = ".".join(shorten(part) for part in fault["loc"] if isinstance(part, str))
    kind, found = fault["type"], shorten(fault["input"])
    if kind == "input":
        return f"{place}: {fault['ctx']['text']}"
    if kind in _RANGES:
        (limit,) = fault["ctx"].values()
        return f"{place}: it must be {_RANGES[kind]} {limit:,}, not {found}."
    if kind == "too_long":
        limit, count = fault["ctx"]["max_length"], len(fault["input"])
        return f"{place}: it has {count:,} entries, and the limit is {limit:,}."
    if kind == "too_short":
        return f"{place}: it is empty."
    if kind == "missing":
        return f"{place}: it must be given."
    if place.startswith("solver.petsc."):  # pydantic reports each type that was tried
        return f"{place.rpartition('.')[0]}: expected a number, a text, true or false, not {found}."
    if expected := _EXPECTED.get(kind.partition("_")[0]):
        return f"{place}: expected {expected}, not {found}."
    return f"{place}: {found} cannot stand here."
