"""The steps of a run, kept so that a caller can ask for u at any time afterwards."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Map
from app.base.errors import InputError
from app.outputs.step_series import StepSeries
from app.run.system_run import Block, SystemRun
from app.solvers.subspace import Subspace
from app.stepping.grids import SAME_TIME, Interval, first_to_reach
from app.stepping.radau.stages import Stages, interpolation
from app.stepping.radau.tableau import Radau
from app.stepping.step_equation import Coordinates
from app.stepping.steps import Interpolant

MOST_MEGABYTES = 200  # for each rank
MEGABYTES_A_NUMBER = 8e-6


class _Piece(NamedTuple):
    """A piece has the rows from which `read` finds u at a time within its steps."""

    end: float
    rows: Array
    read: Callable[[Array, float, Map], Array]


def _of_stages(
    rule: Radau, interval: Interval, alpha: float, rows: Array, time: float, expand: Map
) -> Array:
    (weights,) = interpolation(rule, interval, np.array([interval.share_until(time)]), alpha)
    return expand(rows[0] + weights @ rows[1:])


def _of_steps(
    interpolant: Interpolant,
    intervals: list[Interval],
    before: float,
    rows: Array,
    time: float,
    expand: Map,
) -> Array:
    """Return u at a time. The rows begin with the step before, whose length is `before`."""
    place = min(first_to_reach(intervals, time), len(intervals) - 1)
    oldest, older, u = expand(rows[place : place + 3])
    earlier = intervals[place - 1].length if place else before
    known = np.array([u, u - older, older - oldest])
    return interpolant.of_rows(intervals[place], earlier, time, known)


class Past:
    """The past is kept in the solver's basis, where it is small. One that grows too large is lost.

    Once it is closed it holds nothing else of the run.
    """

    def __init__(self, run: SystemRun) -> None:
        """Begin after the steps that the run has taken."""
        self._since = float(run.series.column("time")[-1])
        self._pieces: list[_Piece] | None = []
        self._coordinates: list[Coordinates] = []
        self._rows, self._first = 0, run.initial_field()
        self._basis: Array | None = None
        self.end, self._last = run.case.time.end, self._first

    def record(self, run: SystemRun, block: Block) -> None:
        """Keep these steps, unless all of the run's would take too much room."""
        if self._pieces is None:
            return
        if isinstance(block, Stages):
            rows = np.vstack([block.start, block.solution.increments])
            read = partial(_of_stages, block.rule, block.interval, block.alpha)
        else:
            assert isinstance(run.series, StepSeries)
            start = block.solutions.u[0] - block.solutions.delta[0]
            rows = np.vstack([start - block.earlier_delta, start, block.solutions.u])
            interpolant = run.series.interpolant
            read = partial(_of_steps, interpolant, block.intervals.each, block.earlier_length)
        self._pieces.append(_Piece(block[-1].interval.time, rows, read))
        self._coordinates.append(block.coordinates)
        self._rows += len(rows)
        if self._megabytes(run) > MOST_MEGABYTES * run.comm.size:
            self._pieces, self._coordinates = None, []

    def _megabytes(self, run: SystemRun) -> float:
        """Return the room that the whole run will take, with one row for each step to come."""
        assert run.plan
        method, unknowns = run.solver.method, run.system.unknowns
        rows = self._rows + len(run.plan.grid) - run.stepper.state.number
        if isinstance(method, Subspace):  # the basis, and every rank's copy of the coefficients
            return MEGABYTES_A_NUMBER * len(method.reduced) * (unknowns + rows * run.comm.size)
        return MEGABYTES_A_NUMBER * rows * unknowns

    def close(self, run: SystemRun) -> None:
        """Take in the end of the run."""
        solver, stepper = run.solver, run.stepper
        self._last = solver.on_mesh(stepper.state.u, stepper.coordinates)
        if self._pieces:
            pairs = zip(self._pieces, self._coordinates, strict=True)
            self._pieces = [piece._replace(rows=own.update(piece.rows)) for piece, own in pairs]
            if isinstance(solver.method, Subspace):
                self._basis = solver.method.reduced.rows
        self._coordinates = []

    def _expand(self, rows: Array) -> Array:
        return rows if self._basis is None else rows @ self._basis[: rows.shape[-1]]

    def at(self, time: float) -> Array:
        """Return the unknown on the mesh, at a time from 0 to the end."""
        if time == 0 or time >= self.end * (1 - SAME_TIME):
            return self._last if time else self._first
        advice = (
            "Give `output` a directory, with frames at the times that you need, and read them with "
            "app.open_results."
        )
        if self._pieces is None:
            raise InputError(f"this run was too large to keep its past in memory. {advice}")
        if time <= self._since:
            raise InputError(
                f"this run was resumed at t = {self._since:g}, and has no earlier past. {advice}"
            )
        piece = next(piece for piece in self._pieces if time <= piece.end * (1 + SAME_TIME))
        return piece.read(piece.rows, time, self._expand)
