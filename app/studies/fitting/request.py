"""What [fit] asks for, checked as a whole."""

from collections.abc import Iterator

import numpy as np

from app.base.arrays import Record
from app.base.errors import InputError, shorten
from app.case.load import make_case
from app.case.schema import Case
from app.case.studies import Unknown, measured_curves, unknowns
from app.studies.fitting.data import Data
from app.studies.study_files import problem_of


class Request:
    """Its case lasts at least until the last measurement."""

    def __init__(self, given: Case) -> None:
        if not given.fit:
            raise InputError("the case has no [fit], with its keys vary and data.")
        self.unknowns: list[Unknown] = unknowns(given)
        self.start = {unknown.name: unknown.start for unknown in self.unknowns}
        self.data = Data(measured_curves(given))
        self.notices = list(self._notices())
        points = sum(len(np.unique(table.times)) for table in self.data.curves.values())
        if points < len(self.start) or len(self.data.measured) <= len(self.start):
            raise InputError(
                f"fit: {len(self.data.measured)} measurements at {points} times are too few for "
                f"{len(self.start)} unknowns."
            )
        self.case = self._long_enough(given, float(self.data.times[-1]))

    def describe(self) -> Iterator[tuple[str, str]]:
        for each in self.unknowns:
            yield "Vary", f"{each.name} from {each.start:g}, within {each.low:g} to {each.high:g}"
        for column, table in self.data.curves.items():
            weights = "" if table.sd is None else f"; sd {table.sd.min():g} to {table.sd.max():g}"
            yield "Data", f"{shorten(column)}: {table}{weights}"

    def problem(self) -> Record:
        bounds = [(each.name, each.low, each.high) for each in self.unknowns]
        return problem_of(self.case) | {"fit.vary": bounds, "fit.data": self.data.digest()}

    def _notices(self) -> Iterator[str]:
        for column, table in self.data.curves.items():
            yield from (f"fit.data.{column}: {notice}" for notice in table.notices)
            if table.unused_sd:
                yield (
                    f"fit.data.{column}: all points weigh alike. If {table.unused_sd} holds "
                    "standard deviations, name it with `sd`."
                )

    def _long_enough(self, given: Case, last: float) -> Case:
        if "time.end" in self.start:
            raise InputError("fit.vary.time.end: no measurement depends on when the run ends.")
        if isinstance(given.time.grid, tuple):
            if last > given.time.end:
                raise InputError(f"time.grid ends at {given.time.end:g}, and the data at {last:g}.")
            return given
        stated = "end" in given._given.get("time", {})
        if stated and last > given.time.end:
            self.notices.append(
                f"time.end is raised from {given.time.end:g} to {last:g}, for the data."
            )
        wanted = max(
            last,
            *given.output.samples,
            *(given.output.times or ()),
            given.time.end if stated else 0,
        )
        return make_case(given, {"time.end": wanted}) if wanted != given.time.end else given
