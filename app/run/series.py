"""The table of a run: norms, errors, inflows, amounts and probes, with a row for each step."""

import numpy as np

from app.base.arrays import Array, Record
from app.base.instant import START, Instant
from app.run.exact import errors_against
from app.solvers.functional import Functional
from app.solvers.space import FiniteElementSpace
from app.stepping.caputo import Caputo, Derivative
from app.stepping.grids import Grid
from app.stepping.interpolate import Interpolant
from app.stepping.stepper import Step

FIRST = ["step", "time", "l2_norm", "gradient_norm", "kirchhoff", "integral"]


class Series:
    def __init__(self, space: FiniteElementSpace, derivative: Derivative) -> None:
        system, exact = space.system, space.system.case.equation.exact
        self.space, self.derivative = space, derivative
        self.between = Interpolant(derivative.alpha, limited=system.case.time.steps is not None)
        self.errors = errors_against(exact.expr, space) if exact else None
        self._readings = Functional(system.readings)
        self._inflow_rows = [Functional(rows) for rows in system.inflow_rows]
        self.boundaries = [group.name for group in system.layout.boundaries]
        self.columns = FIRST + ["l2_error", "gradient_error"] * bool(exact)
        self._inflows = slice(len(self.columns), len(self.columns) + len(self.boundaries))
        self.columns += [f"{kind}_{b}" for kind in ("inflow", "amount") for b in self.boundaries]
        self.columns += system.reading_names
        self._store, self.count = np.empty((256, len(self.columns))), 0
        self._amounts, self._inflow = np.zeros((2, len(self.boundaries)))
        self._caputo = Caputo(derivative, len(self.boundaries))
        self._append(0, 0.0, START, space.initial(), self._inflow + np.nan)

    @property
    def rows(self) -> Array:
        return self._store[: self.count]

    @property
    def error_columns(self) -> Array:
        return self.rows[:, len(FIRST) : len(FIRST) + 2]

    def record(self, step: Step) -> None:
        """Amounts solve D^α amount = inflow by the scheme's own formula, so the balance closes."""
        interval, theta = step.interval, self.derivative.theta
        inflow = at_end = self._residual_inflow(step)
        c, past = self._caputo.split(interval)
        self._caputo.append(interval, (inflow - past) / c)
        self._amounts = self._amounts + (inflow - past) / c
        if not interval.fresh:  # from t_{n−σ}, where the residual belongs, to t_n
            behind = theta * interval.length + (1 - theta) * step.earlier_length
            at_end = inflow + (1 - theta) * interval.length / behind * (inflow - self._inflow)
        if step.number == 1:
            self._store[0, self._inflows] = inflow
        self._inflow = inflow
        self._append(step.number, interval.time, interval.at(1), step.u, at_end)

    def _residual_inflow(self, step: Step) -> Array:
        system, apply = self.space.system, self.space.method.apply
        inflow = system.load.inflows(step.interval.at(self.derivative.theta))
        for rows, vector in zip(self._inflow_rows, step.solution[2:], strict=False):
            inflow += apply(rows, vector)
        return inflow

    def _append(self, number: int, time: float, now: Instant, u: Array, inflows: Array) -> None:
        space, system = self.space, self.space.system
        if self.count == len(self._store):
            self._store = np.concatenate([self._store, np.empty_like(self._store)])
        with np.errstate(all="ignore"):
            row = [number, time, space.norm(u), space.norm(u, system.gradient)]
            row += [space.kirchhoff(u, now), space.integral(u)]
            row += self.errors(u, now) if self.errors else []
        readings = space.method.apply(self._readings, u) if system.reading_names else ()
        self._store[self.count] = np.concatenate([row, inflows, self._amounts, readings])
        self.count += 1

    def samples(self, times: tuple[float, ...], grid: Grid) -> Array:
        """Rows at just these times, so far. `step` is the one that holds each."""
        wanted, rows, earlier = sorted(set(times), reverse=True), [], 0.0
        for number, interval in zip(range(1, self.count), grid, strict=False):
            while wanted and wanted[-1] <= interval.time * (1 + 1e-12):
                time = wanted.pop()
                oldest, older, row = self._store[[max(number - 2, 0), number - 1, number]]
                known = np.array([row, row - older, older - oldest])
                rows.append(self.between.of_rows(interval, earlier, time, known) if time else older)
                rows[-1][:2] = number if time else 0, time
            earlier = interval.length
        return np.reshape(rows, (len(rows), len(self.columns)))

    def final(self) -> Record:
        last = dict(zip(self.columns, self.rows[-1].tolist(), strict=True))
        groups = {"probes": "probe_", "inflows": "inflow_", "amounts": "amount_"}
        return {name: last[name] for name in FIRST[1:]} | {
            group: {name.removeprefix(start): last[name] for name in last if name.startswith(start)}
            for group, start in (groups | {"integrals": "integral_"}).items()
        }

    def greatest_errors(self) -> dict[str, float] | None:
        if not self.errors:
            return None
        l2, gradient = self.error_columns.max(axis=0).tolist()
        return {"l2": l2, "gradient": gradient}

    def snapshot(self) -> Record:
        held = {"table": self.rows, "amounts": self._amounts, "inflow": self._inflow}
        return held | {"derivative": self._caputo.snapshot()}

    def restore(self, record: Record) -> None:
        self._store, self.count = np.array(record["table"]), len(record["table"])
        self._amounts, self._inflow = record["amounts"], record["inflow"]
        self._caputo.restore(record["derivative"])
