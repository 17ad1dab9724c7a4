"""Is "met" ever said of a wrong answer, on seeded problems of extreme scales?

    python -m benchmarks.trust [--count 240] [--first 0]

Under mpirun each rank takes its share of the problems. The exit status is 1 if an answer is met and
wrong, if a run ends in a traceback, or if under 95 % are met.
"""

import argparse
import sys
import time
import traceback
from collections import Counter

import numpy as np
from mpi4py import MPI

import app
from app.runtime.environment import one_thread
from benchmarks.known.extremes import extreme

TOLERANCES = (1e-2, 1e-3, 1e-4)
LEAST_MET = 0.95
LAST_DIGITS = 2e-13  # of a value: a change that is smaller is not held, as the manual says


def verdict_on(seed: int) -> tuple[str, str]:
    """Return "met", "wrong", "not met", or "zero" if one was rightly taken for that; and a line."""
    _, (_, data, answer) = extreme(seed)
    tolerance, true = TOLERANCES[seed % len(TOLERANCES)], answer(data["time"]["end"])
    case = app.make_case(data, {"accuracy": {"tolerance": tolerance, "of": list(true)}})
    try:
        result = app.simulate(case, comm=MPI.COMM_SELF)
    except app.Error as error:
        return "not met", str(error)
    errors, zeros = {}, result.summary["accuracy"]["zero"]
    for name, exact in true.items():
        start = 0 if name.startswith("inflow") else result.series[name][0]
        allowed = max(tolerance * min(abs(exact), abs(exact - start)), LAST_DIGITS * abs(exact))
        if name in zeros:
            allowed = max(allowed, 2 * result.estimates[name][-1])
        errors[name] = abs(result.series[name][-1] - exact) / allowed
    line = f"{result.summary['unknowns']:,} unknowns, {max(errors.values()):.2g} of {tolerance:g}"
    is_right = bool(np.all(np.array(list(errors.values())) <= 1))
    return "wrong" if not is_right else "zero" if zeros else "met", line


def tried(seed: int) -> str:
    began = time.process_time()
    try:
        verdict, line = verdict_on(seed)
    except Exception:
        verdict, line = "traceback", traceback.format_exc()
    seconds = time.process_time() - began
    print(f"{seed:4} {extreme(seed)[0]:14} {seconds:5.1f} s  {verdict:9} {line}", flush=True)
    return verdict


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=240)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, comm = parser.parse_args(), MPI.COMM_WORLD
    seeds = np.array_split(options.first + np.arange(options.count), comm.size)[comm.rank]
    with one_thread():
        counts = comm.allreduce(Counter(map(tried, seeds.tolist())))
    if comm.rank == 0:
        print(", ".join(f"{verdict}: {count}" for verdict, count in counts.most_common()))
    sys.exit(
        bool(
            counts["wrong"]
            or counts["traceback"]
            or counts["met"] + counts["zero"] < LEAST_MET * options.count
        )
    )
