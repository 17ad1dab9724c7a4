"""The stages of the pass that chose the steps, as guesses for later passes over them."""

import tempfile
from contextlib import suppress
from functools import cached_property
from typing import IO
from weakref import finalize

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.stepping.grids import Interval
from app.stepping.radau.tableau import Radau, radau

MOST_BYTES = 2**30  # on each rank. Later steps go without a guess, as they do on a full disk


class Trail:
    """A trail lies in a temporary file, so that memory does not grow with the steps."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._places: dict[Interval, tuple[int, tuple[int, ...]]] = {}
        self._newest: dict[Interval, Array] = {}
        self._end = 0

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        finalize(self, file.close)
        return file

    def add(self, interval: Interval, increments: Array) -> None:
        """Keep a step. The first of a pass starts a new trail."""
        if interval.fresh and not interval.origin:
            self._places, self._end = {}, 0
        self._newest, is_written = {interval: increments}, False
        if self._end + increments.nbytes <= MOST_BYTES:
            with suppress(OSError):
                self._file.seek(self._end)
                is_written = self._file.write(increments.tobytes()) == increments.nbytes
        if self._comm.allreduce(is_written, MPI.LAND):
            self._places[interval] = self._end, increments.shape
            self._end += increments.nbytes

    def guess(self, interval: Interval, rule: Radau) -> tuple[Array, bool] | None:
        """Return the increments at this rule's stages, and whether they are of a coarser rule."""
        held = self._newest.get(interval)
        if held is None and interval in self._places:
            start, shape = self._places[interval]
            self._file.seek(start)
            held = np.fromfile(self._file, count=shape[0] * shape[1]).reshape(shape)
        if held is None:
            return None
        if len(held) == rule.stages:
            return held.copy(), False
        weights = radau(len(held)).interpolation(rule.nodes, interval.fresh)
        return np.asarray(weights @ held), len(held) < rule.stages
