"""Whole case files, against values from Laplace inversion, series and closed forms."""

import csv

import pytest

import app
from tests.support import ROOT

CASES = ROOT / "tests/data/cases"
with (CASES / "expected.csv").open() as file:
    EXPECTED = list(csv.DictReader(file))


@pytest.mark.parametrize("name", sorted({row["case"] for row in EXPECTED}))
def test_a_known_answer(name):
    result = app.simulate(app.load_case(CASES / f"{name}.toml"))
    assert result.summary["warnings"] == []
    assert result.summary["method"] == ("full" if name.startswith("nonlinear") else "subspace")
    for row in (row for row in EXPECTED if row["case"] == name):
        if row["column"].startswith("event "):
            found = result.summary["events"][row["column"].removeprefix("event ")]
        else:
            found = result.samples[row["column"]][result.samples["time"] == float(row["time"])][0]
        assert found == pytest.approx(float(row["value"]), rel=2e-4), row
