"""Which quantities are held to the tolerance, and by how much an error exceeds it."""

import numpy as np

from app.accuracy.sizes import FLOOR, ROUND_OFF, scales, sizes
from app.accuracy.trial import EVENT, FIELD, Trial
from app.base.arrays import Array, Mask
from app.base.errors import InputError, shorten, suggestion
from app.case.schema import Case
from app.model.regions import Regions
from app.run.columns import Columns

NOISE = (
    1e-9  # of the others of its kind: the linear solver leaves this much in a quantity that is 0
)
BLURRED = 3.0  # a quantity within this many errors of 0 cannot be told from 0


def held(case: Case, names: list[str]) -> Mask:
    """For each name, whether `accuracy.of` asks for it."""
    wanted = case.accuracy.of
    if wanted is None:
        return np.array([name == FIELD or name.startswith(("probe_", "amount_")) for name in names])
    if not wanted:
        raise InputError("accuracy.of: the list is empty. Name a column, or remove the key.")
    names = [name.removeprefix(EVENT) for name in names]
    for name in wanted:
        if name not in names:
            raise InputError(
                f'accuracy.of: there is no column "{shorten(name)}".{suggestion(name, names)} '
                f"There are: {', '.join(map(shorten, names[:40]))}."
            )
    return np.isin(names, wanted)


def check_names(regions: Regions) -> None:
    """Refuse at once what `accuracy.of` cannot mean."""
    columns = Columns(regions).names
    held(regions.case, [*columns[columns.index("time") + 1 :], *regions.case.output.events, FIELD])


def allowed(trial: Trial, errors: Array, tolerance: float) -> Array:
    """(report time, quantity): the error that meets a tolerance.

    No relative error can be asked of a quantity that is zero throughout. It is enough to show that
    it is negligible beside the others of its kind, or, if it was named, that it is mere noise.
    """
    case, size, later = trial.run.case, sizes(trial)[:, 0], trial.times > 0
    blurred = size[later].max(axis=0) <= BLURRED * np.nan_to_num(errors[later]).max(axis=0)
    share = NOISE if case.accuracy.of else max(FLOOR * tolerance, NOISE)
    negligible = blurred * share * scales(trial, case.equation.greatest_order)
    limits = np.maximum(
        np.maximum(tolerance * size, negligible), ROUND_OFF * _magnitudes(trial) + 1e-300
    )
    return np.where(later[:, None], limits, np.inf)


def round_off(trial: Trial) -> Array:
    """An error that every value has, though two runs may agree to the last bit."""
    return ROUND_OFF / 100 * _magnitudes(trial)


def _magnitudes(trial: Trial) -> Array:
    return np.nan_to_num(np.abs(trial.values[:, 0]))
