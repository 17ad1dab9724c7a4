"""What sweeps and fits cost beside one plain run, and how often a fit holds the truth.

python -m benchmarks.studies cost [CELLS] | coverage [SETS] | memory [RUNS]
"""

import json
import resource
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy.optimize import brentq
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


def _one_mode(times: Any, size: float) -> Any:
    """The middle of a slab, for α = 1/2, a = 0.1 and a height of 1."""
    return erfcx(0.1 * (np.pi / size) ** 2 * np.sqrt(times))


def coverage(folder: Path, sets: int = 200) -> None:
    """Slabs of two sizes are measured, as a closed form plus noise. A third is predicted."""
    times, asked, predicted = np.geomspace(0.02, 4, 12), np.array([0.1, 2, 50]), 1.5
    case = {
        "parameters": {"a": 0.02, "height": 1.5, "L": 1},
        "equation": {"alpha": 0.8, "diffusivity": "a", "initial": "height * sin(pi*x/L)"},
        "mesh": {"shape": "interval", "size": "L", "divisions": 12, "degree": 3},
        "output": {"probes": {"middle": "L/2"}, "events": {"half": "probe_middle - 0.5"}},
    }
    fit = {
        "vary": {"equation.alpha": [0.1, 1], "a": [1e-4, 10], "height": [0, 5]},
        "predict": {"set": {"L": predicted, "time.end": 50, "output.samples": asked}},
    }
    truth = {"equation.alpha": 0.5, "a": 0.1, "height": 1.0}
    truth |= {f"the band at t = {t:g}": _one_mode(t, predicted) for t in asked}
    truth["the event's band"] = brentq(lambda t: _one_mode(t, predicted) - 0.5, 0, 50)
    held, warned = Counter[str](), 0
    for seed in range(sets):
        noise = np.random.default_rng(seed).normal(0, 0.005, (2, len(times)))
        curves = {
            size: _one_mode(times, size) + own for size, own in zip((0.5, 1), noise, strict=True)
        }
        slabs = {
            f"{L}": {"set": {"L": L}, "data": {"probe_middle": (times, c)}}
            for L, c in curves.items()
        }
        found = app.run_fit(app.make_case(case | {"fit": fit | {"experiments": slabs}}))
        rows = np.isin(found.prediction["time"], asked)
        sides = [found.prediction[f"probe_middle_{side}"][rows] for side in ("low", "high")]
        half = found.report["prediction"]["events"]["half"]
        ends = [*found.intervals.values(), *np.transpose(sides), (half["low"], half["high"])]
        pairs = zip(truth.items(), ends, strict=True)
        held.update(name for (name, value), (low, high) in pairs if low <= value <= high)
        warned += bool(found.warnings)
    for name in truth:
        print(f"{name:<20} held in {held[name]} of {sets}: {100 * held[name] / sets:.1f} %")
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
