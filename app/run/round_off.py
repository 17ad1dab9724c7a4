"""Warnings of problems whose scales lie so far apart that round-off may show."""

from collections.abc import Iterator

import numpy as np

from app.case.values import FOREVER
from app.fem.model import Model
from app.runtime.parallel import greatest
from app.solvers.residual import EPSILON
from app.solvers.step_solver import StepSolver
from app.solvers.subspace import Subspace

PENALTY = 1e8  # a rate this far above diffusion's leaves the answer half of its digits
CONTRAST = 5e8  # of diffusivities: beyond it, round-off can reach 0.1 % of the smaller values
DRIFT = 1e-3  # of ∫u, from round-off over a whole run, that is worth a warning


def scale_warnings(model: Model, solver: StepSolver) -> Iterator[str]:
    """Yield the warnings that the matrices alone call for."""
    has_transfer = any(part.transfer for part in model.regions.conditions.values())
    if has_transfer and solver.reaction_rate > PENALTY * solver.diffusion_rate:
        yield (
            "A transfer or reaction is over 1e8 times as fast as diffusion across a cell, so "
            "round-off may spoil the answer. To hold u at the ambient value, use value."
        )
    if _contrast(solver) > CONTRAST:
        yield (
            f"The materials' diffusivities differ by over {CONTRAST:.0e} times, so round-off "
            "may spoil the smaller values, and their error estimates do not count it. Compare "
            "with a run in which the fastest material is slower."
        )


def drift_warnings(solver: StepSolver) -> Iterator[str]:
    """Yield a warning if ∫u may drift, as it cannot in a basis that has the constant as a row."""
    system, method = solver.system, solver.method
    is_kept = isinstance(method, Subspace) and method.reduced.basis.constant_row is not None
    length = solver.diffusion_rate * system.end**system.leading_order
    if (
        not (is_kept or system.constraints.anchored)
        and system.end < FOREVER
        and EPSILON * length > DRIFT
    ):
        yield (
            "The run is far longer than diffusion takes, and no boundary value holds u, so "
            "round-off may let ∫u drift. Compare it with the amounts."
        )


def _contrast(solver: StepSolver) -> float:
    """Return about the greatest diffusivity over the least.

    Where it is too small to cross a cell in the whole run, inertia stands in for it.
    """
    system = solver.system
    diffusion, others = np.zeros((2, system.size))
    for factor, (matrix, _) in system.at_usual_size(solver.kappa)[: len(system.operators)]:
        sizes = diffusion if matrix.traits.derivatives == 2 else others
        sizes += np.abs(factor * matrix.diagonal)
    unit = np.sum([matrix.diagonal for _, matrix in system.seminorm], axis=0)
    on_mesh = unit > 0  # a bath is not
    unit, diffusion, others = unit[on_mesh], diffusion[on_mesh], others[on_mesh]
    with np.errstate(all="ignore"):
        inverse_of_least = greatest(system.comm, unit / (diffusion + others))
    return greatest(system.comm, diffusion / unit) * inverse_of_least
