"""What [fit] asks for, checked as a whole."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from app.base.arrays import Record
from app.base.errors import InputError, shorten
from app.case import experiments
from app.case.calendar import doubts_of_origins
from app.case.load import make_case, stated
from app.case.schema import Case
from app.case.studies import unknowns
from app.case.tables.table import Table
from app.runtime.terminal import Line
from app.studies.fitting.experiments import Experiment
from app.studies.fitting.measurements import Curve, Measurements, Targets
from app.studies.study_files import problem_of

PREDICTION = "fit.predict"
BEYOND_AN_EVENT = 2  # without a time.end, a run for events alone lasts so many times their targets


class FitRequest:
    """A request has the unknowns, and the `data`: measured curves, or the targets of a design.

    Each experiment's case lasts until the last of its own. The `case` is that of [fit] itself.
    """

    def __init__(self, given: Case) -> None:
        if not given.fit:
            raise InputError("the case has no [fit], with its keys vary and data.")
        self.unknowns = unknowns(given)
        self.start = {unknown.name: unknown.start for unknown in self.unknowns}
        self.notices: list[str] = []
        self.tables: dict[str, Table] = {}  # by the labels of their curves
        self._given, self._weights = given, experiments.weights_of(given)
        parts = experiments.experiments_of(given)
        is_a_design = any("target" in part for part in parts.values())
        if is_a_design and any("data" in part for part in parts.values()):
            raise InputError(
                "fit: it has both data and a target. Fit the data first, and then give the fitted "
                "case a target, and other values to vary."
            )
        self.data = self._targets(parts) if is_a_design else self._measurements(parts)
        own = (experiment.case for experiment in self.data.experiments if not experiment.name)
        self.case, self.prediction = next(own, given), self._prediction()

    @property
    def with_the_prediction(self) -> list[Experiment]:
        """Return the experiments, and then the prediction if there is one."""
        return [*self.data.experiments, *filter(None, [self.prediction])]

    @property
    def cases(self) -> dict[str, Case]:
        """Return the cases of all runs, by their experiments' keys."""
        return {experiment.key: experiment.case for experiment in self.with_the_prediction}

    def _experiment(self, name: str, key: str, part: Record) -> Experiment:
        case, held = experiments.under_settings(self._given, key, part.get("set", {}))
        return Experiment(name, key, case, held & self.start.keys())

    def _experiments(self, parts: dict[str, Record]) -> Iterator[tuple[Experiment, Record]]:
        for name, part in parts.items():
            yield self._experiment(name, f"fit.experiments.{name}" if name else "fit", part), part

    def _measurements(self, parts: dict[str, Record]) -> Measurements:
        if "time.end" in self.start:
            raise InputError("fit.vary.time.end: no measurement depends on when the run ends.")
        curves = []
        for bare, part in self._experiments(parts):
            tables = experiments.measured_curves(bare.case, f"{bare.key}.data", part.get("data"))
            times = np.unique(np.concatenate([table.times for table in tables.values()])).tolist()
            if bare.case.time.is_steady:
                raise InputError(
                    bare.message('time.end: a fit needs curves in time, and "steady" gives none.')
                )
            experiment = replace(bare, case=self._extended(bare, times[-1]), times=tuple(times))
            self.notices += map(bare.message, doubts_of_origins(bare.case, tables.values()))
            for column, table in tables.items():
                curves.append(Curve(experiment, column, table.times, table.values, table.sd))
                self.tables[experiment.label(column)] = table
                self.notices += _notices(f"{bare.key}.data.{column}", table)
        data = Measurements(curves, equal=self._weights == "equal")
        if self._weights and not data.groups:
            self.notices.append("fit.weights is not used, as every curve is weighted by its `sd`.")
        points = sum(len(np.unique(curve.times)) for curve in curves)
        if points < len(self.start) or len(data) <= len(self.start):
            raise InputError(
                f"fit: {len(data)} measurements at {points} times are too few for "
                f"{len(self.start)} unknowns."
            )
        return data

    def _extended(self, experiment: Experiment, last: float) -> Case:
        """Return the experiment's case, with an end that is no earlier than this time."""
        case = experiment.case
        if isinstance(case.time.grid, tuple):
            if last > case.time.end:
                text = f"time.grid ends at {case.time.end:g}, and the data at {last:g}."
                raise InputError(experiment.message(text))
            return case
        typed = stated(case, "time.end")
        has_end = typed is not None
        if has_end and last > case.time.end:
            text = f"time.end is raised from {case.time.end:g} to {last:g}, for the data."
            self.notices.append(experiment.message(text))
        asked = [*case.output.samples, *(case.output.times or ())]
        wanted = max(last, *asked, case.time.end if has_end else 0)
        if isinstance(typed, str):  # it may follow a fitted value, and must still reach the data
            suffix = f", {max([last, *asked]):.17g})"
            if typed.endswith(suffix):  # an earlier fit has saved this case
                return case
            return make_case(case, {"time.end": f"max({typed}{suffix}"})
        return make_case(case, {"time.end": wanted}) if wanted != case.time.end else case

    def _targets(self, parts: dict[str, Record]) -> Targets:
        targets = []
        for experiment, part in self._experiments(parts):
            case, key = experiment.case, f"{experiment.key}.target"
            wanted = experiments.targets_in(case, key, part.get("target"))
            events = {name: time for name, time in wanted.items() if name in case.output.events}
            last = BEYOND_AN_EVENT * max(events.values(), default=0)
            if last > 0 and events == wanted and stated(case, "time.end") is None:
                experiment = replace(experiment, case=self._extended(experiment, last))
            for name, time in events.items():
                if not 0 < time < (end := experiment.case.time.end):
                    raise InputError(
                        f"{key}.{shorten(name)}: an event's time must lie between 0 and time.end = "
                        f"{end:g}, and {time:g} does not."
                    )
            targets += [(experiment, name, value) for name, value in wanted.items()]
        if len(targets) != len(self.start):
            raise InputError(
                f"fit: there must be as many targets as values to vary, not {len(targets)} for "
                f"{len(self.start)}."
            )
        return Targets(targets)

    def _prediction(self) -> Experiment | None:
        if (part := experiments.prediction_of(self._given)) is None:
            return None
        if isinstance(self.data, Targets):
            raise InputError(
                "fit.predict needs data, whose noise gives its band. Beside a target, remove it."
            )
        experiment = self._experiment("prediction", PREDICTION, part)
        case = experiment.case
        if stated(case, "time.end") is not None or isinstance(case.time.grid, tuple):
            return experiment
        last = max(each.times[-1] for each in self.data.experiments)
        return replace(experiment, case=self._extended(experiment, last))

    def describe(self) -> Iterator[Line]:
        """Yield a line for each unknown, and for each curve or target."""
        for each in self.unknowns:
            yield "Vary", f"{each.name} from {each.start:g}, within {each.low:g} to {each.high:g}"
        for label, curve in self.data.curves.items():
            if table := self.tables.get(label):
                sd = "" if table.sd is None else f"; sd {table.sd.min():g} to {table.sd.max():g}"
                yield "Data", f"{shorten(label)}: {table}{sd}"
            else:
                yield "Target", f"{shorten(label)} = {curve.values[0]:g}"

    def problem(self) -> Record:
        """Return what a resumed fit must share with the first."""
        bounds = [(each.name, *each.identity) for each in self.unknowns]
        problem = problem_of(self.case) | {"fit.vary": bounds, "fit.data": self.data.digest()}
        problem |= {each.key: problem_of(each.case) for each in self.data.experiments if each.name}
        return problem | ({"fit.weights": "equal"} if self.data.equal else {})


def _notices(key: str, table: Table) -> Iterator[str]:
    yield from (f"{key}: {notice}" for notice in table.notices)
    if table.unused_sd:
        yield (
            f"{key}: all points weigh alike. If {table.unused_sd} holds standard deviations, name "
            "it with `sd`."
        )
