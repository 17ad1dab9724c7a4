"""The errors of a run on the user's own mesh and steps, from a few more runs."""

import math
from collections.abc import Iterable, Iterator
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
# The work that an unasked estimate may spend on runs of the next degree: a few seconds. Its unit is
# an unknown in one step on the mesh, or in one KSP solve for a basis.
UNASKED_WORK = 6_000_000
STEPS_FOR_A_STAGE = 2  # of the paper's schemes, that take as long
VECTORS_FOR_A_SOLVE = 50  # the passes over so many vectors of a basis take as long
POOR = 0.02  # a relative error that is warned of
HIDDEN = 2e-3  # of u: data that move it by less are not resolved, but only counted
MOST_NAMED = 4  # in one warning
# An error that falls like 1/p, as beside a strong singularity, is p + 1 times the distance from the
# next degree. Where u is smooth it is just that distance.
MARGIN_PER_DEGREE = 0.75
FRONT_GROWTH = 4  # the unknowns that may be spent on a front, over those of the higher degree


def is_small(run: Run) -> bool:
    """Return whether an estimate would take only seconds, so that it may be made unasked."""
    fits = _unknowns_of_next_degree(run) <= min(SMALL_UNKNOWNS, _affordable_unknowns(run))
    return fits and _steps(run) <= SMALL_STEPS and not is_random(run.case)


def _unknowns_of_next_degree(run: Run) -> float:
    return run.system.unknowns * (1 + 1 / run.discretisation.degree) ** run.system.dimension


def _steps(run: Run) -> int:
    """Return the number of steps of the paper's schemes that take as long as the run's."""
    each = STEPS_FOR_A_STAGE * run.method.stages if isinstance(run.method, Radau) else 1
    return run.stepper.state.number * each


def _affordable_unknowns(run: Run) -> float:
    """Return how many unknowns the runs of an unasked estimate may have together."""
    if run.solver.method.name == "full" or run.system.load.rest:
        return UNASKED_WORK / max(_steps(run), 1)
    vectors = run.discretisation.workspace.vectors  # each took one solve
    return UNASKED_WORK / max(vectors * (1 + vectors / VECTORS_FOR_A_SOLVE), 1)


def estimate(run: Run, built_in: bool, is_asked: bool = True) -> Estimates:
    """Estimate a finished run's errors. `built_in` is false on a mesh of the caller's."""
    assert run.plan
    case, own, plan = run.case, run.discretisation, run.plan
    if is_random(case):
        raise InputError(ON_ONE_MESH)
    spare = math.inf if is_asked else _affordable_unknowns(run) - _unknowns_of_next_degree(run)
    finer = run.planner().companion(plan)
    again = with_peaks(try_out(case, own, plan))
    mended, hidden = _on_a_mended_mesh(again, built_in, plan, spare)
    companion = try_out(case, own, finer, again)
    higher = try_out(case, _higher(run, built_in), plan, again)
    gap = np.maximum(envelope(higher.minus(again), higher), gap_around_probes(higher, again))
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
    """Return the next degree on the same cells. A disk or a ball is curved to that degree."""
    case, domain, degree = run.case, run.discretisation.domain, run.discretisation.degree + 1
    refuse_if_too_large(run.comm, domain.kind, domain.mesh.topology.dim, domain.cell_count, degree)
    if is_round(case, built_in):
        domain = create_domain(case.mesh.model_copy(update={"degree": degree}), run.comm)
    return Discretisation(case, run.discretisation.monitor, domain, degree)


def _on_a_mended_mesh(
    own: Trial, built_in: bool, plan: Plan, spare: float
) -> tuple[Trial | None, float]:
    """Return a trial on a better mesh if one is needed, and the share of u that data still hide.

    Where cells are cut by a jump, or hide a front or data, all degrees can be wrong alike. The
    trials may have `spare` unknowns together.
    """
    case, domain, degree = own.run.case, own.run.discretisation.domain, own.fields[0].degree + 1
    if not (causes := unresolved(own, HIDDEN)) and not cutting_keys(case, domain):
        return None, hidden_share(own)
    mesh, monitor = whole_mesh(case, domain, built_in), own.run.discretisation.monitor
    level = MeshLevel(case, monitor, mesh, domain.names, degree)
    most = max(FRONT_GROWTH * level.unknowns, SMALL_UNKNOWNS)
    while level.unknowns <= most and not bound_to_its_mesh(case):
        if (spare := spare - level.unknowns) < 0:
            raise SolveError(
                f"Here {_in_words(causes)}, so it takes runs on a finer mesh. Ask for them with "
                "accuracy.estimate = true."
            )
        trial = try_out(case, level.fine, plan, own)
        if not (causes := unresolved(trial, HIDDEN)):
            return trial, hidden_share(trial)
        finer = at_fronts(level.mesh, level.widths_of(causes))
        if len(finer) == len(level.mesh):
            break
        level = level.on(finer)
    raise SolveError(f"On every mesh at hand {_in_words(causes)}.")


def _in_words(causes: Iterable[str]) -> str:
    return " and ".join(causes) or "a jump cuts cells"


def _poor_values(trial: Trial, estimates: Estimates) -> Iterator[str]:
    """Yield a warning, if what users read most is poor."""
    sums = trial.run.series.columns.sums
    read = [output.kind.read_most and output not in sums for output in estimates.outputs]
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
