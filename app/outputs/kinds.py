"""An output is a value of some kind, perhaps of a named probe, boundary, region or bath.

Its name is made from these two, for the files. What else is known of it is a trait of its kind.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple


@dataclass(frozen=True)
class Kind:
    """A kind says how its outputs are named, shown and judged."""

    stem: str  # of their names
    title: str = ""  # in a picture
    group: str = ""  # the summary's key for those that have a subject
    held: bool = False  # accuracy.tolerance holds them, unless accuracy.of names others
    read_most: bool = False  # a poor one is worth a warning
    value_of_u: bool = False  # so they have its unit and its size
    crosses_boundary: bool = False
    timeless: bool = False  # each is one number for the whole run, and no column


STEP, TIME = Kind("step"), Kind("time")
L2_NORM = Kind("l2_norm", "L² norm ‖u‖")
GRADIENT_NORM = Kind("gradient_norm", "gradient norm ‖∇u‖")
KIRCHHOFF = Kind("kirchhoff", "Kirchhoff coefficient")
L2_ERROR, GRADIENT_ERROR = Kind("l2_error", "L²"), Kind("gradient_error", "gradient")
PROBE = Kind("probe", "{u} at the probes", "probes", held=True, read_most=True, value_of_u=True)
BATH = Kind("bath", "{u} in the bath", "baths", read_most=True, value_of_u=True)
INFLOW = Kind("inflow", "inflow", "inflows", read_most=True, crosses_boundary=True)
AMOUNT = Kind(
    "amount", "amount that has entered", "amounts", held=True, read_most=True, crosses_boundary=True
)
MASS = Kind("mass", "mass", "masses", read_most=True)
INTEGRAL = Kind("integral", "∫u", "integrals")
REMOVED = Kind("removed", "removed from the bath", "removed", read_most=True)
EXTREMES = tuple(Kind(f"{m}_u", m, read_most=True, value_of_u=True) for m in ("max", "min"))
# These three have the user's formulas and names: in the columns, over the body, and over time.
QUANTITY = Kind("", group="quantities", read_most=True)
OWN_INTEGRAL, TOTAL = (replace(QUANTITY, title=title) for title in ("integral", "total"))
EVENT = Kind("event", read_most=True, timeless=True)  # the time of a formula's first zero
PEAK, PEAK_TIME = Kind("peak", timeless=True), Kind("time_of_peak", timeless=True)  # of a column
FIELD = Kind("u", held=True)  # the whole of u, in L²

IN_EVERY_SERIES = (STEP, TIME, L2_NORM, GRADIENT_NORM, KIRCHHOFF, INTEGRAL)
ERRORS = (L2_ERROR, GRADIENT_ERROR)
WITH_SUBJECTS = (PROBE, BATH, REMOVED, INFLOW, AMOUNT, MASS, INTEGRAL)


class Output(NamedTuple):
    """An output without a subject belongs to the whole body."""

    kind: Kind
    subject: str | None = None

    @property
    def name(self) -> str:
        """This heads its column. An event's has a space, so that no column can share it."""
        if self.subject is None or not self.kind.stem:
            return self.subject or self.kind.stem
        return f"{self.kind.stem}{' ' if self.kind == EVENT else '_'}{self.subject}"

    @classmethod
    def named(cls, name: str, quantities: Collection[str] = ()) -> "Output":
        """Read a name from a file. `quantities` names the user's own, which may look like ours."""
        if name not in quantities:
            for kind in (*IN_EVERY_SERIES, *ERRORS, *EXTREMES, MASS, FIELD):
                if name == kind.stem:
                    return cls(kind)
            for kind in (*WITH_SUBJECTS, EVENT, PEAK, PEAK_TIME):
                if name.startswith(prefix := cls(kind, "").name):
                    return cls(kind, name.removeprefix(prefix))
        return cls(QUANTITY, name)
