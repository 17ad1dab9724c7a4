"""Global error control: refine a smooth grid until Richardson's estimate meets the tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from app.base.errors import SolveError, StepError
from app.planning.step_sizes import Profile
from app.planning.survey import LEVEL, Terrain, survey
from app.stepping.grids import Grid
from app.stepping.schemes import Implicit, Linearized
from app.stepping.space import Space
from app.stepping.stepper import Method, Stepper, march

ACCEPT, AIM = 0.6, 0.4  # shares of the tolerance: the estimate is itself a little uncertain


@dataclass(frozen=True)
class Plan:
    """A grid to step along. A failure is raised once its steps have been taken and written."""

    grid: Grid
    estimate: float | None = None
    failure: SolveError | None = None


class Estimate(NamedTuple):
    error: float
    time: float  # where it is greatest


class Controller:
    """Runs its trial passes in the one space, so later passes need few further KSP solves."""

    def __init__(self, method: Method, space: Space, tick: Callable[[], None]) -> None:
        self.method, self.space, self.tick = method, space, tick

    def estimate(self, grid: Grid) -> float:
        """The error on a given grid, from a pass with each step in four.

        Halving would do on a graded grid, but not where the first step is far too long.
        """
        fine = grid.subdivided(4, self.method.derivative.alpha)
        return self._difference(grid, fine).error / (1 - 4**-self.method.derivative.order)

    def plan(self, terrain: Terrain, tolerance: float, max_steps: int) -> Plan:
        steady = Method(Implicit(), self.method.derivative, self.method.memory)
        found = survey(lambda: Stepper(steady, self.space), terrain, self.tick)
        if found.failure:
            return Plan(found.grid, failure=found.failure)
        profile = Profile(found, terrain)
        # On a coarser grid, both passes could step over a feature that is above the tolerance.
        fineness = min(math.sqrt(LEVEL / (32 * tolerance)), max_steps / profile.steps(1) / 4)
        fineness = max(fineness, 1.0)
        estimate = self._trial(profile, fineness)
        if estimate.error > max(LEVEL / fineness**2, ACCEPT * tolerance):
            rival = Profile(found, terrain, running=1e-30)
            other = self._trial(rival, fineness)
            if other.error * rival.steps(1) ** 2 < estimate.error * profile.steps(1) ** 2:
                profile, estimate = rival, other
        return self._refine(profile, fineness, estimate, tolerance, max_steps)

    def _refine(
        self, profile: Profile, fineness: float, best: Estimate, tolerance: float, max_steps: int
    ) -> Plan:
        stalls = 0
        best = self._confirmed(profile, fineness, best, tolerance)
        while best.error > ACCEPT * tolerance:
            order = self._order(profile.grid(fineness)[1])
            known = best.error < math.inf
            wanted = (best.error / (AIM * tolerance)) ** (1 / order) if known else 2.0
            needed = profile.steps(fineness * wanted)
            if stalls >= 3:
                why = "more steps no longer lower the error"
                return self._give_up(profile.grid(fineness)[0], best, tolerance, why)
            if needed > max_steps and (fineness > 1 or profile.steps(2) > max_steps):
                why = f"it needs about {needed:.2g} steps, and time.max_steps is {max_steps:,}"
                return self._give_up(profile.grid(fineness)[0], best, tolerance, why)
            factor = wanted if wanted <= 64 and needed <= max_steps else min(wanted, 4.0)
            fineness *= factor
            estimate = self._trial(profile, fineness)
            stalls += not estimate.error < best.error / factor**0.25
            best = self._confirmed(profile, fineness, estimate, tolerance)
        return Plan(profile.grid(fineness)[0], best.error)

    def _confirmed(
        self, profile: Profile, fineness: float, found: Estimate, tolerance: float
    ) -> Estimate:
        """A corner of M(u) inside a step can cause the same error in both passes of a trial."""
        if not profile.terrain.curved or found.error > ACCEPT * tolerance:
            return found
        try:
            return found._replace(error=max(found.error, self.estimate(profile.grid(fineness)[0])))
        except StepError:
            return found._replace(error=math.inf)

    def _give_up(self, grid: Grid, best: Estimate, tolerance: float, why: str) -> Plan:
        unstable = isinstance(self.method.scheme, Linearized)
        cure = ' The linearized scheme may be unstable: use time.scheme = "implicit".' * unstable
        failure = SolveError(
            f"time.tolerance = {tolerance:g} cannot be reached: {why}. The output is from "
            f"{len(grid):,} steps, whose error is about {best.error:.2g}, and greatest near "
            f"t = {best.time:.6g}.{cure}"
        )
        return Plan(grid, best.error if best.error < math.inf else None, failure)

    def _order(self, allowed: float) -> float:
        return min(self.method.derivative.order, allowed)

    def _trial(self, profile: Profile, fineness: float) -> Estimate:
        fine, allowed = profile.grid(fineness)
        try:
            difference = self._difference(fine.coarsened(), fine)
        except StepError:
            return Estimate(math.inf, fine.stretches[-1].end)
        return difference._replace(error=difference.error / (2 ** self._order(allowed) - 1))

    def _difference(self, coarse: Grid, fine: Grid) -> Estimate:
        """The greatest L² distance of two passes, over the greatest ‖u‖."""
        worst, parts = Estimate(0.0, 0.0), len(fine) // len(coarse)
        finer = islice(march(Stepper(self.method, self.space), fine), parts - 1, None, parts)
        for rough, sharp in zip(
            march(Stepper(self.method, self.space), coarse), finer, strict=True
        ):
            self.tick()
            distance = self.space.norm(sharp.u - rough.coordinates.update(rough.u))
            worst = max(worst, Estimate(distance, sharp.interval.time))
        return worst._replace(error=worst.error / (sharp.peak or 1.0))
