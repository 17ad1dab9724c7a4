"""What cannot work is refused by name, and what is probably a slip is warned of."""

import numpy as np
import pytest

import app
from tests.mixes import CLOSED, IN_U, TRANSPORT, L1ByHand
from tests.support import box, case, solve

LINE, SQUARE = box(1, 4), box(2, 2)
TWO, THREE = box(1, 4, layers={"a": 1, "b": 1}), box(1, 4, layers={"a": 1, "b": 1, "c": 1})
PARTED = {"partition": {"a": 1, "b": 2}}


class TooFewWeights(L1ByHand):
    def weights(self, alpha, steps):
        return np.ones(1)


def contact(other, transfer=1):
    return {"a": {other: {"transfer": transfer}}}


REFUSED = {
    "needs a 1D mesh": {"mesh": SQUARE | {"symmetry": "spherical"}},
    "radius, and it is negative": {"mesh": {"shape": "disk", "symmetry": "cylindrical"}},
    "inner_radius needs": {"mesh": LINE | {"inner_radius": 1}},
    "need a box": {"mesh": {"shape": "disk", "layers": {"a": 1}}},
    "axis of symmetry": {
        "mesh": LINE | {"symmetry": "spherical"},
        "boundary": {"xmin": {"value": 1}, "xmax": CLOSED},
    },
    'no region "c"': {"mesh": TWO, "interface": contact("c")},
    "do not touch": {"mesh": THREE, "interface": contact("c")},
    "given twice": {"mesh": TWO, "interface": contact("b") | {"b": {"a": {"transfer": 1}}}},
    "must not be negative": {"mesh": TWO, "interface": contact("b", -1)},
    "transfer: it is negative, -1": {"mesh": TWO, "interface": contact("b", "x - 2")},
    "sum of terms": {"mesh": TWO, "interface": contact("b", "1 + sin(x*t)")},
    "lies on an interface": {"mesh": TWO, "equation": PARTED, "output": {"probes": {"p": 1}}},
    "no value is given for b": {"mesh": TWO, "equation": {"partition": {"a": 2}}},
    "where u jumps": {"mesh": TWO, "equation": PARTED | {"exact": "t*x"}},
    "different partition": {
        "mesh": TWO,
        "equation": PARTED,
        "boundary": {"default": {"bath": 1}},
    },
    "bath: 0 is zero": {"boundary": {"default": {"bath": 0}}},
    "default.transfer: it is negative": {"boundary": {"default": {"bath": 1, "transfer": -1}}},
    "not bath and value": {"boundary": {"default": {"bath": 1, "value": 0}}},
    "value at t = 0": {"boundary": {"default": {"bath": 1, "ambient": "t"}}},
    "feed needs equation.velocity": {"boundary": {"default": {"feed": 1}}},
    "needs 2 components": {"mesh": SQUARE, "equation": {"velocity": 1}},
    "may hold u": {"equation": {"reaction": "u"}},
    "must be symmetric": {"mesh": SQUARE, "equation": {"diffusivity": [[1, 2], [0, 1]]}},
    "not positive definite": {"mesh": SQUARE, "equation": {"diffusivity": [[1, 2], [2, 1]]}},
    "tensor is 3 by 3": {"mesh": SQUARE, "equation": {"diffusivity": [1, 1, 1]}},
    "negative, .* at t = 0.5": {"equation": {"diffusivity": "0.5 - t"}},
    "along and across": {"mesh": SQUARE, "equation": {"velocity": [1, 0], "dispersivity": 1}},
    "dispersivity needs": {"equation": {"dispersivity": 1}},
    "dispersivity: it is negative": {"equation": {"velocity": 1, "dispersivity": -1}},
    "each needs one capacity": {"equation": {"alpha": [1, 0.5], "capacity": [1, 2, 3]}},
    "capacity: it is negative": {"equation": {"alpha": [1, 0.5], "capacity": [1, -1]}},
    'Did you mean "mass"': {"output": {"quantities": {"r": "1 - mas"}}},
    "name is taken": {"output": {"quantities": {"mass": "integral"}}},
    "meaning of its own": {"output": {"quantities": {"t": "integral"}}},
    "must rise from 0": {"time": {"grid": [0.2, 0.1, 1]}},
    "its last time is 2": {"time": {"grid": [1, 2], "end": 3}},
    "rule of your own": {"time": {"derivative": L1ByHand}},
    "as many weights": {"time": {"derivative": TooFewWeights(), "steps": 3}},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(cause):
    with pytest.raises(app.InputError, match=cause):
        solve(**{"mesh": LINE, "time": {"steps": 2}} | REFUSED[cause])


THROUGH = {"xmin": {"feed": 1}, "xmax": {"outflow": True}}
WARNED = {
    "leaves through xmax": {"boundary": {"default": CLOSED}},
    "No fluid enters": {"equation": {"velocity": -1, "initial": 1}, "boundary": THROUGH},
    "Péclet number reaches 12.5": {"equation": {"velocity": 100}, "boundary": THROUGH},
    "r is NaN or infinite": {"output": {"quantities": {"r": "mass / initial_mass"}}},
    "equation.source holds u": {
        "equation": {"source": "1 - u^2"},
        "solver": {"method": "subspace"},
    },
}


def warnings(**sections):
    usual = {"equation": {"velocity": 1, "source": 1}, "mesh": LINE, "time": {"steps": 20}}
    return solve(**usual | sections).summary["warnings"]


@pytest.mark.parametrize("cause", WARNED)
def test_a_warning_names_its_cause(cause):
    assert cause in " ".join(warnings(**WARNED[cause]))


def test_a_channel_with_closed_walls_gives_no_warning():
    equation = {"velocity": ["y * (1 - y)", 0], "initial": 1}
    boundary = THROUGH | {"default": CLOSED}
    assert warnings(equation=equation, mesh=box(2, 4), boundary=boundary) == []


@pytest.mark.parametrize(
    ("sections", "lines"),
    [
        (TRANSPORT, ["ρ₁ D^α₁ u + ρ₂ D^α₂ u − ∇·(a∇u) + ∇·(v u) + q u", "enters carries step"]),
        (IN_U, ["u - u^3", "1 in core, 2 in coat", "bath of volume 3", "x is the radius"]),
    ],
)
def test_a_run_prints_the_equation_that_it_understood(sections, lines, capsys):
    app.simulate(case(**sections, time={"steps": 4}), progress=True)
    printed = capsys.readouterr().out
    assert [line for line in lines if line not in printed] == []
