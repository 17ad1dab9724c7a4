"""Seeded problems whose widths, contrasts, times and offsets range over ten decades.

Each is a body in one dimension, with its answer from Laplace inversion. Lengths, diffusivities and
values of u have random units too.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import mpmath as mp
import numpy as np

from benchmarks.known.laplace import Body, End, Layer, Number, inflow, inverted, transfer, value
from benchmarks.known.problems import Problem, Table, condition

DECADES = 10
DIGITS = 50  # of the arithmetic: offsets and contrasts use up twenty
ORDERS = (0.3, 0.5, 0.8, 1.0, 1.0)

type Response = Callable[[Number, Number], Number]
"""∫ exp(−k |x − y|) f(y) dy over the whole line, as a function of x and k."""


class Draw:
    """A draw has the random numbers that all kinds of problem share."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.alpha = float(self.random.choice(ORDERS))
        self.length, self.a, self.size = (self.decades(-5, 5) for _ in range(3))
        self.offset = self.size * self.decades(-2, DECADES - 2) * self.random.integers(2)
        self.width = self.length * self.decades(-DECADES, 0) / 10
        self.place = self.length * round(self.random.uniform(0.2, 0.7), 4)

    def decades(self, low: float, high: float) -> float:
        return float(f"{10 ** self.random.uniform(low, high):.3g}")

    def time(self, reach: float, a: float) -> float:
        """Return when diffusion has come so far, within the limits of time.end."""
        return float(f"{np.clip((reach**2 / a) ** (1 / self.alpha), 1e-29, 1e29):.3g}")

    def far_end(self) -> End:
        h = self.a / self.length * self.decades(-DECADES / 2, DECADES / 2)
        return [value(self.offset), inflow(0), transfer(h, self.offset)][self.random.integers(3)]

    def problem(self, body: Body, end: float, columns: list[str], **sections: Table) -> Problem:
        case: Table = {
            "equation": {"alpha": self.alpha, "diffusivity": self.a, "initial": self.offset},
            "mesh": {"shape": "interval", "size": self.length},
            "boundary": dict(zip(body.names, map(condition, body.ends), strict=True)),
            "time": {"end": end},
            "output": {"frames": 0, "samples": [end], "probes": body.probes},
        }
        case |= {name: case.get(name, {}) | keys for name, keys in sections.items()}
        answer = inverted(body, DIGITS)
        return Problem(1, case, lambda t: {name: answer(t)[name] for name in columns})


def _bell(place: float, width: float) -> tuple[str, Response]:
    def response(x: Number, k: Number) -> Number:
        half, z = k * width / 2, (x - place) / width
        return sum(mp.exp(half**2 + 2 * half * z * s) * mp.erfc(half + z * s) for s in (1, -1)) / 2

    return f"exp(-((x - {place}) / {width})^2) / ({width} * sqrt(pi))", response


def _cusp(place: float, width: float) -> tuple[str, Response]:
    def response(x: Number, k: Number) -> Number:
        distance, thin = abs(x - place), k * width
        return (mp.exp(-k * distance) - thin * mp.exp(-distance / width)) / (1 - thin**2)

    return f"exp(-abs(x - {place}) / {width}) / (2 * {width})", response


def _block(place: float, width: float) -> tuple[str, Response]:
    def response(x: Number, k: Number) -> Number:
        ends = (x - place + width, place + width - x)
        return sum(mp.sign(d) * -mp.expm1(-k * abs(d)) for d in ends) / (2 * k * width)

    return f"step({width} - abs(x - {place})) / (2 * {width})", response


def _spot(draw: Draw, response: Response, strength: float, lasts: bool) -> Layer:
    """A layer with a source, or with an initial mass, of this shape."""

    def forced(s: Number, x: Number) -> Number:
        z = s**draw.alpha
        k = mp.sqrt(z / draw.a)
        return strength * (1 if lasts else z) / s * response(x, k) / (2 * k * draw.a)

    return Layer(draw.length, draw.a, draw.offset, forced=forced)


def narrow(draw: Draw) -> Problem:
    """A narrow source or initial mass, or a point, with a probe in it or beside it."""
    reach, lasts = draw.length * draw.decades(-4, 0), bool(draw.random.integers(2))
    reach = max(reach, 3 * draw.width)
    strength = draw.size * (draw.a / reach if lasts else reach)
    shape = [_bell, _cusp, _block, None][draw.random.integers(4)]
    data: dict[str, Table]
    if shape:
        formula, response = shape(draw.place, draw.width)
        given = f"{strength} * {formula}"
        data = {"equation": {"source": given} if lasts else {"initial": f"{draw.offset} + {given}"}}
    else:
        response = lambda x, k: mp.exp(-k * abs(x - draw.place))  # noqa: E731
        data = {"point": {"p": {"at": draw.place, "rate" if lasts else "initial": strength}}}
    probe = draw.place + min(reach, draw.length / 4) * draw.random.choice([0, 0.1, 1])
    layer, ends = _spot(draw, response, strength, lasts), (draw.far_end(), draw.far_end())
    body = Body(draw.alpha, [layer], ends, {"p": float(probe)})
    return draw.problem(body, draw.time(reach, draw.a), ["probe_p"], **data)


def absorbed(draw: Draw) -> Problem:
    """Light that is absorbed in a skin, whose temperature is read."""
    reach = draw.length * draw.decades(-DECADES / 2, 0)
    strength = 2 * draw.size * draw.a / reach
    formula, response = _cusp(0.0, draw.width)
    layer = _spot(draw, response, strength, lasts=True)
    body = Body(draw.alpha, [layer], (inflow(0), draw.far_end()), {"p": 0.0})
    source = {"source": f"{strength} * {formula}"}
    return draw.problem(body, draw.time(reach, draw.a), ["probe_p"], equation=source)


def barrier(draw: Draw) -> Problem:
    """A thin layer that only the diffusivity's formula knows of, and that holds the flux up."""
    width, place = draw.width, draw.place
    inside = draw.a * min(width / draw.length * draw.decades(-1, 1), 0.5)
    layers = [
        Layer(mp.mpf(place) + side * mp.mpf(width), a, draw.offset)
        for side, a in ((-1, draw.a), (1, inside))
    ] + [Layer(draw.length, draw.a, draw.offset)]
    ends = value(draw.offset + draw.size), value(draw.offset)
    body = Body(draw.alpha, layers, ends, {"p": 0.9 * draw.length})
    distance = f"abs(x - {place}) - {width}"
    formula = {"diffusivity": f"{draw.a} * step({distance}) + {inside} * step(-({distance}))"}
    end = draw.time(draw.length * draw.decades(-0.3, 2), draw.a)
    return draw.problem(body, end, ["probe_p", "amount_xmin", "inflow_xmax"], equation=formula)


def _two_layers(draw: Draw, first: Layer, second: Layer) -> tuple[list[Layer], dict[str, Table]]:
    layers = [replace(first, end=draw.place), replace(second, end=draw.length)]
    both = {
        key: {"one": getattr(first, name), "two": getattr(second, name)}
        for key, name in (("diffusivity", "a"), ("initial", "initial"))
    }
    thicknesses = {"one": draw.place, "two": draw.length - draw.place}
    return layers, {"equation": both, "mesh": {"layers": thicknesses}}


def contrast(draw: Draw) -> Problem:
    """A fast layer behind a slow one, or before it, at the time of the slow one."""
    slow = Layer(0, draw.a, draw.offset)
    fast = replace(slow, a=draw.a * draw.decades(0, DECADES))
    layers, sections = _two_layers(
        draw, *([slow, fast] if draw.random.integers(2) else [fast, slow])
    )
    ends = value(draw.offset + draw.size), inflow(0)
    body = Body(draw.alpha, layers, ends, {"p": 0.81 * draw.length})
    end = draw.time(draw.length * draw.decades(-0.5, 0.5), draw.a)
    return draw.problem(body, end, ["probe_p", "amount_xmin"], **sections)


def contact(draw: Draw) -> Problem:
    """Two closed layers that even out through a resistance."""
    weakness = draw.decades(0, DECADES)
    resistance = weakness * draw.length / draw.a
    full = Layer(0, draw.a, draw.offset + draw.size, resistance=resistance)
    layers, sections = _two_layers(draw, full, Layer(0, draw.a, draw.offset))
    probes = {"p": 0.1 * draw.length, "q": 0.9 * draw.length}
    body = Body(draw.alpha, layers, (inflow(0), inflow(0)), probes)
    end = draw.time(draw.length * weakness**0.5 * draw.decades(-1, 0), draw.a)
    interface = {"one": {"two": {"transfer": 1 / resistance}}}
    return draw.problem(body, end, ["probe_p", "probe_q"], interface=interface, **sections)


def early_or_late(draw: Draw) -> Problem:
    """A slab that fills: from when its skin has, to the far tail of a fractional order."""
    reach = draw.length * draw.decades(-DECADES / 2, DECADES / 2 if draw.alpha < 1 else 0)
    layer, ends = (
        Layer(draw.length, draw.a, draw.offset),
        (value(draw.offset + draw.size), inflow(0)),
    )
    body = Body(draw.alpha, [layer], ends, {"p": min(reach, draw.length / 2)})
    return draw.problem(body, draw.time(reach, draw.a), ["probe_p", "inflow_xmin", "amount_xmin"])


def release(draw: Draw) -> Problem:
    """A sphere in a bath of any size."""
    volume = draw.length**3 * draw.decades(0, DECADES)
    layer = Layer(draw.length, draw.a, draw.offset + draw.size)
    ends = inflow(0), End(1, 0, draw.offset, bath=volume)
    body = Body(draw.alpha, [layer], ends, {"bath": draw.length}, dimension=3)
    end = draw.time(draw.length * draw.decades(-3, 0), draw.a)
    sections: dict[str, Any] = {
        "equation": {"initial": layer.initial},
        "mesh": {"symmetry": "spherical"},
        "boundary": {"xmax": {"bath": volume, "ambient": draw.offset}},
        "output": {"probes": {}},
    }
    _, case, answer = draw.problem(body, end, ["probe_bath", "amount_xmax"], **sections)
    names = {"probe_bath": "bath_xmax", "amount_xmax": "amount_xmax"}
    return Problem(1, case, lambda t: {names[name]: x for name, x in answer(t).items()})


KINDS = (narrow, absorbed, barrier, narrow, contrast, contact, early_or_late, release)


def extreme(seed: int) -> tuple[str, Problem]:
    """Return the problem of this seed, and the name of its kind."""
    kind = KINDS[seed % len(KINDS)]
    return kind.__name__, kind(Draw(seed))
