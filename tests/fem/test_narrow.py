"""The total of a formula is right on any mesh, however narrow or singular it is."""

import math

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from mpi4py import MPI

import app
from app.base.instant import Instant
from app.fem.entities import Entities
from tests.support import box, long, solve, start_run

W = 1e-7
R2 = "((x - 0.31)^2 + (y - 0.57)^2)"
BELL = f"exp(-((x - 0.3) / {W})^2) / ({W} * sqrt(pi))"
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
    (2, "step(0.25 - x)", 0.25, 1e-12),
    (2, f"exp(-x / {W}) * y", W / 2, 1e-6),
    (2, f"exp(-((x + y - 0.7) / {W})^2)", 0.7 * W * math.sqrt(math.pi), 1e-6),
    (2, "(x^2 + y^2)^(-0.5)", 2 * math.asinh(1), 1e-6),
    (2, "abs(y - 0.3)^(-0.5)", 2 * (0.3**0.5 + 0.7**0.5), 1e-6),
    (3, f"exp(-({R2} + (z - 0.4)^2) / {W}^2)", math.pi**1.5 * W**3, 1e-5),
    (3, f"exp(-(1 - z) / {W})", W, 1e-5),
    (3, f"step(1e-6 - {R2})", math.pi * 1e-6, 1e-3),
]


def model_of(**sections):
    return start_run(app.make_case({"boundary": CLOSED} | sections), MPI.COMM_SELF).model


def total_load(**sections):
    system = model_of(**sections).system
    return system.load.at(Instant.plain(1.0))[: system.size].sum()


@pytest.mark.parametrize(("dimension", "source", "total", "within"), TOTALS)
def test_a_source_has_its_total(dimension, source, total, within):
    found = total_load(equation={"source": source}, mesh=box(dimension, 3))
    assert found == pytest.approx(total, rel=within, abs=0)


@pytest.mark.parametrize(
    ("mesh", "source", "total"),
    [
        (box(1, 4, symmetry="spherical"), f"exp(-(x / {W})^2)", math.pi**1.5 * W**3),
        (box(2, 4, symmetry="cylindrical"), f"exp(-x / {W})", 2 * math.pi * W**2),
        ({"shape": "disk", "divisions": 2, "degree": 2}, f"exp(-{R2} / {W}^2)", math.pi * W**2),
        (box(2, 72), f"exp(-{R2} / {W}^2)", math.pi * W**2),
    ],
    ids=["centre of a sphere", "axis of a cylinder", "curved cells", "a fine box"],
)
def test_so_it_has_on_any_mesh(mesh, source, total):
    found = total_load(equation={"source": source}, mesh=mesh)
    assert found == pytest.approx(total, rel=1e-6, abs=0)


def test_so_it_has_on_quadrilaterals():
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 3, 2, dmesh.CellType.quadrilateral)
    case = {"equation": {"initial": BELL}, "boundary": CLOSED, "time": {"steps": 1}}
    assert app.simulate(app.make_case(case), mesh=mesh).series["mass"] == pytest.approx(1)


def test_an_inflow_has_its_total_also_at_a_corner():
    inflow = f"exp(-(1 - x + y) / {W}) / {W} + {BELL}"
    assert total_load(boundary={"default": {"inflow": inflow}}, mesh=box(2, 3)) == pytest.approx(4)


def test_a_narrow_peak_in_a_table_of_depth_is_seen():
    np.savetxt("profile.csv", [[0, 0], [0.3, 0], [0.300001, 1e6], [0.300002, 0], [1, 0]])
    sections = {"parameters": {"dose": {"file": "profile.csv"}}, "equation": {"source": "dose(x)"}}
    assert total_load(mesh=box(1, 4), **sections) == pytest.approx(1)


def test_an_initial_value_that_matches_the_boundary_keeps_its_mass():
    series = solve(equation={"initial": f"sin(pi*x) + {BELL}"}, mesh=box(1, 8)).series
    assert series["mass"][0] == pytest.approx(2 / math.pi + 1)


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ({"reaction": f"2 * {BELL}", "initial": 1}, math.exp(-2)),
        ({"source": f"-{BELL} * u^2", "initial": 1}, 1 / 2),
        ({"capacity": f"1 + 3 * {BELL}", "source": 1}, 1 / 4),
        long({"source": BELL.replace("0.3", "0.3 - t/2")}, 1),
    ],
    ids=["reaction", "term in u", "capacity", "moving source"],
)
def test_a_stirred_body_feels_a_narrow_term_in_full(equation, expected):
    equation = {"alpha": 1, "diffusivity": 1e6} | equation
    series = solve(equation=equation, mesh=box(1, 4), boundary=CLOSED).series
    assert series["integral"][-1] == pytest.approx(expected, rel=1e-4)


def test_a_thin_channel_carries_its_flow():
    equation = {"diffusivity": f"1 + 4 * {BELL}"}
    boundary = CLOSED | {"ymin": {"value": 1}, "ymax": {"value": 0}}
    result = solve(equation=equation, mesh=box(2, 3), boundary=boundary, time={"end": "steady"})
    assert result.series["inflow_ymin"][-1] == pytest.approx(5)


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"equation": {"source": "1 / x"}}, "equation.source is undefined or not integrable near"),
        (
            {"equation": {"source": 1, "diffusivity": f"1 / (1 + {BELL})"}},
            "narrower than a cell: those of equation.diffusivity",
        ),
        (
            {"mesh": box(2, 4), "boundary": {"default": {"value": f"{W} * {BELL}"}}},
            "those of boundary.default.value",
        ),
    ],
)
def test_what_a_total_cannot_give_is_said(sections, words):
    warnings = solve(**{"mesh": box(1, 8), "time": {"steps": 2}} | sections).summary["warnings"]
    assert words in " ".join(warnings)


def test_a_brief_pulse_of_a_moving_spot_is_seen():
    spot = BELL.replace("0.3", "0.3 - t/2")
    source = f"1 + {spot} * exp(-((t - 0.4567) / 1e-6)^2)"
    system = model_of(equation={"source": source}, mesh=box(1, 4)).system
    assert system.load.at(Instant.plain(0.4567))[: system.size].sum() == pytest.approx(2, rel=1e-4)


def test_a_doubt_belongs_to_its_own_run_of_a_sweep():
    case = {
        "parameters": {"p": 1},
        "equation": {"source": "abs(x - 0.3)^(-p)"},
        "mesh": box(1, 8),
        "time": {"steps": 2},
        "sweep": {"p": [1.2, 0.5]},
    }
    warnings = app.run_sweep(app.make_case(case)).summary["warnings"]
    assert [warning[:5] for warning in warnings if "not integrable" in warning] == ["Run 1"]


def test_smooth_data_are_left_to_the_forms():
    source = "sin(5*x) * exp(-100 * (y - t)^2) + exp(-100 * (x - 0.5)^2) + step(x - 0.5) / (1 + y)"
    narrow = (model := model_of(equation={"source": source}, mesh=box(2, 32))).assembler.narrow
    cells = Entities(model.regions.domain, None)
    assert not narrow.misses(model.regions.case.equation.source.expr, cells, model.assembler.rule)
