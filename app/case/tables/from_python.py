"""A pandas Series or DataFrame, or a pair of arrays, as the keys of a table.

Its rows become the text of `data`. So it is read as a file is, and a saved case holds it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from app.base.errors import InputError
from app.case.tables.headers import timeliness


def as_keys(given: Any) -> Any:
    """Return the keys for a table from Python, alone or among keys. Other values stay."""
    if _is_table(given):
        return _keys(given, {})
    for key in ("data", "file") if isinstance(given, Mapping) else ():
        if _is_table(given.get(key)):
            return _keys(given[key], {k: v for k, v in given.items() if k != key})
    return given


def _is_table(given: Any) -> bool:
    """Tell whether a value is a table. [[0, 1], [2, 3]] is none: it could be two points."""
    if isinstance(given, np.ndarray):
        return given.ndim == 2 and len(given) == 2 < given.shape[1]
    if isinstance(given, tuple | list) and len(given) == 2:
        are_arrays = all(hasattr(p, "__len__") and not isinstance(p, str | Mapping) for p in given)
        return are_arrays and not all(isinstance(p, tuple | list) and len(p) == 2 for p in given)
    return hasattr(given, "to_csv")


def _keys(given: Any, keys: dict[str, Any]) -> dict[str, Any]:
    """Return the table as CSV under `data`, with the keys that read it back, and the user's."""
    import pandas as pd

    implied: dict[str, Any] = {"separator": ",", "decimal": ".", "header": 1}
    if isinstance(given, tuple | list | np.ndarray):
        try:
            given = pd.Series(pd.Series(given[1]).array, pd.Index(given[0]))
        except ValueError:
            raise InputError("a pair of times and values needs two arrays of one length.") from None
    if is_series := isinstance(given, pd.Series):
        levels = given.index.nlevels
        implied |= {"time": list(range(1, levels + 1)), "value": levels + 1}
        given = given.to_frame("value" if given.name is None else given.name)
    if is_series or _has_times_as_its_index(given, "time" in keys):
        names = [name or "time" for name in given.index.names]
        given = given.reset_index(names=names, allow_duplicates=True)
        if given.dtypes.iloc[0].kind == "f":
            implied["format"] = "number"
    columns = [_plain(column) for _, column in given.items()]
    text = pd.concat(columns, axis=1).to_csv(index=False, lineterminator="\n") if columns else ""
    return implied | {"data": text} | keys


def _has_times_as_its_index(frame: Any, names_a_time: bool) -> bool:
    """Tell whether a DataFrame's index is the time.

    Whole numbers without a name only number the rows, if a column can serve as the time.
    """
    index = frame.index
    if any(name in frame.columns for name in index.names):
        return False
    if index.dtype.kind not in "iu" or index.name is not None or frame.shape[1] == 1:
        return True
    has_time = any(
        timeliness(str(name)) or dtype.kind in "mM" for name, dtype in frame.dtypes.items()
    )
    if not (names_a_time or has_time or (np.diff(index) == 1).all()):
        raise InputError('the index may be the time. Name it "time", or give a column as `time`.')
    return False


def _plain(column: Any) -> Any:
    """Return a column with durations as seconds, and with truth values as 0 and 1."""
    if column.dtype.kind == "m":
        return column.dt.total_seconds().rename(f"{column.name} (s)")
    return (column.astype(float) if column.dtype.kind == "b" else column).rename(str(column.name))
