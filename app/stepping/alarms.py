"""Checks for the two ways in which a bounded result can be wrong."""

from collections import deque

import numpy as np

from app.base.arrays import Mask
from app.stepping.grids import Interval
from app.stepping.step_equation import Solver
from app.stepping.steps import Steps

# Teeth are second differences of κ, relative to κ.
TEETH_IN_A_ROW = 5  # a corner in the data gives two or three
TEETH_KEPT = 100  # the window in which their height must double
VISIBLE_TOOTH, LARGE_TOOTH = 1e-4, 0.1
OPPOSED = 0.5  # the cosine between two increments that counts as a reversal
SIZEABLE = 1e-4  # of ‖∇u‖²: an increment of 1 % in the gradient


class SawTooth:
    """The linearized scheme is unstable if κ alternates by a large or a growing amount."""

    def __init__(self) -> None:
        self.kappas: deque[float] = deque(maxlen=3)
        self.teeth: deque[float] = deque(maxlen=TEETH_KEPT)

    def check(self, steps: Steps) -> str | None:
        """Return a warning if the second differences of κ alternate in sign, and matter."""
        found = map(self._check, steps.solutions.kappa.tolist(), steps.intervals.each)
        return next(filter(None, found), None)

    def _check(self, kappa: float, interval: Interval) -> str | None:
        self.kappas.append(kappa)
        if len(self.kappas) < 3:
            return None
        first, second, third = self.kappas
        tooth = (third - 2 * second + first) / max(self.kappas)
        if self.teeth and not tooth * self.teeth[-1] < 0:
            self.teeth.clear()
        self.teeth.append(tooth)
        if len(self.teeth) < TEETH_IN_A_ROW:
            return None
        heights = [abs(each) for each in self.teeth]
        grows = heights[-1] > max(VISIBLE_TOOTH, 2 * max(heights[:2]))
        if not grows and min(heights[1 - TEETH_IN_A_ROW :]) < LARGE_TOOTH:
            return None
        return (
            f"The linearized scheme is unstable here: near t = {interval.time:.4g} the "
            "Kirchhoff coefficient alternates from step to step, and the result is not to be "
            'trusted. Use time.scheme = "implicit".'
        )


class Ringing:
    """Stiff modes that the grid does not resolve give sizeable δ that keep changing sign."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.reversed = solver, False

    def check(self, steps: Steps) -> str | None:
        """Return a warning if ∇δ reverses its direction in two successive steps."""
        reverses = self._reversals(steps)
        again, self.reversed = reverses & np.append(self.reversed, reverses[:-1]), reverses[-1]
        if not again.any():
            return None
        time = steps.intervals.time[again.argmax()]
        return (
            f"The solution rings: near t = {time:.4g} it swings back and forth from "
            "step to step, because the steps are too long for its stiff modes. Use "
            'time.tolerance, or time.grid = "resolved" with more steps.'
        )

    def _reversals(self, steps: Steps) -> Mask:
        """Tell for each step whether a sizeable ∇δ opposes the one before it.

        Each test costs products with a matrix, and most steps fail the first.
        """
        energy, deltas, u = self.solver.gradient_product, steps.solutions.delta, steps.solutions.u
        earlier = steps.earlier_deltas
        overlaps = energy(deltas, earlier)
        reverses: Mask = overlaps < 0
        if reverses.any():
            own, least = energy(deltas, deltas), SIZEABLE * energy(u, u)
            reverses &= (own > least) & (least > 0)
        if reverses.any():
            sizes = np.sqrt(np.abs(energy(earlier, earlier))) * np.sqrt(np.abs(own))
            reverses &= overlaps < -OPPOSED * sizes
        return reverses


class Alarms:
    """Only the first warning is given: whatever follows is an effect of its cause."""

    def __init__(self, checks: list[SawTooth | Ringing]) -> None:
        self.checks = checks

    def check(self, steps: Steps) -> str | None:
        """Return the first warning about these steps, unless one has been given before."""
        for each in self.checks:
            if warning := each.check(steps):
                self.checks = []
                return warning
        return None
