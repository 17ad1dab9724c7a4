"""Global error control: refine a smooth grid until Richardson's estimate meets the tolerance.

Errors count against the greatest change ‖u − u₀‖, so that a constant added to all data changes
nothing. That is at most twice the greatest ‖u‖, and ACCEPT is a half, so the tolerance holds
against both.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import SolveError, StepError
from app.control.step_sizes import StepSizes
from app.control.survey import LEVEL, survey
from app.control.timeline import Features
from app.stepping.equation import Equation
from app.stepping.grids import Grid
from app.stepping.schemes import Implicit, Integrator, Linearized
from app.stepping.step_equation import Solver
from app.stepping.stepper import Stepper, march
from app.stepping.steps import Steps

ACCEPT, AIM = 0.5, 0.38  # shares of the tolerance: the estimate is itself a little uncertain
FIRST_TRIAL = 32  # its error is guessed at this many tolerances; a coarser one could miss a feature
GREATEST_LEAP, CAUTIOUS_LEAP = 64, 4  # in fineness, on the word of one estimate
LEAST_GAIN, MOST_STALLS = 0.25, 3  # a refinement that shows a lower order has stalled
MANY_SEGMENTS, LOCAL_ROUNDS, LOCAL_AIM = 20, 2, 0.3
EVERY_SIZE = 1e-30  # a floor that counts each error against the change so far
CONFIRMING_PARTS = 4  # halving would do on a graded grid, but not if the first step is far too long
ABOVE_THE_NOISE = 10  # no error is asked for that is nearer than this to the solver's own


@dataclass(frozen=True)
class Plan:
    """A plan is a grid to step along. Its failure is raised once the steps have been written."""

    grid: Grid
    estimate: float | None = None
    failure: SolveError | None = None


class Estimate(NamedTuple):
    """An estimate is the greatest error in time, over the greatest change in u."""

    error: float
    time: float  # where it is greatest
    by_segment: Array | None = None
    understated: float = 1.0  # the factor from it to the error against the change alone
    cause: str = ""  # of a failed pass


class Controller:
    """Trial passes all run in the one solver, so later passes need few further KSP solves.

    `noise` is the share of ‖u‖ to which the solver solves a step. A change within the share
    `steady` is none.
    """

    def __init__(
        self,
        equation: Equation,
        integrator: Integrator,
        solver: Solver,
        noise: float,
        steady: float = 0.0,
    ) -> None:
        self.equation, self.integrator, self.solver = equation, integrator, solver
        self.noise, self.steady = noise, steady

    def estimate(self, grid: Grid, tolerance: float) -> float:
        """Return the error on a given grid, from a pass with shorter steps."""
        fine = grid.subdivided(CONFIRMING_PARTS, min(self.integrator.orders))
        difference = self._difference(grid, fine, tolerance)
        share = 1 - CONFIRMING_PARTS**-self.integrator.order  # of the error, that the two differ by
        return float(difference.error * difference.understated / share)

    def plan(self, features: Features, tolerance: float, max_steps: int) -> Plan:
        """Survey the run, and refine its grid until the error meets the tolerance.

        The error on N steps is about ‖u_N − u_{N/2}‖ / (2^p − 1), for the order p.
        """
        stable = replace(self.integrator, scheme=Implicit())
        start = partial(Stepper, self.equation, stable, self.solver)
        found = survey(start, features, self._least_change(tolerance))
        if found.failure:
            return Plan(Grid(tuple(found.segments)), failure=found.failure)
        sizes = StepSizes(found, features)
        affordable = max_steps / sizes.steps(1) / CAUTIOUS_LEAP
        fineness = max(min(math.sqrt(LEVEL / (FIRST_TRIAL * tolerance)), affordable), 1.0)
        sizes.start_rows_at(fineness)
        estimate = self._trial(sizes, fineness, tolerance)
        if len(features.edges) > MANY_SEGMENTS:
            estimate = self._refine_locally(sizes, fineness, estimate, tolerance, max_steps)
        elif estimate.error > max(LEVEL / fineness**2, ACCEPT * tolerance):  # early errors grow
            rival = StepSizes(found, features, EVERY_SIZE)
            other = self._trial(rival, fineness, tolerance)
            if other.error * rival.steps(1) ** 2 < estimate.error * sizes.steps(1) ** 2:
                sizes, estimate = rival, other
        return self._refine(sizes, fineness, estimate, tolerance, max_steps)

    def _least_change(self, tolerance: float) -> float:
        """The share of ‖u‖ below which a change is not resolved to the tolerance."""
        return min(1.0, ABOVE_THE_NOISE * self.noise / tolerance)

    def _refine_locally(
        self, sizes: StepSizes, fineness: float, best: Estimate, tolerance: float, max_steps: int
    ) -> Estimate:
        """In a long record, errors fade and the worst are rare. So only those segments get more
        steps whose error is too large, or whose successor's is."""
        order = self.integrator.order
        for _ in range(LOCAL_ROUNDS):
            if best.error <= ACCEPT * tolerance or best.by_segment is None:
                break
            errors = np.maximum(best.by_segment, np.append(best.by_segment[1:], 0))
            before, wanted = sizes.emphasis, (errors / (LOCAL_AIM * tolerance)) ** (1 / order)
            sizes.emphasis = sizes.emphasised(fineness, wanted.clip(1, GREATEST_LEAP))
            if sizes.steps(fineness) > max_steps:
                sizes.emphasis = before
                break
            best = self._trial(sizes, fineness, tolerance)
        return best

    def _refine(
        self, sizes: StepSizes, fineness: float, best: Estimate, tolerance: float, max_steps: int
    ) -> Plan:
        stalls = 0
        best = self._confirmed(sizes, fineness, best, tolerance)
        while best.error > ACCEPT * tolerance:
            grid, allowed_order = sizes.grid(fineness)
            order = min(self.integrator.order, allowed_order)
            known = best.error < math.inf
            wanted = (best.error / (AIM * tolerance)) ** (1 / order) if known else 2.0
            needed = sizes.steps(fineness * wanted)
            if stalls >= MOST_STALLS:
                return self._give_up(grid, best, tolerance, "more steps no longer lower the error")
            if needed > max_steps and (fineness > 1 or sizes.steps(2) > max_steps):
                why = f"it needs about {needed:.2g} steps, and time.max_steps is {max_steps:,}"
                return self._give_up(grid, best, tolerance, why)
            trusted = wanted <= GREATEST_LEAP and needed <= max_steps
            leap = wanted if trusted else min(wanted, CAUTIOUS_LEAP)
            fineness *= leap
            estimate = self._trial(sizes, fineness, tolerance)
            stalls += not estimate.error < best.error / leap**LEAST_GAIN
            best = self._confirmed(sizes, fineness, estimate, tolerance)
        return Plan(sizes.grid(fineness)[0], best.error * best.understated)

    def _confirmed(
        self, sizes: StepSizes, fineness: float, found: Estimate, tolerance: float
    ) -> Estimate:
        """A corner in u inside a step can cause the same error in both passes of a trial."""
        if not sizes.features.curved or found.error > ACCEPT * tolerance:
            return found
        try:
            error = self.estimate(sizes.grid(fineness)[0], tolerance) / found.understated
        except StepError:
            error = math.inf
        return found._replace(error=max(found.error, error))

    def _give_up(self, grid: Grid, best: Estimate, tolerance: float, why: str) -> Plan:
        verdict = "cannot be reached" if best.error > tolerance else "cannot be assured"
        text = (
            f"time.tolerance = {tolerance:g} {verdict}: {why}. The output is from {len(grid):,} "
            f"steps, whose error is about {best.error:.2g}, and greatest near t = {best.time:.6g}."
        )
        if best.error == math.inf:
            text = f"time.tolerance = {tolerance:g} {verdict}: the trial passes fail. {best.cause}"
        if best.error <= tolerance:
            text += " That estimate is uncertain, so it has to be below half of the tolerance."
        if isinstance(self.integrator.scheme, Linearized):
            text += ' The linearized scheme may be unstable: use time.scheme = "implicit".'
        return Plan(grid, best.error if best.error < math.inf else None, SolveError(text))

    def _trial(self, sizes: StepSizes, fineness: float, tolerance: float) -> Estimate:
        fine, allowed_order = sizes.grid(fineness)
        try:
            difference = self._difference(fine.coarsened(), fine, tolerance)
        except StepError as error:
            return Estimate(math.inf, fine.segments[-1].end, cause=str(error))
        assert difference.by_segment is not None
        gain = 2 ** min(self.integrator.order, allowed_order) - 1
        by_segment = difference.by_segment / gain
        return difference._replace(error=difference.error / gain, by_segment=by_segment)

    def _difference(self, coarse: Grid, fine: Grid, tolerance: float) -> Estimate:
        """Return the greatest L² distance of two passes, over the greatest change."""
        solver, distances, times, change = self.solver, [], [], 0.0
        sharp = Stepper(self.equation, self.integrator, solver)
        rough = Stepper(self.equation, self.integrator, solver)
        passes = march(rough, coarse), march(sharp, fine)
        for steps, u in _in_step(solver, *passes, parts=len(fine) // len(coarse)):
            distances.append(solver.norm(u - steps.coordinates.update(steps.solutions.u)))
            times.append(steps.intervals.time)
            change = max(change, float(solver.norm(u - solver.initial()).max()))
        peak = sharp.state.peak
        size = max(change, self._least_change(tolerance) * peak) or 1.0
        errors = np.concatenate(distances) / size
        firsts = np.cumsum([0, *(len(segment.offsets) - 1 for segment in coarse.segments[:-1])])
        worst = int(errors.argmax())
        by_segment = np.maximum.reduceat(errors, firsts)
        understated = size / change if change > self.steady * peak else 1.0
        time = float(np.concatenate(times)[worst])
        return Estimate(float(errors[worst]), time, by_segment, understated)


def _in_step(
    solver: Solver, rough: Iterator[Steps], sharp: Iterator[Steps], parts: int
) -> Iterator[tuple[Steps, Array]]:
    """Yield each block of one pass, with u at its times from one with `parts` times the steps."""
    held, coordinates = np.empty((0, len(solver.initial()))), solver.coordinates
    for steps in rough:
        held, coordinates = coordinates.update(held), solver.coordinates
        while len(held) < len(steps):
            finer = next(sharp)
            first_shared = -finer.first % parts  # its first step whose number `parts` divides
            ends = finer.solutions.u[first_shared::parts]
            held, coordinates = np.vstack([coordinates.update(held), ends]), finer.coordinates
        yield steps, held[: len(steps)]
        held = held[len(steps) :]
