import math
from itertools import batched, cycle, islice

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.control.fixed import fixed_grid
from app.stepping import grids
from app.stepping.caputo import L1, Alikhanov
from app.stepping.grids import Grid, Intervals, TimeSegment
from app.stepping.kernels import Power

KINDS = ["uniform", "graded", "two-part", "resolved"]


def grid_of(kind, steps, alpha, warn=lambda _: None, edges=(0.0, 1.0)):
    return fixed_grid(kind, steps, 2 / alpha, list(edges), lambda *_: 1e5, warn)


def begin(rule, alpha, size):
    return rule.begin(alpha, 1 - rule.sigma(alpha), size)


def weights(grid, rule, alpha, blocks=(1, 7, 64, 2)):
    """Row n holds c_{n,j}: the increments fed in are the unit vectors."""
    caputo, rows, coming = begin(rule, alpha, len(grid)), [], iter(grid)
    for size in cycle(blocks):
        if not (block := list(islice(coming, size))):
            return rows
        units = np.eye(len(block), len(grid), len(rows))
        c, known = caputo.split(Intervals(block), None)
        rows += [row[: n + 1] for n, row in enumerate(known + c @ units, len(rows))]
        caputo.accept(Intervals(block), None, units)
    return rows


def closed_forms(times, alpha):
    """The paper's formulas, which cancel unless they get hundreds of digits."""
    t, alpha = [mpmath.mpf(time) for time in times], mpmath.mpf(alpha)
    n, now = len(t) - 1, t[-1] - alpha / 2 * (t[-1] - t[-2])
    tau = [None, *(t[j] - t[j - 1] for j in range(1, n + 1))]
    a, b = [None], [0]
    for j in range(1, n + 1):
        far, near = now - t[j - 1], max(now - t[j], 0)
        a.append((far ** (1 - alpha) - near ** (1 - alpha)) / mpmath.gamma(2 - alpha))
        lever = (far ** (2 - alpha) - near ** (2 - alpha)) / (2 - alpha) / mpmath.gamma(1 - alpha)
        b.append(2 * ((far + near) / 2 * a[j] - lever) / (tau[j] + tau[j + 1]) if j < n else 0)
    return [float((a[j] - b[j] + b[j - 1]) / tau[j]) for j in range(1, n + 1)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.4, 0.8, 0.999])
def test_weights_match_mpmath(alpha, kind):
    grid = grid_of(kind, 64, alpha)
    rows = weights(grid, Alikhanov(compress=False), alpha)
    with mpmath.workdps(400):
        for n in (1, 2, 3, 33, 64):
            expected = closed_forms(grid.segments[0].offsets[: n + 1], alpha)
            np.testing.assert_allclose(rows[n - 1], expected, rtol=1e-12)


@pytest.mark.parametrize("kind", [*KINDS, "auto"])
@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.7, 0.999])
def test_compressed_weights_match_exact_ones(alpha, kind, monkeypatch):
    monkeypatch.setattr("app.stepping.ladder.COLUMNS", 128)  # so the modes come in parts
    grid = grid_of(kind, 300, alpha, edges=(0, 0.3, 1) if kind == "auto" else (0, 1))
    exact, compressed = (weights(grid, Alikhanov(c), alpha) for c in (False, True))
    np.testing.assert_allclose(np.concatenate(compressed), np.concatenate(exact), rtol=1e-10)


def test_compressed_history_grows_like_a_logarithm():
    def rows_held(steps):
        caputo = begin(Alikhanov(), 0.5, 1)
        for block in batched(grid_of("graded", steps, 0.5), 2):
            caputo.split(Intervals(block), None)
            caputo.accept(Intervals(block), None, np.ones((2, 1)))
        return len(caputo.history.modes) + len(caputo.history.recent.rows)

    assert rows_held(20_000) <= rows_held(200) + 16 <= 75


admissible = st.lists(st.floats(4 / 7, 5), min_size=2, max_size=40).map(
    lambda ratios: np.append(0, np.cumsum(np.cumprod(ratios)))
)


@settings(max_examples=60)
@given(times=admissible, alpha=st.floats(0.05, 0.999), l1=st.booleans())
def test_weights_are_positive_and_rise_and_are_exact_on_polynomials(times, alpha, l1):
    rule = (L1 if l1 else Alikhanov)(compress=False)
    row = weights(Grid((TimeSegment(0, times[-1], times),)), rule, alpha)[-1]
    assert row[0] > 0
    assert (np.diff(row) >= -1e-13 * row[1:]).all()
    now = times[-2] + (1 - rule.sigma(alpha)) * (times[-1] - times[-2])
    for power in (1,) if l1 else (1, 2):
        exact = math.gamma(power + 1) / math.gamma(power + 1 - alpha) * now ** (power - alpha)
        assert row @ np.diff(times**power) == pytest.approx(exact, rel=1e-11)


def test_alpha_one_is_crank_nicolson():
    assert weights(grid_of("uniform", 4, 1), Alikhanov(), 1)[-1] == pytest.approx([0, 0, 0, 4])


@pytest.mark.parametrize(
    ("kind", "alpha", "reason"),
    [
        ("graded", 0.01, "underflow"),
        ("resolved", 0.01, "underflow"),
        ("two-part", 0.1, "degenerates"),
    ],
)
def test_bad_grids_are_repaired_with_the_reason(kind, alpha, reason):
    warnings = []
    steps = np.diff(grid_of(kind, 64, alpha, warnings.append).segments[0].offsets)
    assert reason in warnings[0]
    assert len(steps) == 64
    assert steps.min() >= 0.99 * grids.SMALLEST
    assert (steps[1:] / steps[:-1]).min() > 4 / 7


@pytest.mark.parametrize("beta", [0.999, 0.5, 0.01, -0.5, -2, -7.5])
def test_a_powers_moments_match_mpmath(beta):
    gaps = np.array([0.1, 0.5, 0.6, 3, 1e4, 1e9])

    def moment(k, gap):
        return float(mpmath.quad(lambda x: x**k * (gap + (1 - x) / 2) ** -beta / 2, [-1, 1]))

    with mpmath.workdps(40):
        expected = [[moment(k, gap) for gap in gaps.tolist()] for k in (0, 1)]
    np.testing.assert_allclose(Power(1, beta).moments(gaps, np.ones(6)), expected, rtol=1e-12)
