"""Work against accuracy on one decaying mode, beside pycaputo, which pip must install first.

    python benchmarks/accuracy.py PICTURE.png

Both solve D^α y = −π² y with y(0) = 1 and α = ½, whose solution is erfcx(π² √t). Here y is the
middle of a sine on an interval, with so many cubic elements that the error in space is negligible.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from scipy.special import erfcx

import app
from app.base.arrays import Array
from app.pictures.figures import new_figure, save

RATE = np.pi**2
STEPS, GRADINGS = (64, 256, 1024, 4096), (2.0, 2.5, 3.0, 4.0)

type Solver = Callable[[], tuple[Array, Array]]


def ours(**settings: object) -> tuple[Array, Array]:
    mesh, output = {"shape": "interval", "degree": 3, "divisions": 128}, {"probes": {"y": 0.5}}
    data = {"equation": {"initial": "sin(pi*x)"}, "mesh": mesh, "output": output, "time": settings}
    series = app.simulate(app.make_case(data)).series
    return series["time"], series["probe_y"]


def theirs(steps: int, grading: float) -> tuple[Array, Array]:
    """Its implicit trapezoidal rule, of order 2."""
    method = caputo.Trapezoidal(
        ds=(CaputoDerivative(0.5),),
        control=make_graded_controller(0.0, 1.0, nsteps=steps, r=grading),
        source=lambda t, y: -RATE * y,
        source_jac=lambda t, y: np.array([[-RATE]]),
        y0=(np.array([1.0]),),
    )
    stream = evolve(method, dtinit=method.control.timesteps[0])
    events = [event for event in stream if isinstance(event, StepCompleted)]
    return np.array([event.t for event in events]), np.array([event.y.item() for event in events])


def measure(solver: Solver) -> tuple[int, float, float]:
    began = time.perf_counter()
    times, values = solver()
    seconds = time.perf_counter() - began
    return len(times) - 1, seconds, np.abs(values - erfcx(RATE * np.sqrt(times))).max()


def best_graded(steps: int) -> Solver:
    """Strong gradings cost pycaputo digits, so each number of steps gets the best one."""
    return min((partial(theirs, steps, r) for r in GRADINGS), key=lambda one: measure(one)[2])


def main(path: Path) -> None:
    families: dict[str, list[Solver]] = {
        "Radau IIA, chosen steps": [partial(ours, tolerance=10.0**-n) for n in range(3, 11)],
        "L2-1σ, chosen steps": [
            partial(ours, tolerance=10.0**-n, derivative="l2-1sigma") for n in range(3, 8)
        ],
        "L2-1σ, graded grid": [partial(ours, steps=n, grid="graded") for n in STEPS],
        "pycaputo, trapezoidal rule": [best_graded(n) for n in STEPS],
    }
    ours(steps=2)
    figure = new_figure(9, 3.8)
    left, right = figure.subplots(1, 2, sharey=True)
    for (label, solvers), marker in zip(families.items(), "Dos^", strict=True):
        steps, seconds, errors = zip(*map(measure, solvers), strict=True)
        left.loglog(steps, errors, marker + "-", label=label)
        right.loglog(seconds, errors, marker + "-")
    left.set(xlabel="rows of the series", ylabel="greatest error")
    right.set(xlabel="seconds, trial passes included")
    left.legend()
    save(figure, path)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
