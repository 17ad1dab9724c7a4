"""Small problems with every kind of term, for checks that compare two runs."""

import math

import numpy as np

from tests.support import box

CLOSED = {"inflow": 0}
LAYERS = {"core": 0.7, "coat": 0.3}
TIME = {"steps": 12}
GRADED = TIME | {"grid": "graded"}  # the same times for any problem


def coated(dimension, outside, divisions=2, degree=1):
    """The same slab in any dimension: nothing depends on y or z."""
    return {
        "equation": {
            "alpha": 0.7,
            "initial": {"core": 1, "coat": 0},
            "diffusivity": {"core": 1, "coat": 0.2},
            "partition": {"core": 1, "coat": 0.5},
        },
        "mesh": box(dimension, divisions, layers=LAYERS, degree=degree),
        "interface": {"core": {"coat": {"transfer": 2}}},
        "boundary": {"xmax": outside, "default": CLOSED},
        "output": {
            "probes": {"in": [0.69, 0.3, 0.3][:dimension], "out": [0.71, 0.3, 0.3][:dimension]},
            "quantities": {"released": "1 - mass / initial_mass"},
            "events": {"t10": "released - 0.1"},
            "frames": 3,
        },
    }


TRANSPORT = {
    "equation": {
        "alpha": [{"core": 1, "coat": 0.8}, 0.5],
        "capacity": [1, "0.5 + x"],
        "velocity": ["(1 + t) * (1 + y)", 0],
        "diffusivity": [["1 + t", 0.2], [0.2, 1]],
        "dispersivity": [0.3, 0.1],
        "reaction": "t * x",
        "memory": "-exp(-t)",
    },
    "mesh": box(2, 3, layers=LAYERS),
    "boundary": {
        "xmin": {"feed": "step(0.5 - t)"},
        "xmax": {"outflow": True},
        "default": {"transfer": "t"},
    },
    "output": {"frames": 3},
}
IN_U = {
    "equation": {
        "alpha": 0.6,
        "source": "u - u^3",
        "diffusivity": {"core": "1 + u^2", "coat": "2 + sin(x*t)"},
        "initial": "1 + x*y",
        "partition": {"core": 1, "coat": 2},
        "kirchhoff": "1 + s/9",
        "memory": -0.5,
    },
    "mesh": box(2, 2, layers=LAYERS, symmetry="cylindrical"),
    "boundary": {"xmax": {"bath": 3}, "ymax": {"inflow": "1 - u^4"}, "ymin": {"value": 1}},
    "output": {"frames": 3},
}
FRONT = {
    "equation": {"alpha": 0.8, "diffusivity": "u"},
    "mesh": box(1, 12),
    "boundary": {"xmin": {"value": 0.1}, "xmax": CLOSED},
    "output": {"frames": 3},
}
MIXES = {
    "tied_bath": coated(2, {"bath": 2}, degree=2),
    "bath_3d": coated(3, {"bath": 2, "transfer": 3, "ambient": 0.1}),
    "transport": TRANSPORT,
    "in_u": IN_U,
    "front": FRONT,
}
RESUMED = {name: sections | {"time": TIME} for name, sections in MIXES.items()} | {
    f"{name}_radau": MIXES[name] | {"time": {"steps": 8, "derivative": "radau"}}
    for name in ("tied_bath", "transport", "in_u", "front")
}
WAVE = {
    "equation": {
        "alpha": [1.6, 1],
        "kernel": {"core": "exp(-t) / sqrt(t)", "coat": "exp(-2*t)"},
        "viscosity": 0.02,
        "viscosity_order": 1.2,
        "memory": "-1 / (1 + t)",
        "kirchhoff": "1 + s/99",
        "initial": "random(3) / 9",
        "initial_rate": "x * sin(2*pi*y)",
    },
    "mesh": box(2, 3, layers=LAYERS, periodic=["y"]),
    "boundary": {"xmin": {"value": "t^2"}, "xmax": CLOSED},
    "output": {"frames": 3},
}
SORBING = {
    "equation": {"alpha": 0.8, "storage": "u + sqrt(u)", "velocity": "u / 2", "initial": "x / 9"},
    "mesh": box(1, 12),
    "boundary": {"xmin": {"feed": 1}, "xmax": {"outflow": True}},
    "output": {"frames": 3},
}
RESUMED |= {"wave": WAVE | {"time": {"steps": 8}}, "sorbing": SORBING | {"time": {"steps": 8}}}


class L1ByHand:
    def sigma(self, alpha):
        return 0.0

    def order(self, alpha):
        return 2 - alpha

    def weights(self, alpha, steps):
        behind = np.cumsum(steps[::-1])[::-1] ** (1 - alpha)
        return (behind - np.append(behind[1:], 0)) / (math.gamma(2 - alpha) * steps)
