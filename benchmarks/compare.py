"""Run the solver beside the plain DOLFINx program, check that they agree, and print the ratios."""

import argparse
import json
import sys
from functools import partial
from pathlib import Path

from benchmarks.timing import Measured, ours, plain, print_header, print_row
from benchmarks.unstructured import mesh_file

CASES = [
    ("paper", 2, 512),
    ("paper", 3, 48),
    ("relax", 2, 512),
    ("orbit", 2, 256),
    ("transport", 2, 512),
    ("allen_cahn", 2, 256),
]
FROM_FILES = [("relax", 2, 258_000)]  # with so many nodes
NAMES = sorted({name for name, _, _ in CASES})
# The same scheme must agree to solver tolerance. The default differs by the error in time.
SAME_SCHEME, OTHER_SCHEME = 1e-6, 1e-3
STEPS = 1000  # at which that is so small; it falls like their square


def difference(first: Measured, second: Measured) -> float:
    norms = ("l2_norm", "gradient_norm")
    return max(float(abs(first["final"][norm] / second["final"][norm] - 1)) for norm in norms)


def size_label(dimension: int, cells: int) -> str:
    return f"{cells}{'²³'[dimension - 2]}"


def compare(options: argparse.Namespace) -> bool:
    store, ranks = options.plain_results, options.ranks
    known = json.loads(store.read_text()) if store and store.exists() else {}
    titles = ("plain s", "ours s", "speed-up", "plain MB", "ours MB", "KSP solves", "floors")
    print_header("case", "cells", *titles, "difference", "same scheme")
    agreed = True
    for name, dimension, full_size in FROM_FILES if options.files else CASES:
        if options.cases and name not in options.cases:
            continue
        size = full_size // (4 ** (dimension if options.files else 1) if options.quick else 1)
        cells = mesh_file(dimension, size) if options.files else size
        key, steps = f"{name} {dimension} {size} {ranks} {options.steps}", options.steps
        theirs = known[key] = known.get(key) or plain(name, dimension, cells, steps, ranks)
        if store:
            store.write_text(json.dumps(known, indent=1))
        floor = min(plain(name, dimension, cells, 0, ranks)["final"]["seconds"] for _ in range(2))
        run = partial(ours, name, dimension, cells, f"time.steps={steps}", ranks=ranks)
        mine = run(repeats=1 if options.quick else options.repeats)
        same = run("time.scheme=linearized", "time.grid=graded", repeats=1)
        differences = difference(mine, theirs), difference(same, theirs)
        agreed &= (
            differences[0] < OTHER_SCHEME * (STEPS / steps) ** 2 and differences[1] < SAME_SCHEME
        )
        print_row(
            name,
            f"{mine['unknowns']:,} nodes" if options.files else size_label(dimension, size),
            *(f"{run['seconds']:.1f}" for run in (theirs, mine)),
            f"{theirs['seconds'] / mine['seconds']:.1f}×",
            *(f"{run['peak_mb']:.0f}" for run in (theirs, mine)),
            f"{theirs['ksp_solves']} → {mine['ksp_solves']}",
            f"{theirs['seconds'] / floor:.0f} → {mine['seconds'] / floor:.0f}",
            *(f"{value:.0e}" for value in differences),
        )
    return agreed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=NAMES, help="by default, all")
    parser.add_argument("--files", action="store_true", help="on unstructured meshes from files")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--quick", action="store_true", help="a quarter of the cells per side")
    parser.add_argument("--repeats", type=int, default=3, help="of our run, for its median")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--plain-results", type=Path, help="a JSON file to keep and reuse them in")
    sys.exit(0 if compare(parser.parse_args()) else "The answers disagree.")
