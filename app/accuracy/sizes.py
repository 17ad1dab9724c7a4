"""What an error is measured against."""

import numpy as np

from app.accuracy.trial import Trial
from app.base.arrays import Array, Mask

FLOOR = 1e-3  # of a quantity's greatest size, so that a zero or a tail can be held too
LIKE_THE_FIELD = 0.25  # of the field's relative error in time: the least that a column is given
ROUND_OFF = 1e-13  # of a value: no change below this can be told from none


def sizes(trial: Trial) -> Array:
    """The smaller of each value and its change since t = 0, shaped as `trial.values`."""
    own = np.nan_to_num(np.minimum(np.abs(trial.values), np.abs(trial.changes)))
    greatest = own[trial.times > 0, 0].max(axis=0)
    return np.asarray(np.maximum(own, FLOOR * greatest))


def envelope(gaps: Array, trial: Trial, nearby: float = 1.0) -> Array:
    """(report time, quantity): the greatest gap near each time, scaled down to the size there.

    Two runs can cross at a time at which both are wrong, but not at all the times around it.
    Those count with the weight `nearby`.
    """
    size = sizes(trial)
    shrink = np.minimum(1, (size[:, :1] + 1e-300) / np.maximum(size, 1e-300).clip(size[:, :1]))
    shrink[:, 1:] *= nearby
    return np.asarray(np.fmax.reduce(np.abs(gaps) * shrink, axis=1))


def change_by_halving(halved: Trial, whole: Trial) -> Array:
    """Its envelope. Where a column's leading error cancels, the others need not follow the scheme's
    order, and so no column is taken to be far better than the field.

    A field that has decayed may be wrong by many times its size. That carries over to the inflows,
    which decay with it. The other columns share only its error beside its whole change.
    """
    change, size = envelope(halved.minus(whole), halved), sizes(halved)[:, 0]
    moved = np.nan_to_num(np.abs(halved.changes[:, 0])).max(axis=0)
    by_size, by_change = size / (size[:, -1].max() or 1.0), moved / (moved[-1] or 1.0)
    inflows = np.char.startswith(halved.names, "inflow_")
    of_field = change[:, -1:] * np.where(inflows, by_size, np.minimum(by_size, by_change))
    return np.asarray(np.maximum(change, LIKE_THE_FIELD * of_field))


def scales(trial: Trial, alpha: float) -> Array:
    """For each quantity, how large others of its kind are in this problem.

    Beside that, an amount through a closed wall or a probe on a line of symmetry is zero.
    """
    names, measure = np.array(trial.names), trial.cells.measure
    greatest = np.nan_to_num(np.abs(trial.values[trial.times > 0, 0])).max(axis=0)

    def of_kind(*starts: str) -> Mask:
        return np.any([np.char.startswith(names, start) for start in starts], axis=0)

    of_u = max(trial.changes[:, 0, -1].max(), FLOOR * greatest[-1]) / measure**0.5
    amount = greatest[of_kind("amount_")].max(initial=of_u * measure)
    inflow = greatest[of_kind("inflow_")].max(initial=amount / trial.times[-1] ** alpha)
    kinds = [of_kind("probe_", "bath_"), of_kind("amount_"), of_kind("inflow_")]
    return np.select(kinds, [of_u, amount, inflow], greatest)
