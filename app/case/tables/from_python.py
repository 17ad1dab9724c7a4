"""A pandas Series or DataFrame, or a pair of arrays, as the keys of a table.

Its rows become the text of `data`. So it is read as a file is, and a saved case holds it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from app.base.errors import InputError


def as_keys(given: Any) -> Any:
    """Return the keys for a table from Python, alone or among keys. Other values stay."""
    if _is_table(given):
        return _keys(given)
    if isinstance(given, Mapping):
        for key in ("data", "file"):
            if _is_table(given.get(key)):
                return _keys(given[key]) | {k: v for k, v in given.items() if k != key}
    return given


def _is_table(given: Any) -> bool:
    """[[0, 1], [2, 3]] is none: its rows could be the two arrays, or two points."""
    if isinstance(given, np.ndarray):
        return given.ndim == 2 and len(given) == 2 < given.shape[1]
    if isinstance(given, tuple | list) and len(given) == 2:
        are_arrays = all(hasattr(p, "__len__") and not isinstance(p, str | Mapping) for p in given)
        return are_arrays and not all(type(p) is list and len(p) == 2 for p in (given, *given))
    return hasattr(given, "to_csv")


def _keys(given: Any) -> dict[str, Any]:
    import pandas as pd

    keys: dict[str, Any] = {"separator": ",", "decimal": ".", "header": 1}
    if isinstance(given, pd.Series):
        frame = given.rename("value").rename_axis(given.index.names[0] or "time").reset_index()
        keys["time"] = 1
    elif isinstance(given, pd.DataFrame):
        is_counted = given.index.name is None and given.index.equals(pd.RangeIndex(len(given)))
        frame = given.rename_axis(given.index.name or "").reset_index(drop=is_counted)
    else:
        try:
            frame = pd.DataFrame({"time": np.asarray(given[0]), "value": np.asarray(given[1])})
        except ValueError:
            raise InputError("a pair of times and values needs two arrays of one length.") from None
        keys |= {"format": "number"} if frame.time.dtype.kind in "iuf" else {}
    durations = frame.select_dtypes("timedelta")
    frame = frame.assign(**{name: durations[name].dt.total_seconds() for name in durations})
    frame.columns = [f"{name} (s)" if name in durations else str(name) for name in frame]
    return keys | {"data": frame.to_csv(index=False, lineterminator="\n")}
