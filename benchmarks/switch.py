"""Time the cases of the comparison with and without the speed code."""

import os

from benchmarks.compare import CASES, difference, size_label
from benchmarks.timing import ours, print_header, print_row

if __name__ == "__main__":
    print_header("case", "cells", "off s", "on s", "gain", "difference")
    for name, dimension, cells in CASES:
        runs = []
        for switch in "01":
            os.environ["KIRCHHOFF_ACCELERATE"] = switch
            runs.append(ours(name, dimension, cells, repeats=1))
        off, on = (run["seconds"] for run in runs)
        size, gain = size_label(dimension, cells), f"{off / on:.1f}×"
        print_row(name, size, f"{off:.1f}", f"{on:.1f}", gain, f"{difference(*runs):.0e}")
