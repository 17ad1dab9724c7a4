"""Kill runs at random moments, resume them on other ranks, and compare with unbroken runs.

./run exec python benchmarks/kills.py examples/clay.toml examples/tablet.toml
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from app.base.arrays import Array
from app.files.frames import read_frames
from app.files.stored import read_series, read_table

OFTEN = ["--set", "output.checkpoint_minutes=1e-4"]  # so that kills also strike during a write
POLL = 0.002  # seconds
# Of a column's greatest size. Ranks change the round-off, and through it the chosen steps.
AGREEMENT = 1e-5


class Reference(NamedTuple):
    directory: Path
    seconds: dict[str, float]  # from the first appearance of a file to the last checkpoint


def start(case: Path, directory: Path, ranks: int) -> "subprocess.Popen[str]":
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    program = [sys.executable, "-P", "-m", "app.solve", str(case), "--output", str(directory)]
    return subprocess.Popen(
        [*launcher, *program, "--resume", *OFTEN],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def wait_for(path: Path, process: "subprocess.Popen[str]") -> float:
    while not path.exists() and process.poll() is None:
        time.sleep(POLL)
    return time.monotonic()


def unbroken(case: Path, directory: Path) -> Reference:
    process = start(case, directory, 1)
    seen = {name: wait_for(directory / name, process) for name in (".lock", "checkpoint.bin")}
    shown, _ = process.communicate()
    if process.returncode:
        sys.exit(f"{case} fails without being killed:\n{shown}")
    end = (directory / "checkpoint.bin").stat().st_mtime - time.time() + time.monotonic()
    return Reference(directory, {name: max(end - moment, 0) for name, moment in seen.items()})


def kill(case: Path, directory: Path, ranks: int, sign: str, delay: float) -> bool:
    """SIGKILL to all ranks, so long after the file `sign` appears. Did it cut the run short?"""
    process = start(case, directory, ranks)
    wait_for(directory / sign, process)
    time.sleep(delay)
    with suppress(psutil.NoSuchProcess):
        for rank in psutil.Process(process.pid).children():
            rank.kill()
    process.kill()
    process.communicate()
    summary = directory / "summary.json"
    return not summary.exists() or json.loads(summary.read_text())["status"] == "running"


def column_sizes(series: dict[str, Array]) -> dict[str, float]:
    """Some columns hold little but round-off, which differs with the ranks in unbroken runs too.

    So a boundary's or a region's has a thousandth of the size of its kind at least, and the
    gradient norm, the square root of round-off where u is uniform, that of ‖u‖.
    """
    own = {name: float(np.abs(values).max()) for name, values in series.items() if name != "step"}
    kinds = {name: name.partition("_")[0] for name in own}
    sizes = {
        name: max(size, *(own[other] / 1000 for other in own if kinds[other] == kinds[name])) or 1
        for name, size in own.items()
    }
    return sizes | {"gradient_norm": max(own["gradient_norm"], own["l2_norm"])}


def difference(directory: Path, reference: Path) -> float:
    """The greatest in the last row, the samples, the estimates and the frames."""
    found, expected = read_series(directory), read_series(reference)
    tables = [
        ({name: v[-1:] for name, v in found.items()}, {n: v[-1:] for n, v in expected.items()})
    ]
    for name in ("samples.csv", "estimates.csv"):
        if (reference / name).exists():
            tables.append((read_table(directory / name), read_table(reference / name)))
    gaps = [
        np.abs(np.nan_to_num(ours[name]) - np.nan_to_num(theirs[name])).max() / size
        for ours, theirs in tables
        for name, size in column_sizes(expected).items()
    ]
    if (reference / "solution.xdmf").exists():
        frames = read_frames(directory), read_frames(reference)
        if frames[0].times != frames[1].times or frames[0].cells.shape != frames[1].cells.shape:
            return np.inf
        ours, theirs = (np.array([f.values(i) for i in range(len(f.times))]) for f in frames)
        gaps.append(np.abs(ours - theirs).max() / np.abs(theirs).max())
    return float(np.max(gaps))


def trial(
    case: Path, reference: Reference, folder: Path, random: np.random.Generator, ranks: list[int]
) -> bool:
    """Two kills in three come after a checkpoint. One that is too late is tried again, sooner."""
    first, then = random.permutation(ranks)[:2]
    sign = "checkpoint.bin" if random.random() < 2 / 3 else ".lock"
    delay = random.random() * reference.seconds[sign]
    while not kill(case, directory := Path(tempfile.mkdtemp(dir=folder)), first, sign, delay):
        delay /= 2
        sign = sign if delay > POLL else ".lock"
    process = start(case, directory, then)
    shown, _ = process.communicate()
    if process.returncode:
        print(f"{case.name}: the resumed run failed:\n{shown}")
        return False
    place = next((line for line in shown.splitlines() if line.startswith("Resumed")), "from t = 0")
    gap = difference(directory, reference.directory)
    print(
        f"{case.name}, {first} then {then} ranks, {' '.join(place.split())}: {gap:.1e}", flush=True
    )
    return gap <= AGREEMENT


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", type=Path, metavar="CASE.toml")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 3], help="two or more")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    random, passed = np.random.default_rng(options.seed), 0
    with tempfile.TemporaryDirectory() as name:
        folder, references = Path(name), {}
        for number in range(options.kills):
            case = options.cases[number % len(options.cases)]
            if case not in references:
                references[case] = unbroken(case, folder / f"unbroken-{number}")
            passed += trial(case, references[case], folder, random, options.ranks)
    print(f"{passed} of {options.kills} killed runs end within {AGREEMENT:g} of an unbroken one")
    sys.exit(passed < options.kills)


if __name__ == "__main__":
    main()
