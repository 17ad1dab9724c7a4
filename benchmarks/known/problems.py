"""Problems whose answers are known without the solver: from transforms, series and closed forms.

Each is held to its tolerance in the columns that its answer has.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import mpmath as mp
import numpy as np
from scipy.optimize import brentq

from benchmarks.known.laplace import Answer, Body, End, Layer, inflow, inverted, transfer, value

type Table = dict[str, Any]


class Problem(NamedTuple):
    dimension: int
    case: Table
    answer: Answer


def _case(
    equation: Table, mesh: Table, boundary: Table, samples: list[float], probes: Table | None = None
) -> Table:
    output = {"frames": 0, "samples": samples, "probes": probes or {}}
    sections = {"equation": equation, "mesh": mesh, "boundary": boundary}
    return sections | {"time": {"end": samples[-1]}, "output": output}


def _only(answer: Answer, *names: str) -> Answer:
    return lambda t: {name: answer(t)[name] for name in names}


def condition(end: End) -> Table:
    if end.bath:
        return {"bath": end.bath}
    if end.of_value and end.of_inflow:
        return {"transfer": end.of_value, "ambient": end.given / end.of_value}
    return {"value" if end.of_value else "inflow": end.given}


def _slab(body: Body, samples: list[float], *names: str, **equation: Any) -> Problem:
    boundary = dict(zip(body.names, map(condition, body.ends), strict=True))
    equation = {"alpha": body.alpha} | equation
    case = _case(equation, {"shape": "interval"}, boundary, samples, body.probes)
    return Problem(1, case, _only(inverted(body), *names) if names else inverted(body))


def _changed(problem: Problem, dimension: int, **sections: Table) -> Problem:
    merged = {name: problem.case.get(name, {}) | keys for name, keys in sections.items()}
    return Problem(dimension, problem.case | merged, problem.answer)


STEP = value(1), value(0)
FILLING = value(1), inflow(0)
INTO_XMIN = "inflow_xmin", "amount_xmin"


def slab() -> Problem:
    return _slab(Body(0.5, [Layer(1)], STEP, {"m": 0.3}), [0.001, 0.1, 1])


def small_order() -> Problem:
    return _slab(Body(0.1, [Layer(1, 0.01)], STEP, {"m": 0.1}), [0.01, 1], diffusivity=0.01)


def offset() -> Problem:
    body = Body(1, [Layer(1, initial=300)], (value(300.01), inflow(0)), {"m": 0.5})
    return _slab(body, [0.001, 0.3, 1], *INTO_XMIN, "probe_m", initial=300)


def offset_pulse() -> Problem:
    rise = _slab(Body(0.8, [Layer(1)], FILLING, {"m": 0.5}), [0.35, 0.5, 1], initial=300)

    def answer(t: float) -> dict[str, float]:
        steps = [(0.01, t - 0.3), (-0.01, t - 0.4)]
        return {
            name: base + sum(height * rise.answer(age)[name] for height, age in steps if age > 0)
            for name, base in (("probe_m", 300), ("amount_xmin", 0), ("inflow_xmin", 0))
        }

    pulse = {"xmin": {"value": "300 + 0.01 * step(t - 0.3) * step(0.4 - t)"}}
    return _changed(rise, 1, boundary=pulse)._replace(answer=answer)


def front() -> Problem:
    body = Body(1, [Layer(1, 1e-10)], FILLING, {"near": 2e-4})
    return _slab(body, [360, 3600], *INTO_XMIN, "probe_near", diffusivity=1e-10)


def wall(samples: tuple[float, ...] = (2, 10)) -> Problem:
    body = Body(0.95, [Layer(0.51), Layer(1, 0.01)], STEP, {})
    return _slab(body, list(samples), diffusivity="1 + (0.01 - 1) * step(x - 0.51)")


def barrier() -> Problem:
    body = Body(1, [Layer(0.501), Layer(0.511, 1e-4), Layer(1)], STEP, {})
    return _slab(body, [1, 20], diffusivity="1 + (1e-4 - 1) * step(0.005 - abs(x - 0.506))")


def tail() -> Problem:
    body = Body(1, [Layer(1, initial=1)], (transfer(5), transfer(5)), {"m": 0.5})
    return _slab(body, [0.01, 0.5, 1], "probe_m", *INTO_XMIN, initial=1)


def reaction_layer() -> Problem:
    body = Body(0.6, [Layer(1, reaction=1e6)], FILLING, {"near": 0.002})
    return _slab(body, [1e-8, 1], *INTO_XMIN, "probe_near", reaction=1e6)


def initial_jump() -> Problem:
    layers = [Layer(0.3, 0.01, initial=1), Layer(1, 0.01)]
    body = Body(0.7, layers, (inflow(0), inflow(0)), {"left": 0.29, "right": 0.33})
    columns = "probe_left", "probe_right"
    return _slab(body, [0.01, 1], *columns, initial="step(0.3 - x)", diffusivity=0.01)


def memory() -> Problem:
    body = Body(0.7, [Layer(1)], STEP, {"m": 0.5}, memory=lambda s: -1 / (s + 2))
    return _slab(body, [0.1, 2], memory="-exp(-2*t)")


def _product_of_slabs(dimension: int, samples: list[float]) -> Problem:
    """For α = 1, a box that empties is the product of slabs."""
    slab = inverted(Body(1, [Layer(1, initial=1)], (value(0), value(0)), {"p": 0.2}))

    def answer(t: float) -> dict[str, float]:
        left = (1 + 2 * slab(t)["amount_xmin"]) ** dimension
        probe = slab(t)["probe_p"] ** dimension
        return {"amount_xmin": (left - 1) / (2 * dimension), "probe_p": probe}

    mesh = {"shape": "square" if dimension == 2 else "cube"}
    probes, boundary = {"p": [0.2] * dimension}, {"default": {"value": 0}}
    equation = {"alpha": 1, "initial": 1}
    return Problem(dimension, _case(equation, mesh, boundary, samples, probes), answer)


def _growing(shape: str, u: str, known: dict[str, float], probes: Table, **more: Any) -> Problem:
    """t^α times a function that diffusion leaves alone. `known` has its columns at t = 1."""
    equation = {"alpha": 0.6, "source": f"gamma(1 + alpha) * ({u})"} | more
    boundary = {"default": {"value": f"t^alpha * ({u})"}}
    case = _case(equation, {"shape": shape}, boundary, [0.1, 1], probes)
    return Problem(2, case, lambda t: {name: t**0.6 * size for name, size in known.items()})


def corner() -> Problem:
    """The re-entrant corner at (½, ½). The angle counts from the notch's upright side."""
    angle = "(atan2(x - y, 1 - x - y) + 3*pi/4)"
    u = f"((x - 0.5)^2 + (y - 0.5)^2)^(1/3) * sin(2/3 * {angle})"
    known = {"probe_near": math.hypot(0.05, 0.05) ** (2 / 3), "probe_far": 0.125 ** (1 / 3)}
    return _growing("l-shape", u, known, {"near": [0.45, 0.45], "far": [0.25, 0.25]})


def checkerboard(contrast: float) -> Problem:
    """Kellogg's singularity r^γ, where four squares of two diffusivities meet."""
    power = brentq(lambda g: contrast * math.tan(g * math.pi / 4) ** 2 - 1, 1e-3, 1)
    quarter, ratio = power * math.pi / 4, 1 / math.tan(power * math.pi / 4)
    x, y = "(x - 0.5)", "(y - 0.5)"
    high, radial = f"step({x} * {y})", f"({x}^2 + {y}^2)^{power / 2}"
    tilt = f"{power} * (atan2(abs{y}, abs{x}) - pi/4)"
    first = f"(2*step({x} + {y}) - 1) * cos({tilt})"
    second = f"(2*step({y} - {x}) - 1) * {ratio} * sin({tilt})"
    assert math.isclose(ratio * math.sin(quarter), math.cos(quarter))
    u = f"{radial} * ({high} * {first} + (1 - {high}) * {second})"
    known = {"probe_p": math.hypot(0.2, 0.2) ** power}
    diffusivity = f"1 + {contrast - 1} * {high}"
    return _growing("square", u, known, {"p": [0.7, 0.7]}, diffusivity=diffusivity)


def meeting_parts() -> Problem:
    """The elements hold u exactly, but a corner's inflow must be shared between two sides."""
    return _growing("square", "x + 2*y", {"inflow_xmin": -1, "inflow_ymax": 2}, {})


def _round(body: Body, samples: list[float], **equation: Any) -> Problem:
    probes = {name: [r] + [0] * (body.dimension - 1) for name, r in body.probes.items()}
    mesh = {"shape": "disk" if body.dimension == 2 else "ball"}
    boundary = {"surface": condition(body.ends[1])}
    case = _case({"alpha": body.alpha} | equation, mesh, boundary, samples, probes)
    return Problem(body.dimension, case, inverted(body))


def _round_body(alpha: float, layers: list[Layer], surface: End, dimension: int) -> Body:
    return Body(alpha, layers, (inflow(0), surface), {"p": 0.6}, dimension, ("", "surface"))


def disk() -> Problem:
    return _round(_round_body(0.7, [Layer(1)], value(1), 2), [0.02, 0.5])


def inclusion() -> Problem:
    body = _round_body(0.8, [Layer(0.45, 0.05), Layer(1)], value(1), 2)
    return _round(body, [0.1, 2], diffusivity="1 - 0.95 * step(0.45^2 - x^2 - y^2)")


def ball() -> Problem:
    body = _round_body(0.8, [Layer(1, initial=1)], transfer(4), 3)
    return _round(body, [0.05, 0.5], initial=1)


def _extruded(line: Problem, shape: str, dimension: int) -> Problem:
    probes = line.case["output"]["probes"]
    probes = {name: [x] + [0.37] * (dimension - 1) for name, x in probes.items()}
    sides = {"default": {"inflow": 0}}
    return _changed(
        line, dimension, mesh={"shape": shape}, boundary=sides, output={"probes": probes}
    )


def plane_front() -> Problem:
    body = Body(0.9, [Layer(1, 1e-3)], FILLING, {"near": 0.01})
    line = _slab(body, [0.1, 1], *INTO_XMIN, "probe_near", diffusivity=1e-3)
    return _extruded(line, "square", 2)


def kirchhoff(dimension: int) -> Problem:
    """A Kirchhoff coefficient that grows severalfold, with memory, by a manufactured solution."""
    exact = "(t^alpha + t^2) * " + " * ".join(f"sin(pi*{x})" for x in "xyz"[:dimension])

    def answer(t: float) -> dict[str, float]:
        height = t**0.5 + t**2
        energy = height**2 * dimension * np.pi**2 / 2**dimension
        return {
            "probe_p": height * math.sin(0.3 * np.pi) ** dimension,
            "integral": height * (2 / np.pi) ** dimension,
            "kirchhoff": 1 + energy,
        }

    equation = {"alpha": 0.5, "kirchhoff": "1 + s", "memory": "exp(-t)", "exact": exact}
    mesh = {"shape": "square" if dimension == 2 else "cube"}
    return Problem(dimension, _case(equation, mesh, {}, [0.1, 1], {"p": [0.3] * dimension}), answer)


def column() -> Problem:
    """Advection with immobile water, towards a boundary layer a thousandth of the length thick."""
    layer = Layer(1, 1e-3, velocity=1, derivative=lambda s: s + mp.sqrt(s) / 2)
    body = Body(1, [layer], STEP, {"m": 0.5, "near": 0.999})
    equation = {"alpha": [1, 0.5], "capacity": [1, 0.5], "velocity": 1, "diffusivity": 1e-3}
    answer = _only(inverted(body, digits=80), "probe_m", "probe_near", "amount_xmax")
    return _slab(body, [2, 5], **equation)._replace(answer=answer)


def capsule() -> Problem:
    """A coated sphere with a partition and a contact resistance, in a finite bath."""
    layers = [Layer(1, initial=1, resistance=5), Layer(1.25, 0.1, partition=0.5)]
    body = Body(0.7, layers, (inflow(0), End(1, 0, bath=20)), {"p": 0.5}, dimension=3)
    equation = {
        "alpha": 0.7,
        "initial": {"core": 1, "coat": 0},
        "diffusivity": {"core": 1, "coat": 0.1},
        "partition": {"core": 1, "coat": 0.5},
    }
    mesh = {"shape": "interval", "symmetry": "spherical", "layers": {"core": 1, "coat": 0.25}}
    case = _case(equation, mesh, {"xmax": {"bath": 20}}, [0.1, 1, 20], body.probes)
    return Problem(1, case | {"interface": {"core": {"coat": {"transfer": 0.2}}}}, inverted(body))


def wave() -> Problem:
    """The Ablowitz-Zeppetella wave of Fisher's equation."""
    u = "(1 + exp((x - 10) / sqrt(6) - 5 * {t} / 6))^(-2)"
    equation = {"alpha": 1, "source": "u * (1 - u)", "initial": u.format(t=0)}
    mesh, boundary = {"shape": "interval", "size": 40}, {"default": {"value": u.format(t="t")}}
    return Problem(
        1,
        _case(equation, mesh, boundary, [4, 8], {"p": 20}),
        lambda t: {"probe_p": (1 + math.exp(10 / 6**0.5 - 5 * t / 6)) ** -2},
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "slab": slab,
    "small order": small_order,
    "offset": offset,
    "offset pulse": offset_pulse,
    "front": front,
    "wall": wall,
    "barrier": barrier,
    "tail": tail,
    "reaction layer": reaction_layer,
    "initial jump": initial_jump,
    "memory": memory,
    "column": column,
    "capsule": capsule,
    "wave": wave,
    "square": lambda: _product_of_slabs(2, [0.002, 0.02]),
    "corner": corner,
    "checkerboard": lambda: checkerboard(20),
    "meeting parts": meeting_parts,
    "disk": disk,
    "inclusion": inclusion,
    "plane front": plane_front,
    "plane wall": lambda: _extruded(wall(), "square", 2),
    "Kirchhoff 2D": lambda: kirchhoff(2),
    "cube": lambda: _product_of_slabs(3, [0.01, 0.05]),
    "ball": ball,
    "solid wall": lambda: _extruded(wall((10,)), "cube", 3),
    "Kirchhoff 3D": lambda: kirchhoff(3),
}
