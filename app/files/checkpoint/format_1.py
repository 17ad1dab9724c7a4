"""A record of format 1, as the present format has it."""

import csv
from contextlib import suppress
from pathlib import Path

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import InputError, shorten
from app.files.checkpoint.container import with_rows
from app.files.tables import on_one_line

_BALANCE_VALUES = 2  # that now follow the boundaries' inflows


def migrated(record: Record) -> Record:
    """Return the record in the present format. Derivative, value and memory are laws 0, 1, 2."""
    stepper, series = record["stepper"], record["series"]
    pasts = {"0": stepper["derivative"], "1": {}, "2": stepper["memory"]}
    balance = {
        "amounts": _widened(series["amounts"]),
        "inflow": _widened(series["inflow"]),
        "derivative": with_rows(series["derivative"], _widened),
        "greatest": float(np.abs(series["amounts"]).max(initial=0)),
        "smooth": False,
    }
    return record | {
        "level": 0.0,
        "stepper": {"state": stepper["state"], "pasts": pasts, "nonlinear": {}},
        "series": {"table": series["table"], "balance": balance},
    }


def refuse_other_columns(checkpoint: Path, columns: list[str]) -> None:
    """Refuse a checkpoint whose series.csv has other columns. Its own table has no names.

    They differ if the mesh file is one whose groups the release of format 1 misread.
    """
    with suppress(OSError), checkpoint.with_name("series.csv").open(encoding="utf-8") as file:
        stored = next(csv.reader(file), [])
        wanted = map(on_one_line, columns)
        if changed := [old for old, new in zip(stored, wanted, strict=False) if old != new]:
            raise InputError(
                f'the run of {checkpoint} has the column "{shorten(changed[0])}", and the mesh now '
                "has other groups. Its results still open, but to go on, run without --resume."
            )


def _widened(rows: Array) -> Array:
    return np.concatenate([rows, np.zeros((*rows.shape[:-1], _BALANCE_VALUES))], axis=-1)
