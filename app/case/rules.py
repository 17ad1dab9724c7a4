"""Rules that tie several keys together. They read the raw data, so no other fault hides them."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from app.base.arrays import Record
from app.base.errors import InputError
from app.case.parameters import Parameters
from app.case.schema import DIMENSIONS

_RIVALS = [
    ("time", "steps", "tolerance"),
    ("output", "frames", "times"),
    ("mesh", "file", "shape"),
    ("mesh", "file", "divisions"),
    ("mesh", "file", "size"),
]


def conflicts(data: Record, parameters: Parameters) -> Iterator[str]:
    for name, first, second in _RIVALS:
        if {first, second} <= data.get(name, {}).keys():
            yield f"{name}.{first} and {name}.{second} are both given. Remove one of them."
    yield from _grid(data.get("time", {}))
    yield from _mesh(data.get("mesh", {}))
    for name, part in data.get("boundary", {}).items():
        if isinstance(part, dict):
            yield from _boundary(name, set(part))
    yield from _materials(data.get("equation", {}), parameters)
    end = _constant(data.get("time", {}).get("end", 1), parameters)
    for key in ("times", "samples"):
        times = [_constant(time, parameters) for time in _each(data.get("output", {}).get(key, []))]
        if late := [time for time in times if time > end * (1 + 1e-12)]:
            yield f"output.{key}: {late[0]:g} is later than time.end = {end:g}."


def _each(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def _constant(value: Any, parameters: Parameters) -> float:
    """NaN for anything else: the schema reports faulty values."""
    with suppress(InputError):
        if (expr := parameters.formula(value)).is_Number:
            return float(expr)
    return float("nan")


def names_a_grid(time: Record) -> bool:
    return "grading" in time or str(time.get("grid", "auto")).casefold() != "auto"


def _grid(time: Record) -> Iterator[str]:
    if "tolerance" in time and "steps" not in time and names_a_grid(time):
        yield "time.tolerance chooses its own grid. Remove grid and grading, or give steps."


def _mesh(mesh: Record) -> Iterator[str]:
    if isinstance(mesh.get("file"), str) and not Path(mesh["file"]).is_file():
        yield f"mesh.file: there is no file {mesh['file']}."
    shape = str(mesh.get("shape", "square")).casefold()
    for key in ("divisions", "size"):
        count = len(_each(mesh.get(key)))
        if shape in DIMENSIONS and count not in (1, DIMENSIONS[shape]):
            yield f"mesh.{key}: the {shape} has {DIMENSIONS[shape]} axes, but the list has {count}."


def _boundary(name: str, keys: set[str]) -> Iterator[str]:
    if keys not in ({"value"}, {"inflow"}, {"transfer"}, {"transfer", "ambient"}):
        found = " and ".join(sorted(keys)) or "nothing"
        yield f"boundary.{name}: give one of value, inflow, or transfer with ambient, not {found}."


def _materials(equation: Record, parameters: Parameters) -> Iterator[str]:
    for key in ("diffusivity", "capacity", "kirchhoff"):
        given = equation.get(key, 1)
        for value in given.values() if isinstance(given, dict) else [given]:
            if (number := _constant(value, parameters)) <= 0:
                sign = "negative" if number < 0 else "zero"
                yield f"equation.{key}: {number:g} is {sign}, and it must be positive."
