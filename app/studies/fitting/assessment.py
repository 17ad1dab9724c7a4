"""What fit.json says of an optimum: of a fit to data, or of a design for a target."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from app.base.arrays import Array, Mask, Record
from app.base.errors import SolveError
from app.runtime.terminal import Progress
from app.studies.fitting import diagnosis
from app.studies.fitting.measurements import Measurements, Targets
from app.studies.fitting.profile import BetterPointError, Profiles
from app.studies.fitting.search import MOST_RESTARTS, Optimum, Search
from app.studies.fitting.solver_error import WITHOUT_THE_MESH, solver_errors
from app.studies.fitting.statistics import (
    INSENSITIVE,
    Uncertainty,
    akaike,
    leverages,
    linearised_uncertainty,
    rms,
)
from app.studies.runner import TaskResult
from app.studies.study import Study

ON_TARGET = 1e-5  # of a target's size: the search comes at least so near to one within its reach
POOR_DESIGN = 0.01  # of a value: an error from the solver that is warned of
SAFETY = 2.0  # a better run leaves some of the error, which a design states as its own


def _named(optimum: Optimum, entries: Any) -> Record:
    return dict(zip(optimum.variables.names, entries, strict=True))


def _insensitive(data: Measurements, optimum: Optimum) -> Mask:
    """Return which variables no curve responds to."""
    responses = [
        np.abs(optimum.derivatives[part]).max(axis=0) / data.sizes[label]
        for label, part in data.parts.items()
    ]
    return np.asarray(np.max(responses, axis=0) < INSENSITIVE)


def find_intervals(
    study: Study, search: Search, optimum: Optimum
) -> tuple[Optimum, Uncertainty, Record]:
    """Return the optimum, which the profiles may have bettered, its uncertainty and intervals."""
    data, progress, restarts = search.data, Progress(study.terminal, "Profile"), 0
    while True:
        residuals = (data.measured - optimum.predicted) / optimum.misfit.noise
        uncertainty = linearised_uncertainty(
            optimum.jacobian, residuals, data.has_sd, _insensitive(data, optimum)
        )
        widening = data.widening(leverages(optimum.jacobian))
        uncertainty = replace(uncertainty, quantile=widening * uncertainty.quantile)
        profiles = Profiles(optimum, uncertainty, progress.update, final=restarts == MOST_RESTARTS)
        try:
            ends, methods = profiles.intervals()
        except BetterPointError as better:
            optimum = search.optimum_near(better.values, optimum.misfit.noise)
            restarts += 1
        else:
            break
    for doubt in profiles.doubts:
        study.warn(doubt)
    report = {"intervals": _named(optimum, map(tuple, ends.tolist()))}
    uncertainty = replace(uncertainty, farthest=tuple(profiles.farthest))
    return optimum, uncertainty, report | {"interval_methods": _named(optimum, methods)}


def _pass_on_warnings(study: Study, data: Measurements, plain: Sequence[TaskResult]) -> None:
    """Give the runs' warnings. One that all experiments have is given once."""
    for experiment, run in zip(data.experiments, plain, strict=True):
        for text in run.summary["warnings"]:
            is_shared = all(text in other.summary["warnings"] for other in plain)
            study.warn(text if is_shared else experiment.message(text))


def assess_fit(
    study: Study,
    data: Measurements,
    optimum: Optimum,
    uncertainty: Uncertainty,
    plain: Sequence[TaskResult],
) -> Record:
    """Warn of what speaks against the fit, and return its report, but for the intervals."""
    variables, point, noise = optimum.variables, optimum.point, optimum.misfit.noise
    residuals = data.measured - optimum.predicted
    _pass_on_warnings(study, data, plain)
    if not optimum.converged:
        study.warn("The search has not converged. Fit again from these values, or fewer of them.")
    errors = solver_errors(optimum.misfit.model, point, plain, study.warn)
    floor = sum((np.abs(error) for error, _ in errors.values()), np.zeros_like(residuals))
    for text in (
        *diagnosis.about_values(variables, point, uncertainty, _insensitive(data, optimum)),
        *diagnosis.about_residuals(data, residuals, floor, len(point)),
        *diagnosis.about_solver(data, errors.values(), residuals, 1 / noise, uncertainty),
    ):
        study.warn(text)
    scale = np.sqrt(uncertainty.variance)
    rows = (_named(optimum, row) for row in uncertainty.correlation.tolist())
    return {
        "values": optimum.values,
        "errors": _named(optimum, (uncertainty.errors * variables.slopes(point)).tolist()),
        "correlation": _named(optimum, rows),
        "weights": data.weights(leverages(optimum.jacobian)),
        "noise": {label: rms(scale * noise[part]) for label, part in data.parts.items()},
        "rms": rms(residuals),
        "aic": akaike(data, residuals, len(point)),
        "points": len(residuals),
        "solver_error": {kind: rms(error) for kind, (error, _) in errors.items()},
    }


def assess_design(
    study: Study, targets: Targets, optimum: Optimum, plain: Sequence[TaskResult]
) -> tuple[Record, SolveError | None]:
    """Return the report of a design, and the error to raise if it misses its targets.

    The values' errors are those that the solver's own error leaves in them.
    """
    variables, numbers = optimum.variables, optimum.variables.numbers(optimum.point)
    _pass_on_warnings(study, targets, plain)
    reached = _reached(targets, optimum.predicted, plain)
    allowed = ON_TARGET * np.array(list(targets.sizes.values()))
    if (np.abs(reached - targets.measured) <= allowed).all():
        found = solver_errors(optimum.misfit.model, optimum.point, plain, study.warn)
        errors, failure = _errors_of_a_design(study, targets, optimum, found), None
    else:
        found, errors = {}, np.full(len(numbers), np.inf)
        failure = _out_of_reach(targets, optimum, reached)
    ends = np.clip([numbers - errors, numbers + errors], variables.least, variables.greatest)
    pairs = zip(targets.curves, targets.measured.tolist(), reached.tolist(), strict=True)
    return {
        "values": optimum.values,
        "errors": _named(optimum, errors.tolist()),
        "intervals": _named(optimum, map(tuple, ends.T.tolist())),
        "target": {label: {"wanted": wanted, "reached": own} for label, wanted, own in pairs},
        "rms": rms(reached - targets.measured),
        "solver_error": {kind: rms(error) for kind, (error, _) in found.items()},
    }, failure


def _errors_of_a_design(
    study: Study, targets: Targets, optimum: Optimum, found: dict[str, tuple[Array, str]]
) -> Array:
    """Return how far the solver's errors in the targets move the values, and warn if it is far."""
    variables, point, noise = optimum.variables, optimum.point, optimum.misfit.noise
    misses = np.abs(optimum.predicted - targets.measured)
    doubts = sum((SAFETY * np.abs(error) for error, _ in found.values()), misses)
    uncertainty = linearised_uncertainty(
        optimum.jacobian, np.zeros(len(point)), True, _insensitive(targets, optimum)
    )
    moves = np.abs(uncertainty.response) @ (doubts / noise) * variables.slopes(point)
    errors = np.where(np.isfinite(uncertainty.errors), moves, np.inf)
    if "space" not in found:
        study.warn(f"The design's errors {WITHOUT_THE_MESH}")
    for name, value, error in zip(variables.names, variables.numbers(point), errors, strict=True):
        if error == np.inf:
            study.warn(f"The targets do not settle {name}: other values of it meet them too.")
        elif found and error > POOR_DESIGN * abs(value):
            _, advice = max(found.values(), key=lambda each: rms(each[0] / noise))
            study.warn(f"The solver's own error leaves {name} uncertain by {error:.2g}. {advice}")
    return errors


def _reached(targets: Targets, readings: Array, plain: Sequence[TaskResult]) -> Array:
    """Return the readings, with NaN for an event that has not come.

    The time that such an event was given serves the search alone.
    """
    events = {
        e.key: run.summary["events"] for e, run in zip(targets.experiments, plain, strict=True)
    }
    missed = [events[c.experiment.key].get(c.column, 0) is None for c in targets.curves.values()]
    return np.where(missed, np.nan, readings)


def _out_of_reach(targets: Targets, optimum: Optimum, reached: Array) -> SolveError:
    variables, point = optimum.variables, optimum.point
    on_a_bound = (point <= variables.low) | (point >= variables.high)
    values = ", ".join(
        f"{name} = {value:.6g}{' (its bound)' if is_bound else ''}"
        for (name, value), is_bound in zip(optimum.values.items(), on_a_bound.tolist(), strict=True)
    )
    nearest = ", ".join(
        f"{label} is {f'{own:.6g}' if np.isfinite(own) else 'not reached'}, for {wanted:g}"
        for label, own, wanted in zip(targets.curves, reached, targets.measured, strict=True)
    )
    advice = "Widen the bounds" if on_a_bound.any() else "Start from other values"
    return SolveError(
        f"The target cannot be met. The nearest is {values}, where {nearest}. {advice}, or vary "
        "something else."
    )
