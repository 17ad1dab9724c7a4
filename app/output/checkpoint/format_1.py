"""A record of format 1, as the present format has it."""

import numpy as np

from app.base.arrays import Array, Record
from app.output.checkpoint.rows import with_rows

_BALANCE_VALUES = 2  # that now follow the boundaries' inflows


def migrated(record: Record) -> Record:
    """Its equation had a derivative, the value, and perhaps a memory: laws 0, 1 and 2."""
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


def _widened(rows: Array) -> Array:
    return np.concatenate([rows, np.zeros((*rows.shape[:-1], _BALANCE_VALUES))], axis=-1)
