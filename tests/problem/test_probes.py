"""A probe outside the mesh is told how far out it is, and where to go."""

import json
import math
import re

import pytest
from mpi4py import MPI

from app import InputError
from app.problem.probes import locate_probes
from meshes.shapes import create_shape


@pytest.mark.parametrize(
    ("shape", "size", "degree", "point", "nearest"),
    [
        ("square", [1 / 3, 1], 1, [0.334, 0.4], [1 / 3, 0.4]),
        ("cube", [1e-9] * 3, 1, [2e-9, 3e-9, 4e-10], [1e-9, 1e-9, 4e-10]),
        ("disk", [1, 1], 3, [0.66, 0.88], [0.6, 0.8]),
        ("l-shape", [1, 1], 1, [0.7, 0.6], [0.7, 0.5]),
    ],
)
def test_the_nearest_point_is_named_and_is_a_good_probe(shape, size, degree, point, nearest):
    domain = create_shape(MPI.COMM_SELF, shape, [8] * len(size), size, degree)
    with pytest.raises(InputError) as refusal:
        locate_probes(domain, {"p": point}, [])
    distance, offered = re.search(r"by (\S+)\. .* is (\[.*\])", str(refusal.value)).groups()
    assert float(distance) == pytest.approx(math.dist(point, nearest), rel=5e-3)
    assert math.dist(json.loads(offered), nearest) < 1e-3 * max(size)
    locate_probes(domain, {"p": json.loads(offered)}, notices := [])
    assert not notices
