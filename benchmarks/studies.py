"""What sweeps and fits cost beside one plain run, and whether a fit's intervals hold the truth.

python -m benchmarks.studies cost [CELLS] | coverage [SETS] | memory [RUNS]
"""

import json
import resource
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy.special import erfcx

import app
from benchmarks.timing import launch

ORDERS = {"from": 0.4, "to": 1, "count": 8}
DIFFUSIVITIES = {"from": 0.1, "to": 10, "count": 5, "log": True}


def plate(cells: int, **more: Any) -> dict[str, Any]:
    """Uptake through one side of a square of two layers, with the default tolerances."""
    return {
        "parameters": {"a": 1.0, "ratio": 0.5},
        "equation": {"alpha": 0.7, "diffusivity": {"near": "a", "far": "a * ratio"}},
        "mesh": {"divisions": cells, "layers": {"near": 0.5, "far": 0.5}},
        "boundary": {"xmin": {"value": 1}, "ymax": {"value": 0}, "default": {"inflow": 0}},
        "output": {"probes": {"near": [0.25, 0.5], "far": [0.75, 0.5]}, "frames": 0},
    } | more


def timed(name: str, case: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The summary of a whole process, with the processor time that it took."""
    (folder / "case.toml").write_text(tomli_w.dumps(case))
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    launch(1, "-m", f"app.{name}", folder / "case.toml", "--quiet", "--output", folder / name)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    summary: dict[str, Any] = json.loads((folder / name / "summary.json").read_text())
    return summary | {"cpu": after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime}


def measurements(folder: Path) -> dict[str, Any]:
    times, data = np.geomspace(0.01, 1, 25), {}
    truth = {"equation.alpha": 0.55, "parameters": {"a": 2, "ratio": 0.2}, "output.samples": times}
    samples = app.simulate(app.make_case(plate(32), truth | {"mesh.degree": 2})).samples
    for seed, column in enumerate(("probe_near", "probe_far")):
        noisy = samples[column] + np.random.default_rng(seed).normal(0, 0.003, len(times))
        np.savetxt(folder / f"{column}.csv", np.column_stack([times, noisy]), delimiter=",")
        data[column] = f"{column}.csv"
    vary = {"equation.alpha": [0.1, 1], "a": [0.01, 100], "ratio": [0.01, 100]}
    return {"vary": vary, "data": data}


def cost(folder: Path, cells: int = 512) -> None:
    def sweep(name: str) -> dict[str, Any]:
        return plate(cells, sweep={"equation.alpha": ORDERS, name: DIFFUSIVITIES})

    jobs = {
        "one plain run": ("solve", plate(cells)),
        "40 pairs of α and the diffusivity": ("sweep", sweep("a")),
        "40 pairs of α and one layer's": ("sweep", sweep("ratio")),
        "a fit of α and both": ("fit", plate(cells, fit=measurements(folder))),
    }
    timed("solve", plate(72, accuracy={"estimate": False}), folder)  # compiles the forms
    plain = None
    for label, (name, case) in jobs.items():
        found = timed(name, case, folder)
        plain = plain or found["cpu"]
        print(
            f"{label:<34} {found.get('runs', 1):3} runs {found['ksp_solves']:4} KSP solves "
            f"{found['cpu']:6.1f} s {found['cpu'] / plain:5.1f} plain runs {found['peak_mb']:5} MB",
            flush=True,
        )


def coverage(folder: Path, sets: int = 200) -> None:
    """The data are a closed form, one mode at α = 1/2, plus noise."""
    truth = {"equation.alpha": 0.5, "a": 0.1, "height": 1.0}
    times, file = np.geomspace(0.02, 4, 25), folder / "curve.csv"
    case = {
        "parameters": {"a": 0.02, "height": 1.5},
        "equation": {"alpha": 0.8, "diffusivity": "a", "initial": "height * sin(pi*x)"},
        "mesh": {"shape": "interval", "divisions": 12, "degree": 2},
        "time": {"tolerance": 1e-3},
        "output": {"probes": {"middle": 0.5}},
        "fit": {
            "vary": {"equation.alpha": [0.1, 1], "a": [1e-4, 10], "height": [0, 5]},
            "data": {"probe_middle": file},
        },
    }
    held, warned = dict.fromkeys(truth, 0), 0
    for seed in range(sets):
        noise = np.random.default_rng(seed).normal(0, 0.005, len(times))
        curve = erfcx(truth["a"] * np.pi**2 * np.sqrt(times)) + noise
        np.savetxt(file, np.column_stack([times, curve]), delimiter=",")
        fit = app.run_fit(app.make_case(case))
        warned += bool(fit.warnings)
        for name, (low, high) in fit.intervals.items():
            held[name] += low <= truth[name] <= high
    for name, count in held.items():
        print(f"{name:<15} held in {count} of {sets}: {100 * count / sets:.1f} %")
    print(f"{warned} fits had a warning")


def memory(folder: Path, runs: int = 1000) -> None:
    for count in (runs // 10, runs):
        values = {"equation.alpha": ORDERS | {"count": 10}}
        values["ratio"] = DIFFUSIVITIES | {"count": count // 10}
        found = timed("sweep", plate(64, sweep=values, time={"steps": 40}), folder)
        print(f"{found['runs']:5} runs {found['ksp_solves']:4} KSP solves {found['peak_mb']:5} MB")


if __name__ == "__main__":
    chosen = {"cost": cost, "coverage": coverage, "memory": memory}.get("".join(sys.argv[1:2]))
    if chosen is None:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        chosen(Path(scratch), *map(int, sys.argv[2:]))
