"""The problems of test_richardson.py, from a case to the series, on a mesh."""

import numpy as np
import pytest

from tests.control.test_richardson import PROBLEMS
from tests.one_mode import SQUARE
from tests.support import box, solve


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_tolerance_is_met_on_a_mesh(name, tolerance):
    """u = y(t) x (1 − x) lies in the space, so all of the error is from the steps. The reaction
    brings the lowest eigenvalue to that of the single mode."""
    course, alpha, options = PROBLEMS[name]
    equation = {
        "alpha": alpha,
        "exact": f"({course}) * x * (1 - x)",
        "reaction": options.get("eigenvalue", SQUARE) - np.pi**2,
        "kirchhoff": "1 + 15 * s" if options.get("nonlinear") else 1,
    }
    time = {"tolerance": tolerance, "end": options.get("end", 1)}
    result = solve(equation=equation, mesh=box(1, 6, degree=2), time=time)
    y = 6 * result.series["integral"]
    error = result.summary["errors"]["l2"] / (np.abs(y - y[0]).max() / 30**0.5)
    assert error < tolerance
    assert error / 3 < result.summary["time_error_estimate"] < 3 * error
