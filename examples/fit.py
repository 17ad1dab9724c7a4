"""Recover α and the diffusivity from noisy readings of two probes in a slab."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

import app

TRUE_ALPHA, TRUE_DIFFUSIVITY, NOISE = 0.65, 0.08, 0.002

SLAB = app.make_case(
    {
        "mesh": {"shape": "interval", "divisions": 100},
        "boundary": {"xmin": {"value": 1}, "xmax": {"inflow": 0}},
        "time": {"end": 10, "steps": 120},
        "output": {"probes": {"near": 0.2, "far": 0.7}, "samples": np.geomspace(0.05, 10, 30)},
    }
)


def readings(alpha: float, diffusivity: float) -> NDArray[np.float64]:
    case = app.make_case(SLAB, {"equation.alpha": alpha, "equation.diffusivity": diffusivity})
    samples = app.simulate(case).samples
    return np.concatenate([samples["probe_near"], samples["probe_far"]])


def main() -> None:
    clean = readings(TRUE_ALPHA, TRUE_DIFFUSIVITY)
    measured = clean + np.random.default_rng(1).normal(0, NOISE, clean.shape)
    fit = least_squares(
        lambda p: readings(*p) - measured,
        x0=[0.9, 0.5],
        bounds=([0.1, 1e-3], [1, 10]),
        diff_step=1e-4,  # far above the solver's tolerance
    )
    spread = NOISE * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    print(f"alpha       = {fit.x[0]:.4f} ± {spread[0]:.4f}  (true {TRUE_ALPHA})")
    print(f"diffusivity = {fit.x[1]:.4f} ± {spread[1]:.4f}  (true {TRUE_DIFFUSIVITY})")


if __name__ == "__main__":
    main()
