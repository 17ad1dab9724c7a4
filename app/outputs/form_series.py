"""The series of a caller's form: the norm of each field, and the caller's own quantities."""

from collections.abc import Sequence
from typing import override

import numpy as np

from app.base.arrays import Array, Record
from app.base.instant import START, Instant
from app.case.schema import Time
from app.outputs.filling import places_of_rows, times_within
from app.outputs.kinds import L2_NORM, STEP, TIME
from app.outputs.rows import Rows
from app.solvers.step_solver import StepSolver
from app.stepping.grids import SAME_TIME, Grid
from app.stepping.radau.stages import Stages
from app.system.system import field_norms
from app.variational.model import FormModel


class FormColumns:
    """A form's columns are norms and quantities. A quantity with a norm's name replaces it."""

    def __init__(self, model: FormModel, solver: StepSolver) -> None:
        self.model, self.solver, fields = model, solver, model.fields
        norms = [f"{L2_NORM.stem}_{f.name}" if len(fields) > 1 else L2_NORM.stem for f in fields]
        self.names = list(dict.fromkeys([*norms, *model.quantities]))
        owners = np.repeat(np.arange(len(fields)), [len(field.components) for field in fields])
        self._sums = owners[:, None] == np.arange(len(fields))

    def norms(self, u: Array) -> Array:
        """Return the norm of each field, with all its components, for rows of u."""
        squares = field_norms(self.model.system, self.solver.method, u) ** 2
        return np.asarray(np.sqrt(squares @ self._sums))

    def __call__(self, u: Array, instants: Instant) -> Array:
        """Return the columns for rows of u, in the solver's present coordinates."""
        values = np.zeros((len(u), len(self.names)))
        with np.errstate(all="ignore"):
            values[:, : len(self.model.fields)] = self.norms(u)
            for name, quantity in self.model.quantities.items():
                values[:, self.names.index(name)] = quantity(self.solver.method, u, instants)
        return values

    def at_the_start(self) -> Array:
        """Return the columns at t = 0, as one row."""
        return self(self.solver.initial()[None], Instant(*np.array(START)[:, None]))


class FormSeries(Rows[Stages, Stages]):
    """A form's series reads its rows and its samples from each step's polynomial, at once."""

    def __init__(self, columns: FormColumns, time: Time, samples: Sequence[float]) -> None:
        super().__init__([STEP.stem, TIME.stem, *columns.names])
        self.columns, self.solver, self._time = columns, columns.solver, time
        self._times, (first,) = np.unique(samples), columns.at_the_start()
        self._table.extend(np.append([0, 0], first)[None])
        self.sampled = {0.0: first}
        """The columns are known at these times, which are the samples so far."""

    @override
    def record(self, block: Stages) -> None:
        interval, on_the_mesh = block.interval, self.columns.model.assembles_quantities
        rows = places_of_rows(block, self.solver, self._time, self.change, on_the_mesh)
        samples = times_within(self._times, interval)
        thetas = np.append(rows, interval.shares_until(samples))
        instants = interval.at_each(thetas)
        values = self.columns(block.coordinates.update(block.at(thetas)), instants)
        times = np.where(thetas == 1, interval.time, np.minimum(instants.time, interval.time))
        numbers = self.count + np.arange(len(thetas))
        self._table.extend(np.column_stack([numbers, times, values])[: len(rows)])
        self.count += len(rows)
        self.sampled |= dict(zip(samples.tolist(), values[len(rows) :], strict=True))

    @override
    def field_at(self, step: Stages, time: float) -> Array:
        return self.solver.on_mesh(step.at_time(time), step.coordinates)

    @override
    def samples(self, times: Sequence[float], grid: Grid) -> Array:
        reached = self.column(TIME.stem)
        known = [time for time in np.unique(times).tolist() if time in self.sampled]
        numbers = np.searchsorted(reached, np.array(known) / (1 + SAME_TIME))
        rows = [[n, t, *self.sampled[t]] for n, t in zip(numbers, known, strict=True)]
        return np.reshape(rows, (-1, len(self.names)))[numbers < len(reached)]

    def final(self) -> Record:
        """Return the last row as the summary has it."""
        last = dict(zip(self.names[1:], self.rows[-1, 1:].tolist(), strict=True))
        own = {name: last.pop(name) for name in self.columns.model.quantities}
        return last | {"quantities": own}

    @override
    def snapshot(self) -> Record:
        return {"table": self.rows}

    @override
    def restore(self, record: Record) -> None:
        self._table.count, self.count = 0, len(record["table"])
        self._table.extend(record["table"])
