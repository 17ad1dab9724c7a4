"""Does `[accuracy]` keep its promise, on problems whose answers are known without the solver?

    python -m benchmarks.tolerances [--tolerances 1e-2 1e-3 1e-5 1e-8] [--cost] [NAME ...]

A tolerance of 0 stands for the estimate alone, on the case's own mesh. Problems in 3D are left out
below 1e-3, and those in 2D below 1e-5.
The exit status is 1 if a true error exceeds the tolerance, or twice its estimate.
"""

import argparse
import sys
import time
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

import app
from app.api import result_of
from app.base.arrays import Array
from app.driver.driver import Outcome, drive
from app.driver.job import Job
from app.run.discretisation import Discretisation
from app.run.run import Run
from app.runtime.environment import one_thread
from app.runtime.monitor import Monitor
from benchmarks.known.problems import PROBLEMS, Problem

FINEST = {1: 0, 2: 1e-5, 3: 1e-3}  # tolerance, by dimension
OWN_DIVISIONS = {1: 64, 2: 32, 3: 12}  # for the estimate alone
ROUND_OFF = 1e-9  # of a column's size: a smaller error is not compared with its estimate


class Errors(NamedTuple):
    """(sample, column), relative to each column's size."""

    true: Array
    estimated: Array

    @property
    def least_ratio(self) -> float:
        return float((np.maximum(self.estimated, ROUND_OFF) / np.maximum(self.true, 1e-300)).min())


def case_for(problem: Problem, tolerance: float) -> app.Case:
    if not tolerance:
        own = {"accuracy.estimate": True, "mesh.divisions": OWN_DIVISIONS[problem.dimension]}
        return app.make_case(problem.case, own)
    columns = list(problem.answer(problem.case["time"]["end"]))
    return app.make_case(problem.case, {"accuracy": {"tolerance": tolerance, "of": columns}})


def errors_of(problem: Problem, result: app.Result) -> Errors:
    answers = [problem.answer(float(t)) for t in result.samples["time"]]
    names, true = list(answers[0]), np.array([list(answer.values()) for answer in answers])
    start = [0 if name.startswith("inflow_") else result.series[name][0] for name in names]
    sizes = np.minimum(np.abs(true), np.abs(true - start))
    sizes = np.maximum(sizes, 1e-3 * sizes.max(axis=0))
    values, estimates = (
        np.column_stack([table[name] for name in names])
        for table in (result.samples, result.estimates)
    )
    return Errors(np.abs(values - true) / sizes, estimates / sizes)


def plain_seconds(adapted: Outcome) -> float:
    """Of a run on the final mesh and degree, which chooses its own steps."""
    plain, final, began = adapted.run.case, adapted.run.discretisation, time.process_time()
    for _ in Run(plain, Discretisation(plain, final.monitor, final.domain, final.degree)).blocks():
        pass
    return time.process_time() - began


def holds(name: str, problem: Problem, tolerance: float, with_cost: bool) -> bool:
    case, began = case_for(problem, tolerance), time.process_time()
    outcome = drive(case, Job(Monitor(MPI.COMM_WORLD)))
    result = result_of(outcome)
    if outcome.shortfall:
        print(outcome.shortfall)
    seconds, errors = time.process_time() - began, errors_of(problem, result)
    cost = f"{seconds / plain_seconds(outcome):.1f}" if with_cost and tolerance else ""
    size = f"{result.summary['unknowns']:9,} {result.summary['steps']:7,}"
    worst = f"{errors.true.max():9.1e} {errors.estimated.max():9.1e} {errors.least_ratio:9.2f}"
    print(f"{name:15} {tolerance:9.0e} {size} {worst} {seconds:7.1f} {cost:>5}", flush=True)
    return bool(errors.true.max() <= (tolerance or np.inf) and errors.least_ratio >= 0.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=list(PROBLEMS), metavar="NAME")
    parser.add_argument("--tolerances", nargs="+", type=float, default=[0, 1e-2, 1e-3, 1e-5, 1e-8])
    parser.add_argument("--cost", action="store_true", help="compare with a run on the final mesh")
    options = parser.parse_args()
    print("problem         tolerance  unknowns   steps      true estimated min ratio   CPU s  cost")
    problems = {name: PROBLEMS[name]() for name in options.names or PROBLEMS}
    with one_thread():
        verdicts = [
            holds(name, problem, tolerance, options.cost)
            for tolerance in options.tolerances
            for name, problem in problems.items()
            if not (0 < tolerance < FINEST[problem.dimension])
        ]
    sys.exit(not all(verdicts))
