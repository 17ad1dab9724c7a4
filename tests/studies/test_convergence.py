"""Convergence studies: their orders and limits are those of theory and of closed forms."""

import csv
import math
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfcx

import app
from tests.support import ROOT, box, case, command

DECAY = {"alpha": 0.5, "initial": "sin(pi*x)"}
MODE = erfcx(math.pi**2)  # E_½(−π²), the share of sin(πx) that is left at t = 1
LAYERS = {"shape": "interval", "divisions": 8, "layers": {"core": 1, "coat": 0.5}}


def study(refine, levels=3, options=None, **sections):
    return app.run_convergence(case(**sections), refine, levels, **(options or {}))


def last_orders(found):
    return {name: found.orders(name)[-1] for name in found.measured[0].errors}


def test_extrapolation_gains_digits_for_probes_inflows_amounts_and_quantities():
    output = {
        "probes": {"mid": 0.5},
        "quantities": {"left": "mass / initial_mass"},
        "samples": 0.25,
    }
    (found,) = study("both", equation=DECAY, mesh=box(1, 8), output=output).studies
    truths = {"probe_mid": MODE, "inflow_xmin": -math.pi * MODE, "left": MODE}
    truths |= {"amount_xmax": (MODE - 1) / math.pi, "probe_mid at 0.25": erfcx(math.pi**2 / 2)}
    for name, truth in truths.items():
        last = found.estimates(name)[-1]
        assert abs(last.value - truth) < abs(last.change), name
        if " at " not in name:  # between steps, the error has no regular expansion
            assert abs(last.extrapolated - truth) < abs(last.value - truth) / 3, name


@pytest.mark.parametrize("degree", [1, 2])
def test_the_maximum_norm_sees_the_error_between_the_nodes(degree):
    mesh, equation = box(1, 8, degree=degree), {"exact": "(1 + t) * sin(pi*x)", "alpha": 1}
    result = study("space", 2, {"norms": "max"}, equation=equation, mesh=mesh, time={"steps": 4})
    (found,) = result.studies
    assert last_orders(found) == pytest.approx(
        {"max_greatest": degree + 1, "max_final": degree + 1}, abs=0.1
    )
    if degree == 1:
        assert found.errors("max_final")[-1] == pytest.approx(2 * math.pi**2 / 8 / 16**2, rel=0.1)


def test_the_example_of_an_own_scheme_has_the_orders_of_l1(capsys):
    result = runpy.run_path(str(ROOT / "examples/own_scheme.py"))["result"]
    assert [found.orders()[-1] for found in result.studies] == pytest.approx(
        [0.5, 1, 1.5], abs=0.06
    )
    assert len(result.notes) == 2
    assert "rα = 0.5" in result.notes[0]
    assert "Grading 3 gives the full order" in result.notes[0]
    assert result.table() in capsys.readouterr().out


def test_a_rough_start_is_told_from_a_smooth_one():
    rough, smooth = (
        study("space", equation=DECAY | {"initial": u}, mesh=box(1, 16), time={"steps": 32})
        for u in (1, "sin(pi*x)")
    )
    assert re.search("rough start.*read the final error, of order (1.9|2.0)", rough.notes[0])
    assert not smooth.notes


def test_a_kernel_that_stands_alone_is_given_no_order(capsys):
    equation, options = {"kernel": "exp(-t)", "source": 1}, {"output": "results", "progress": True}
    result = study("space", 2, options, equation=equation, mesh=box(1, 4), time={"steps": 4})
    assert result.studies[0].alpha is None
    assert "α" not in capsys.readouterr().out
    assert "alpha" not in result.latex()
    for name in ("convergence", "convergence_values"):
        rows = csv.DictReader(Path(f"results/{name}.csv").read_text().splitlines())
        assert {row["alpha"] for row in rows} == {""}


def test_a_corner_is_not_blamed_on_the_start():
    mesh = {"shape": "l-shape", "divisions": 8}
    result = study("space", equation={"source": "t^2"}, mesh=mesh, time={"steps": 4})
    assert "the start is not the cause" in result.notes[0]


def test_a_steady_study_speaks_of_no_time():
    mesh = {"shape": "l-shape", "divisions": 8}
    result = study("space", equation={"source": 1}, mesh=mesh, time={"end": "steady"})
    assert "re-entrant corner" in result.notes[0]
    assert not re.search(r"\b(time|t =|start)", result.table())


@pytest.mark.parametrize("refine", ["time", "space"])
def test_a_partition_scales_the_errors_of_u(refine):
    """With K = 3 everywhere, u is the same as with none, although the unknown is u / 3."""
    sections = {"mesh": LAYERS, "time": {"steps": 8}}
    plain, scaled = (
        study(refine, 2, {"norms": ["l2", "h1", "max"]}, equation=DECAY | more, **sections)
        for more in ({}, {"partition": {"core": 3, "coat": 3}})
    )
    assert scaled.studies[0].measured[0].errors == pytest.approx(
        plain.studies[0].measured[0].errors, rel=1e-6
    )


def test_a_common_level_does_not_change_the_errors():
    errors = []
    for level in (0, 300):
        sections = {
            "equation": {"initial": f"{level} + sin(pi*x)"},
            "boundary": {"default": {"value": level}},
        }
        result = study(
            "time", 2, {"norms": ["l2", "max"]}, mesh=box(1, 8), time={"steps": 8}, **sections
        )
        errors.append(result.studies[0].measured[0].errors)
    assert errors[1] == pytest.approx(errors[0], rel=1e-6)


def test_a_list_of_times_is_subdivided():
    times = (np.linspace(0, 1, 17) ** 4).tolist()
    (found,) = study("time", equation=DECAY, mesh=box(1, 8), time={"grid": times}).studies
    assert [level.steps for level in found.levels] == [16, 32, 64]
    graded = study("time", 3, {"grading": 4}, equation=DECAY, mesh=box(1, 8), time={"steps": 16})
    assert found.errors() == pytest.approx(graded.studies[0].errors(), rel=1e-5)


def test_jumps_baths_and_files_on_two_ranks():
    Path("case.toml").write_text(
        """
        [equation]
        alpha = [1, 0.5]
        capacity = [1, 0.5]
        velocity = [0, 0.3]
        source = "t^2 * (1 - u)"
        partition = { core = 1, coat = 0.4 }
        [mesh]
        layers = { core = 1, coat = 1 }
        divisions = [8, 4]
        [interface.core.coat]
        transfer = 2
        [boundary]
        xmax = { bath = 3 }
        default = { outflow = true }
        [time]
        steps = 4
        """
    )
    options = ["--refine", "space", "--levels", 3, "--norms", "l2", "h1", "max", "--grading", 2]
    done = command("converge", "case.toml", *options, ranks=2)
    rows, values = (
        list(csv.DictReader(Path(f"results/{name}.csv").read_text().splitlines()))
        for name in ("convergence", "convergence_values")
    )
    assert list(rows[0])[:6] == [
        "alpha",
        "cells",
        "unknowns",
        "steps",
        "l2_greatest",
        "l2_greatest_order",
    ]
    serial = app.run_convergence(
        app.load_case("case.toml"), "space", 3, grading=2, norms=["l2", "h1", "max"]
    )
    (found,) = serial.studies
    errors = found.measured[-1].errors
    assert {name: float(rows[-1][name]) for name in errors} == pytest.approx(errors, rel=1e-5)
    assert [found.orders(f"{norm}_final")[-1] for norm in ("l2", "h1")] == pytest.approx(
        [2, 1], abs=0.15
    )
    bath = [row for row in values if row["column"] == "bath_xmax"][-1]
    assert float(bath["extrapolated"]) == pytest.approx(
        found.estimates("bath_xmax")[-1].extrapolated
    )
    assert "bath_xmax" in done.stdout
    latex = Path("results/convergence.tex").read_text()
    assert latex.count(r"\begin{table}") == latex.count(r"\caption") == 2
    assert latex.isascii()
    assert not re.search(r"\de-\d", latex)


@pytest.mark.parametrize(
    ("options", "sections", "fault"),
    [
        ({"norms": ["h2"]}, {}, "among l2, h1 and max"),
        ({"grading": 0.5}, {}, "time.grading: it must be at least 1"),
        ({"grading": 2}, {"time": {"grid": [0.5, 1]}}, "lists its own times"),
        ({"alpha": 0.3}, {"equation": {"alpha": [1, 0.5], "capacity": [1, 1]}}, "all the orders"),
    ],
)
def test_what_cannot_be_studied_is_refused_by_name(options, sections, fault):
    with pytest.raises(app.InputError, match=fault):
        study("time", options=options, **sections)
