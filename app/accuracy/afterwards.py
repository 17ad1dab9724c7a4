"""The errors of a run on the user's own mesh and steps, from a few more runs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from app.accuracy.estimates import (
    Estimates,
    estimates_of,
    limit_by_round_off,
    round_off_in,
    warn_of_near_misses,
)
from app.accuracy.fronts import hidden_share, unresolved
from app.accuracy.gaps import envelope, error_in_time, gap_around_probes, missed_events, sizes
from app.accuracy.jumps import cutting_keys
from app.accuracy.mesh_level import MeshLevel, bound_to_its_mesh, is_round, whole_mesh
from app.accuracy.peaks import with_peaks
from app.accuracy.refinement import at_fronts
from app.accuracy.trial import Trial, try_out
from app.base.errors import InputError, SolveError
from app.case.schema import is_random
from app.control.plan import Plan
from app.formulas.noise import ON_ONE_MESH
from app.run.discretisation import Discretisation, create_domain
from app.run.run import Run
from app.runtime.memory import refuse_if_too_large
from app.stepping.radau.tableau import Radau

# A problem is small up to these, for the degree one higher: the estimate then takes seconds.
SMALL_UNKNOWNS, SMALL_STEPS = 70_000, 20_000
SMALL_WORK = 10_000_000  # unknowns times steps, where each step is solved on the mesh
STEPS_FOR_A_STAGE = 2  # of the paper's schemes, that take as long
POOR = 0.02  # a relative error that is warned of
HIDDEN = 2e-3  # of u: data that move it by less are not resolved, but only counted
MOST_NAMED = 4  # in one warning
# An error that falls like 1/p, as beside a strong singularity, is p + 1 times the distance from the
# next degree. Where u is smooth it is just that distance.
MARGIN_PER_DEGREE = 0.75
FRONT_GROWTH = 4  # the unknowns that may be spent on a front, over those of the higher degree


def is_small(run: Run) -> bool:
    """Return whether an estimate would take only seconds, so that it may be made unasked."""
    degree, dimension = run.discretisation.degree, run.discretisation.domain.mesh.topology.dim
    unknowns, steps = run.system.unknowns * (1 + 1 / degree) ** dimension, run.stepper.state.number
    if isinstance(run.method, Radau):
        steps *= STEPS_FOR_A_STAGE * run.method.stages
    on_the_mesh = run.solver.method.name == "full" or run.system.load.rest
    if is_random(run.case) or (on_the_mesh and unknowns * steps > SMALL_WORK):
        return False
    return bool(unknowns <= SMALL_UNKNOWNS and steps <= SMALL_STEPS)


def estimate(run: Run, built_in: bool) -> Estimates:
    """Estimate a finished run's errors. `built_in` is false on a mesh of the caller's."""
    assert run.plan
    case, own, plan = run.case, run.discretisation, run.plan
    if is_random(case):
        raise InputError(ON_ONE_MESH)
    finer = run.planner().companion(plan)
    again = with_peaks(try_out(case, own, plan))
    companion = try_out(case, own, finer, again)
    higher = try_out(case, _higher(run, built_in), plan, again)
    gap = np.maximum(envelope(higher.minus(again), higher), gap_around_probes(higher, again))
    mended, hidden = _on_a_mended_mesh(again, built_in, plan)
    if mended:
        gap = np.maximum(gap, envelope(mended.at_least_from(again), mended))
    best = mended or higher
    space = np.fmax(MARGIN_PER_DEGREE * (own.degree + 1) * gap, missed_events(again, best))
    space += hidden * sizes(best)[:, 0]
    time = error_in_time(again, companion) + round_off_in(again)
    estimates = estimates_of(best, space, time, POOR)
    warnings = *_poor_values(best, estimates), *warn_of_near_misses(again, best, companion)
    return replace(estimates, warnings=warnings)


def _higher(run: Run, built_in: bool) -> Discretisation:
    """The disk and the ball are made anew, with cells that are curved to the higher degree."""
    case, domain, degree = run.case, run.discretisation.domain, run.discretisation.degree + 1
    refuse_if_too_large(run.comm, domain.kind, domain.mesh.topology.dim, domain.cell_count, degree)
    if is_round(case, built_in):
        domain = create_domain(case.mesh.model_copy(update={"degree": degree}), run.comm)
    return Discretisation(case, run.discretisation.monitor, domain, degree)


def _on_a_mended_mesh(own: Trial, built_in: bool, plan: Plan) -> tuple[Trial | None, float]:
    """Where cells are cut by a jump, or hide a front or data, all degrees can be wrong alike.

    Return a trial on a better mesh if one is needed, and the share of u that data still hide.
    """
    case, domain, degree = own.run.case, own.run.discretisation.domain, own.fields[0].degree + 1
    if not (causes := unresolved(own, HIDDEN)) and not cutting_keys(case, domain):
        return None, hidden_share(own)
    mesh, monitor = whole_mesh(case, domain, built_in), own.run.discretisation.monitor
    level = MeshLevel(case, monitor, mesh, domain.names, degree)
    most = max(FRONT_GROWTH * level.unknowns, SMALL_UNKNOWNS)
    while level.unknowns <= most and not bound_to_its_mesh(case):
        trial = try_out(case, level.fine, plan, own)
        if not (causes := unresolved(trial, HIDDEN)):
            return trial, hidden_share(trial)
        finer = at_fronts(level.mesh, level.widths_of(causes))
        if len(finer) == len(level.mesh):
            break
        level = level.on(finer)
    raise SolveError(f"On every mesh at hand {' and '.join(causes) or 'a jump cuts cells'}.")


def _poor_values(trial: Trial, estimates: Estimates) -> Iterator[str]:
    """Yield a warning, if what users read most is poor."""
    read = [output.kind.read_most for output in estimates.outputs]
    if not (poor := [worst for worst in estimates.worst(np.array(read)) if worst.error > POOR]):
        return
    named = [f"{worst.place} by {_share(worst.error)}" for worst in poor[:MOST_NAMED]]
    more = f", and {len(poor) - MOST_NAMED} more" if len(poor) > MOST_NAMED else ""
    advice = "Set accuracy.tolerance, and the mesh and the steps are chosen to meet it."
    yield (
        "Some values are poor. As a share of each or of its change, they may be off: "
        f"{', '.join(named)}{more}. {limit_by_round_off(trial, estimates, poor[0]) or advice}"
    )


def _share(share: float) -> str:
    return f"{100 * share:.0f} %" if share < 1 else "more than its size"
