"""Everything that a run keeps in its directory."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from app.base.arrays import Array, Record
from app.base.clock import SECONDS, best_unit, time_unit
from app.base.instant import START, Instant
from app.case.load import stated
from app.case.schema import Case
from app.files.checkpoint import state as checkpoint
from app.files.checkpoint.container import Container
from app.files.summary import write_summary
from app.files.tables import append_rows, write_columns, write_table
from app.files.writing import writing
from app.run.system_run import Block, SystemRun
from app.stepping.grids import SAME_TIME
from app.stepping.steps import naming

if TYPE_CHECKING:
    from app.files.xdmf import XdmfWriter

ROUND = (1, 2, 2.5, 5, 10)  # times a power of ten
SLIVER = 0.1  # of the time between frames: one that is nearer to the end is left out
ROUND_OFF = 1e-12  # of a checkpoint's time: a frame that is so little later lies before it


def _frame_times(case: Case) -> list[float]:
    output, end = case.output, case.time.end
    if case.time.is_steady:
        return [end] if output.frames else []
    if output.times is not None:
        return sorted({min(time, end) for time in output.times})
    if stated(case, "output.frames") is None:
        return _round_times(case)
    return [end] if output.frames == 1 else np.linspace(0, end, output.frames).tolist()


def _round_times(case: Case) -> list[float]:
    """Return the end, and multiples of a time that is round in the unit that pictures show."""
    end, own = case.time.end, time_unit(case.output.units.get("t", ""))
    unit = SECONDS[best_unit(own, end)] / SECONDS[own] if own else 1
    least = end / unit / case.output.frames * (1 - SAME_TIME)
    decade = 10.0 ** math.floor(math.log10(least))
    step = unit * next(factor * decade for factor in ROUND if factor * decade >= least)
    return [*(float(f"{n * step:.12g}") for n in range(math.ceil(end / step - SLIVER))), end]


class Results:
    """Results keep a run's files up to date. All ranks call each method together."""

    def __init__(
        self, directory: Path, run: SystemRun, kept: Record, vectors: Sequence[Array] = ()
    ) -> None:
        """Write nothing yet. Checkpoints will hold `kept` and the vectors, beside the state."""
        self.directory, self.run, self.comm = directory, run, run.comm
        self._kept = kept
        self._vectors = vectors
        self.frames: XdmfWriter | None = None
        self._pending: list[float] = []  # the frames to come, the next one last
        self._rows = 0

    def open(self, resumed: Container | None) -> None:
        """Start the series and the frames, or cut them back to a checkpoint."""
        run = self.run
        self.flush()
        written: list[float] = resumed.record["frames"] if resumed else []
        reached = run.series.column("time")[-1] * (1 + ROUND_OFF) if resumed else -1.0
        self._pending = [time for time in reversed(_frame_times(run.case)) if time > reached]
        asked = run.case.output.times or ()
        if missed := [time for time in asked if time <= reached and time not in written]:
            run.warn(f"The frame at t = {missed[0]:g} lies before the checkpoint, and is left out.")
        if written or self._pending:
            from app.files.xdmf import XdmfWriter  # HDF5 is slow to import

            self.frames = XdmfWriter(self.directory, run.picture(), written, len(self._pending))
        if self._pending[-1:] == [0]:
            self._write_frame(run.initial_field(), START)

    @property
    def coming_frames(self) -> list[float]:
        """Return the times of the frames that are still to be written, in order."""
        return self._pending[::-1]

    def record(self, steps: Block) -> None:
        """Write the frames that lie within these steps."""
        while self._pending and (step := steps.holding(time := self._pending[-1])):
            if time > step.interval.end:  # by round-off: it belongs after the jump
                if step.number == steps[-1].number:
                    return
                step = steps[step.number + 1 - steps[0].number]
            with naming(step):
                self._write_frame(self.run.field_at(step, time), step.interval.instant_of(time))

    def _write_frame(self, u: Array, instant: Instant) -> None:
        assert self.frames
        time = self._pending.pop()
        # A steady state is stored at t = 0, since ParaView has no infinite time.
        self.frames.write(0.0 if self.run.case.time.is_steady else time, u, instant)

    def flush(self) -> None:
        """Bring series.csv up to date. Row 0 is written again once step 1 has given it inflows."""
        series, path = self.run.series, self.directory / "series.csv"
        series.complete()
        with writing(self.comm, path):
            if self.comm.rank == 0 and self._rows <= 1:
                write_table(path, series.names, series.shown(series.rows))
            elif self.comm.rank == 0:
                append_rows(path, series.shown(series.rows[self._rows :]))
        self._rows = series.count

    def save(self) -> None:
        """Write the series, the samples so far, and a checkpoint."""
        run, path = self.run, self.directory / "samples.csv"
        self.flush()
        with writing(self.comm, path):
            if self.comm.rank == 0 and run.case.output.samples and run.plan:
                rows = run.series.samples(run.case.output.samples, run.plan.grid)
                write_table(path, run.series.names, rows)
        if self.frames:
            self.frames.sync()
        extra = self._kept | {"frames": self.frames.times if self.frames else []}
        checkpoint.save(self.directory / checkpoint.NAME, run, extra, self._vectors)

    def write_estimates(self, estimates: Mapping[str, Array] | None) -> None:
        """Write estimates.csv. For None, remove that of a shorter run."""
        path = self.directory / "estimates.csv"
        with writing(self.comm, path):
            if self.comm.rank == 0 and estimates:
                write_columns(path, estimates)
            elif self.comm.rank == 0:
                path.unlink(missing_ok=True)

    def close(self, summary: Record, estimates: Mapping[str, Array] | None) -> None:
        """Write what is known only at the end."""
        if estimates:
            self.write_estimates(estimates)
        with writing(self.comm, self.directory / "summary.json"):
            if self.comm.rank == 0:
                write_summary(self.directory, summary)
