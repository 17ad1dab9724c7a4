"""What a run's directory and the command line say about its pictures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from app.base.arrays import Record
from app.base.clock import SECONDS, Calendar, time_unit
from app.base.errors import InputError, shorten, suggestion
from app.files.stored import read_record, table_if_any
from app.pictures.charts import Marks
from app.pictures.labels import Labels

VARIABLES = ("u", "t", "x", "y", "z")


def read_marks(directory: Path, summary: Record) -> Marks:
    """Read the samples and the estimates, and take the events and the status from the summary."""
    _entries(directory / "summary.json", summary, ["events"], (int, float, type(None)))
    samples, estimates = (table_if_any(directory / f"{n}.csv") for n in ("samples", "estimates"))
    return Marks.of(samples, estimates, summary)


def read_labels(
    directory: Path,
    summary: Record,
    columns: Sequence[str],
    labels: Sequence[str] = (),
    units: Sequence[str] = (),
    time_in: str | None = None,
) -> Labels:
    """Read the case's labels and units, and lay the command line's NAME=TEXT over them."""
    path, known = directory / "case.toml", [*VARIABLES, *columns]
    case = read_record(path)
    radius = {"x": "r"} if _entries(path, case, ["mesh"], object).get("symmetry") else {}
    names = radius | _entries(path, case, ["output", "labels"], str)
    names |= _flags("label", labels, known)
    in_units = _entries(path, case, ["output", "units"], str) | _flags("unit", units, known)
    shown_in, choice = time_unit(time_in or ""), ", ".join(SECONDS)
    if time_in is not None and shown_in is None:
        raise InputError(f"--time-in {shorten(time_in)}: choose one of {choice}.")
    if shown_in and time_unit(in_units.get("t", "")) is None:
        raise InputError(f"--time-in needs the case's own unit, as in --unit t=s: one of {choice}.")
    # A form has no case.toml, so only the summary names its quantities.
    own = list(_entries(directory / "summary.json", summary, ["final", "quantities"], object))
    for key in ("quantities", "integrals", "totals"):
        own += _entries(path, case, ["output", key], object)
    calendar = Calendar(**summary["calendar"]) if summary.get("calendar") else None
    return Labels(names, in_units, shown_in, own, calendar=calendar)


def _entries(path: Path, record: Any, keys: list[str], kind: Any) -> Record:
    """Return any table under these keys. Check its values' type, as users may edit the file."""
    for key in keys:
        record = record.get(key) or {}
        if not isinstance(record, dict):
            raise InputError(f"{path}: {key} must be a table.")
    for name, value in record.items():
        if not isinstance(value, kind):
            raise InputError(
                f"{path}: {'.'.join(keys)}.{shorten(name)} cannot be {shorten(value)}."
            )
    return dict(record)


def _flags(flag: str, settings: Sequence[str], known: list[str]) -> dict[str, str]:
    """Return the texts of a flag's NAME=TEXT by name. A name may itself hold an equals sign."""
    found = {}
    for setting in settings:
        names = [name for name in known if setting.startswith(f"{name}=")]
        if "=" not in setting:
            raise InputError(f"--{flag} {shorten(setting)}: write NAME=TEXT, as in --{flag} t=...")
        if not names:
            name = setting.partition("=")[0]
            raise InputError(
                f'--{flag}: "{shorten(name)}" is not {", ".join(VARIABLES)} or a column of the '
                f"series.{suggestion(name, known)}"
            )
        name = max(names, key=len)
        found[name] = setting.removeprefix(f"{name}=")
    return found
