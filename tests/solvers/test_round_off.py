"""Where scales lie far apart, an answer is right, or round-off is named with about its size."""

import math
import re

import pytest

from tests.support import box, solve


def share_said(result):
    said = re.search(
        r"By round-off u may be off by (?:about (\S+)|more)", str(result.summary["warnings"])
    )
    return float(said[1] or 1) if said else 0.0


@pytest.mark.parametrize("method", ["auto", "full"])
@pytest.mark.parametrize("transfer", [1e-6, 1e-9, 1e-12])
def test_a_weak_contact_is_right_or_said_to_be_spoilt(transfer, method):
    result = solve(
        equation={"alpha": 1, "initial": {"a": 1, "b": 0}},
        mesh=box(1, 100, layers={"a": 0.5, "b": 0.5}),
        interface={"a": {"b": {"transfer": transfer}}},
        boundary={"default": {"inflow": 0}},
        time={"end": 0.25 / transfer, "steps": 100, "grid": "uniform", "derivative": "radau"},
        solver={"method": method},
    )
    error = abs(result.series["integral_a"][-1] / ((1 + math.exp(-1)) / 4) - 1)
    assert error < max(1e-3, 10 * share_said(result))
    assert method == "full" or (error < 1e-5 and not result.summary["warnings"])


@pytest.mark.parametrize(
    ("sections", "middle"),
    [
        ({"boundary": {"default": {"transfer": 1e9}}}, 1 / 8),
        ({"equation": {"source": 1, "diffusivity": {"a": 1e10, "b": 1}}}, 1 / 4e10),
    ],
    ids=["a transfer that holds u", "a contrast"],
)
def test_far_scales_that_do_no_harm_are_not_warned_of(sections, middle):
    given = {"equation": {"source": 1}, "mesh": box(1, 60, layers={"a": 0.5, "b": 0.5})}
    result = solve(time={"end": "steady"}, output={"probes": {"m": 0.5}}, **given | sections)
    assert result.series["probe_m"][-1] == pytest.approx(middle, rel=1e-6, abs=0)
    assert not result.summary["warnings"]


def test_a_contrast_that_would_spoil_the_basis_is_solved_on_the_mesh():
    result = solve(
        equation={"alpha": 1, "diffusivity": {"a": 1e13, "b": 1}},
        mesh=box(1, 64, layers={"a": 0.5, "b": 0.5}),
        boundary={"xmin": {"value": 1}, "xmax": {"value": 0}},
        time={"end": 10, "max_steps": 300},
    )
    assert result.series["inflow_xmin"][-1] == pytest.approx(2, rel=1e-6)
