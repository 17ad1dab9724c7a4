"""The total of a formula is right on any mesh, however narrow or singular it is."""

import math

import pytest
from mpi4py import MPI

import app
from tests.support import box, start_run

W = 1e-7
R2 = "((x - 0.31)^2 + (y - 0.57)^2)"
CLOSED = {"default": {"inflow": 0}}
TOTALS = [
    (1, f"exp(-((x - 0.3) / {W})^2)", W * math.sqrt(math.pi), 1e-7),
    (1, f"1 + exp(-(1 - x) / {W}) / {W}", 2, 1e-7),
    (1, f"max(0, {W} - abs(x - 0.3))", W**2, 1e-7),
    (1, f"step({W} - abs(x - 0.3))", 2 * W, 1e-7),
    (1, f"{W} / ({W}^2 + (x - 0.3)^2)", math.atan(0.3 / W) + math.atan(0.7 / W), 1e-7),
    (1, f"1 / cosh((x - 0.3) / {W})^2", 2 * W, 1e-7),
    (1, f"erfc(x / {W})", W / math.sqrt(math.pi), 1e-7),
    (1, "sin(3000*x)^2", 0.5 - math.sin(6000) / 12000, 1e-7),
    (1, "abs(x - 0.5)^(-0.75)", 8 * 0.5**0.25, 1e-6),
    (1, "abs(x - 0.3)^(-0.98)", 50 * (0.3**0.02 + 0.7**0.02), 1e-3),
    (1, "-log(x)", 1, 1e-7),
    (1, "1 / sqrt(1 - x^2)", math.pi / 2, 1e-5),
    (2, f"exp(-{R2} / {W}^2)", math.pi * W**2, 1e-6),
    (2, f"step(1e-6 - {R2})", math.pi * 1e-6, 2e-5),
    (2, f"step(0.09 - {R2})", math.pi * 0.09, 2e-5),
    (2, f"exp(-x / {W}) * y", W / 2, 1e-6),
    (2, f"exp(-((x + y - 0.7) / {W})^2)", 0.7 * W * math.sqrt(math.pi), 1e-6),
    (2, "(x^2 + y^2)^(-0.5)", 2 * math.asinh(1), 1e-6),
    (2, "abs(y - 0.3)^(-0.5)", 2 * (0.3**0.5 + 0.7**0.5), 1e-6),
    (3, f"exp(-({R2} + (z - 0.4)^2) / {W}^2)", math.pi**1.5 * W**3, 1e-5),
    (3, f"exp(-(1 - z) / {W})", W, 1e-5),
    (3, f"exp(-{R2} / {W}^2)", math.pi * W**2, 1e-3),
    (3, f"step(1e-6 - {R2} - (z - 0.4)^2)", 4 / 3 * math.pi * 1e-9, 1e-3),
]


def model_of(**sections):
    return start_run(app.make_case({"boundary": CLOSED} | sections), MPI.COMM_SELF).model


def total_load(**sections):
    system = model_of(**sections).system
    return system.load.weights(app.base.instant.Instant.plain(1.0)) @ system.load_vectors.sum(
        axis=1
    )


@pytest.mark.parametrize(("dimension", "source", "total", "within"), TOTALS)
def test_a_source_has_its_total(dimension, source, total, within):
    found = total_load(equation={"source": source}, mesh=box(dimension, 3))
    assert found == pytest.approx(total, rel=within, abs=0)
