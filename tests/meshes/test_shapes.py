import math

import pytest

from app import InputError
from tests.support import solve


@pytest.mark.parametrize(
    ("mesh", "measure", "surface"),
    [
        ({"shape": "interval", "size": 3}, 3, 2),
        ({"shape": "square", "size": [2, 3], "divisions": [3, 2], "refine": 1}, 6, 10),
        ({"shape": "cube", "size": 2, "scale": 0.5}, 1, 6),
        ({"shape": "l-shape", "divisions": 5}, 0.75, 4),
        ({"shape": "disk", "size": 2, "degree": 2}, 4 * math.pi, 4 * math.pi),
        ({"shape": "ball", "degree": 2, "divisions": 6}, 4 * math.pi / 3, 4 * math.pi),
    ],
)
def test_shapes_have_their_measure_and_surface(mesh, measure, surface):
    boundary = {"default": {"inflow": 1}}
    found = solve(mesh={"divisions": 8} | mesh, boundary=boundary, time={"steps": 1}).summary
    assert found["measure"] == pytest.approx(measure, rel=1e-3)
    assert sum(found["final"]["inflows"].values()) == pytest.approx(surface, rel=1e-3)


@pytest.mark.parametrize("mesh", [{"divisions": 10**8}, {"shape": "cube", "refine": 30}])
def test_a_mesh_beyond_the_memory_is_refused_before_it_is_built(mesh):
    with pytest.raises(InputError, match="GB of memory"):
        solve(mesh=mesh)


def test_faults_against_the_mesh_come_together():
    with pytest.raises(InputError) as caught:
        solve(
            equation={"diffusivity": "x - 0.5", "capacity": {"rock": 1}, "source": "z"},
            boundary={"xmni": {"value": 0}},
            output={"probes": {"far": [1.001, 0.5], "short": [0.5]}},
        )
    for expected in (
        "equation.diffusivity: it is negative",
        'has no region "rock"',
        "equation.source: it uses z, but the mesh is 2D",
        'Did you mean "xmin"? It has: xmin, xmax, ymin, ymax.',
        "output.probes.far: the point [1.001, 0.5] is outside the domain",
        "needs 2 coordinates",
    ):
        assert expected in str(caught.value)


def test_once_a_part_is_named_the_rest_must_be_given():
    with pytest.raises(InputError, match="no condition is given for xmax, ymin, ymax"):
        solve(boundary={"xmin": {"value": 0}})
