"""The examples run, on coarser settings, and show what they are meant to."""

import runpy

import numpy as np
import pytest

import app
from tests.support import ROOT, series, summary

EXAMPLES = ROOT / "examples"


def run(name, **overrides):
    result = app.simulate(app.load_case(EXAMPLES / f"{name}.toml", overrides))
    assert result.summary["warnings"] == []
    return result


def test_the_immobile_water_delays_the_tracer_and_gives_it_back_slowly():
    result = run("column", **{"time.tolerance": 1e-2})
    assert result.summary["events"]["half_recovered"] > 30 / 10 + 1
    assert 0.8 < result.series["recovered"][-1] < 0.95


def test_the_capsule_has_the_t50_of_the_manual():
    assert run("capsule").summary["events"]["t50"] == pytest.approx(3.29, abs=0.005)


def test_the_phases_separate():
    coarse = {"mesh.divisions": 24, "parameters.width": 0.04, "time.end": 20, "time.steps": 40}
    u = run("phase_separation", **coarse).u.x.array
    assert u.min() < -0.8
    assert u.max() > 0.8


def test_the_plume_passes_the_wells_in_turn():
    runpy.run_path(str(EXAMPLES / "plume.py"))["main"](cells=10)
    found = series()
    assert np.argmax(found["probe_near"]) < np.argmax(found["probe_far"])
    assert not [text for text in summary()["warnings"] if "leaves" in text or "balance" in text]


def test_the_wave_meets_itself_upside_down_opposite_its_start():
    found = run("wave", **{"mesh.divisions": 12, "time.tolerance": 1e-2}).series
    assert 1.6 < found["time"][np.argmin(found["probe_focus"])] < 2.3
