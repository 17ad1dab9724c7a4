"""Rules that tie several keys together. They read the raw data, so no other fault hides them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from app.base.arrays import Record, is_list, listed
from app.base.errors import InputError
from app.case.parameters import Parameters, leaves
from app.case.schema import (
    AXES,
    DIMENSIONS,
    OF_A_SCHEME,
    OF_A_SHAPE,
    Case,
    is_random,
    named_formulas,
)
from app.case.values import asks_for_steady
from app.formulas.noise import ON_ONE_MESH, Noise

_RIVALS = [
    ("time", "steps", "tolerance"),
    ("output", "frames", "times"),
    *(("mesh", "file", key) for key in OF_A_SHAPE),
]
_EXCHANGES = [{"transfer"}, {"bath"}, {"bath", "transfer"}]
_CONDITIONS = [
    *({key} for key in ("value", "inflow", "feed", "outflow")),
    *_EXCHANGES,
    *(keys | {"ambient"} for keys in _EXCHANGES),
]
_BOXES = ("interval", "square", "cube")
_ROUND_OFF = 1e-12  # times that differ by this share of time.end are the same


def conflicts(data: Record, parameters: Parameters) -> Iterator[str]:
    """Yield a message for each rule that the case breaks."""
    for name, first, second in _RIVALS:
        if {first, second} <= data.get(name, {}).keys():
            yield f"{name}.{first} and {name}.{second} are both given. Remove one of them."
    yield from _grid(data.get("time", {}), parameters)
    yield from _rule(data.get("time", {}))
    yield from _mesh(data.get("mesh", {}))
    for name, part in data.get("boundary", {}).items():
        if isinstance(part, dict):
            yield from _boundary(name, part, data.get("equation", {}), parameters)
    yield from _interfaces(data.get("interface", {}), parameters)
    yield from _points(data.get("point", {}))
    yield from _derivatives(data.get("equation", {}), parameters)
    yield from _materials(data.get("equation", {}), parameters)
    yield from _output(data.get("output", {}), _end(data.get("time", {}), parameters), parameters)


def mixes(case: Case, data: Record) -> Iterator[str]:
    """Yield a message for each mix of valid keys that cannot work."""
    equation, time = case.equation, data.get("time", {})
    if (law := case.beyond_the_schemes) and not case.time.is_steady:
        named = "scheme" if "scheme" in time and case.time.derivative == "auto" else "derivative"
        if named == "scheme" or case.time.derivative not in ("auto", "radau"):
            yield f'time.{named}: only Radau\'s method takes {law}. Set time.derivative = "radau".'
    if equation.kernel and case.time.is_steady:
        yield 'equation.kernel cannot go with time.end = "steady". Remove it, or give a late end.'
    if equation.alpha is None and "capacity" in data["equation"]:
        yield "equation.capacity belongs to equation.alpha. Without that, write it into the kernel."
    if equation.viscosity_order and not equation.viscosity:
        yield "equation.viscosity_order needs equation.viscosity."
    for key, formula in named_formulas(case):
        if formula.expr.has(Noise) and key not in ("equation.initial", "equation.initial_rate"):
            yield f"{key}: random(seed) gives values at the nodes, and is for initial data alone."
    if is_random(case) and case.accuracy.tolerance:
        yield f"accuracy.tolerance: {ON_ONE_MESH} Use time.tolerance."
    if is_random(case) and any(point.initial for point in case.point.values()):
        yield "random(seed) sets u at every node, so no point can have an initial mass beside it."
    if case.time.is_steady and any(part.renew for part in case.boundary.values()):
        yield 'time.end = "steady" cannot go with a bath that is renewed. Give a late end.'
    yield from _flux(case)
    yield from _periodic(case)


def _flux(case: Case) -> Iterator[str]:
    is_given = {"memory": case.equation.memory.expr != 0, "viscosity": case.equation.viscosity}
    for key in is_given:
        if is_given[key] and "flux" in case.output.fields:
            yield (
                f'output.fields: "flux" cannot go with equation.{key}, whose part of it depends on '
                "the past of u. The inflows have that part, and ParaView's Gradient filter gives "
                "∇u."
            )


def _periodic(case: Case) -> Iterator[str]:
    mesh = case.mesh
    for axis in mesh.periodic_axes if mesh.file is None else ():
        name = AXES[axis]
        if mesh.shape not in _BOXES or axis >= DIMENSIONS[mesh.shape]:
            yield f"mesh.periodic: the {mesh.shape} has no two sides across {name} to be joined."
        if name == "x" and (mesh.symmetry or case.interface):
            rival = "mesh.symmetry" if mesh.symmetry else "an [interface]"
            yield f"mesh.periodic: x cannot be periodic beside {rival}."
        for side in case.boundary:
            if side.casefold() in (f"{name}min", f"{name}max"):
                yield f"boundary.{side}: that side is periodic, and takes no condition."


def _constant(value: Any, parameters: Parameters) -> float:
    """Return the value of a constant, or NaN for anything else, which the schema reports."""
    with suppress(InputError):
        return parameters.constant(value)
    return math.nan


def names_a_grid(time: Record) -> bool:
    """Tell whether [time] asks for a kind of grid, so that no tolerance may choose one."""
    return "grading" in time or str(time.get("grid", "auto")).casefold() != "auto"


def steps_in(times: Any, parameters: Parameters) -> int:
    """Count the steps in a list of times, which may leave out the 0."""
    return len(times) - int(_constant(times[0], parameters) == 0)


def _listed_times(time: Record) -> tuple[Any, ...]:
    """Return the times in time.grid, or none if it names a kind of grid."""
    grid = time.get("grid", "auto")
    return () if isinstance(grid, str) else listed(grid)


def _end(time: Record, parameters: Parameters) -> float:
    if asks_for_steady(time.get("end")):
        return math.nan  # no time is compared with it
    times = _listed_times(time)
    return _constant(time.get("end", times[-1] if times else 1), parameters)


def _grid(time: Record, parameters: Parameters) -> Iterator[str]:
    if "tolerance" in time and "steps" not in time and names_a_grid(time):
        yield "time.tolerance chooses its own grid. Remove grid and grading, or give steps."
    if not (times := _listed_times(time)):
        return
    last, end = _constant(times[-1], parameters), _end(time, parameters)
    if abs(last - end) > _ROUND_OFF * end:
        yield f"time.grid: its last time is {last:g}, but time.end is {end:g}."
    steps = steps_in(times, parameters)
    if "grading" in time or time.get("steps", steps) != steps:
        yield "time.grid lists the times. Remove steps and grading."


def _rule(time: Record) -> Iterator[str]:
    rule, scheme = (str(time.get(key, "auto")).casefold() for key in ("derivative", "scheme"))
    if rule == "radau" and scheme == "linearized":
        yield 'time.scheme = "linearized" cannot go with time.derivative = "radau". Remove one.'
    is_radau = rule == "radau" or (rule == "auto" and not time.keys() & OF_A_SCHEME)
    if "stages" in time and not is_radau:
        yield 'time.stages belongs to Radau\'s method. Set time.derivative = "radau", or remove it.'


def _mesh(mesh: Record) -> Iterator[str]:
    if isinstance(mesh.get("file"), str) and not Path(mesh["file"]).is_file():
        yield f"mesh.file: there is no file {mesh['file']}."
    shape = str(mesh.get("shape", "square")).casefold()
    for key in sorted({"facets", "regions"} & mesh.keys() if "file" not in mesh else ()):
        yield f"mesh.{key} belongs to a mesh.file, and none is given."
    if (mesh.get("layers") or "inner_radius" in mesh) and shape in DIMENSIONS.keys() - _BOXES:
        yield f"mesh.layers and mesh.inner_radius need a box, and the shape is {shape}."
    if "inner_radius" in mesh and "symmetry" not in mesh:
        yield "mesh.inner_radius needs mesh.symmetry."
    for key in ("divisions", "size"):
        count = len(listed(mesh.get(key)))
        if shape in DIMENSIONS and count not in (1, DIMENSIONS[shape]):
            yield f"mesh.{key}: the {shape} has {DIMENSIONS[shape]} axes, but the list has {count}."


def _boundary(name: str, part: Record, equation: Record, parameters: Parameters) -> Iterator[str]:
    place = f"boundary.{name}"
    if "renew" in part and "bath" not in part:
        yield f"{place}.renew needs {place}.bath."
    elif part.keys() - {"renew"} not in _CONDITIONS:
        found = " and ".join(sorted(part)) or "nothing"
        yield (
            f"{place}: give one of value, inflow, feed, outflow, transfer with ambient, or bath "
            f"with or without those two, not {found}."
        )
    if part.get("outflow", True) is not True:
        yield f"{place}.outflow: it can only be true. For a closed wall, write inflow = 0."
    for key in sorted({"feed", "outflow"} & part.keys() if "velocity" not in equation else ()):
        yield f"{place}.{key} needs equation.velocity."
    if "bath" in part:
        yield from _positive(f"{place}.bath", part["bath"], parameters)
        if math.isnan(_constant(part.get("ambient", 0), parameters)):
            yield f"{place}.ambient: beside a bath it is the value at t = 0, and so a constant."


def _interfaces(interfaces: Record, parameters: Parameters) -> Iterator[str]:
    for first, neighbours in interfaces.items():
        for second, part in neighbours.items() if isinstance(neighbours, dict) else ():
            place = f"interface.{first}.{second}"
            if not isinstance(part, dict) or "transfer" not in part:
                yield f"{place}: expected [interface.REGION.REGION], with the key transfer."
            elif _constant(part["transfer"], parameters) < 0:
                yield f"{place}.transfer: it must not be negative."


def _points(points: Record) -> Iterator[str]:
    for name, part in points.items():
        if not isinstance(part, dict):
            yield f"point.{name}: expected [point.NAME], with the keys at, and rate or initial."
        elif not {"rate", "initial"} & part.keys():
            yield f"point.{name}: give rate, initial or both."


def _derivatives(equation: Record, parameters: Parameters) -> Iterator[str]:
    orders, capacities = (listed(equation.get(key, 1)) for key in ("alpha", "capacity"))
    if len(capacities) != len(orders) and "capacity" in equation:
        yield (
            f"equation.capacity: alpha has {len(orders)} derivatives, and each needs one capacity; "
            f"found {len(capacities)}."
        )
    if len(capacities) == 1:  # one of several may vanish
        yield from _positive("equation.capacity", capacities, parameters)


def _materials(equation: Record, parameters: Parameters) -> Iterator[str]:
    for key in ("kirchhoff", "partition"):
        yield from _positive(f"equation.{key}", equation.get(key, 1), parameters)
    if "dispersivity" not in equation:  # else it may be all the diffusion there is
        given = equation.get("diffusivity", 1)
        parts = given.values() if isinstance(given, dict) else [given]
        scalars = [part for part in parts if not is_list(part)]
        yield from _positive("equation.diffusivity", scalars, parameters)
    elif "velocity" not in equation:
        yield "equation.dispersivity needs equation.velocity."


def _output(output: Record, end: float, parameters: Parameters) -> Iterator[str]:
    for key in ("times", "samples"):
        times = [_constant(time, parameters) for time in listed(output.get(key, []))]
        if late := [time for time in times if time > end * (1 + _ROUND_OFF)]:
            yield f"output.{key}: {late[0]:g} is later than time.end = {end:g}."


def _positive(key: str, given: Any, parameters: Parameters) -> Iterator[str]:
    for value in leaves(given):
        if (number := _constant(value, parameters)) <= 0:
            sign = "negative" if number < 0 else "zero"
            yield f"{key}: {number:g} is {sign}, and it must be positive."
