"""Inflows and amounts, step by step, and whether they add up to what the body has gained."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import SolveError
from app.solvers.space import FiniteElementSpace
from app.stepping.integrator import Integrator
from app.stepping.laws import Caputo
from app.stepping.steps import Steps

DOUBTFUL = (
    100  # solver tolerances of the amounts, that the balance may lack before tests are smoothed
)
FAILED = 1e-4  # of the amounts: what the balance may lack without a warning
# A row has the boundaries' inflows, then what the balance lacks, and last the whole load.
_LACKING = -2


class Balance:
    """Amounts solve D^α amount = inflow by the scheme's own formula, so the balance closes."""

    def __init__(self, space: FiniteElementSpace, integrator: Integrator) -> None:
        self.space, self.theta, self.alpha = space, integrator.theta, max(integrator.orders)
        self.inflows, self._smooth = space.model.inflows, False
        self._amounts, self._inflow = np.zeros((2, len(space.model.boundaries) + 2))
        self._caputo = Caputo(self.alpha).begin(integrator, self._amounts)
        self._greatest = 0.0

    def take(self, steps: Steps, parts: Sequence[Steps]) -> tuple[Array, Array]:
        """The inflows at the ends of these steps, and the amounts, with a row for each step.

        `parts` are the blocks that the steps were joined from.
        """
        middles = self._at_middles(steps, parts)
        if not self._smooth and self.space.model.constraints.marks and self._lacks(steps, middles):
            self._smooth_the_tests()
            middles = self._at_middles(steps, parts)
        c, known = self._caputo.split(steps.intervals, self._amounts)
        newest = c.diagonal()[:, None]  # each row's greatest weight, so that no rows are swapped
        changes = np.linalg.solve(c / newest, (middles - known) / newest).astype(float)
        amounts = self._amounts + changes.cumsum(axis=0)
        self._caputo.accept(steps.intervals, amounts, changes)
        earlier = np.vstack([self._inflow, middles[:-1]])
        self._amounts, self._inflow = amounts[-1], middles[-1]
        ends = middles + self._reaches(steps)[:, None] * (middles - earlier)
        self._greatest = max(self._greatest, float(_passing(amounts).max()))
        return ends[:, :_LACKING], amounts[:, :_LACKING]

    def _reaches(self, steps: Steps) -> Array:
        """From t_{n−σ}, where the residual belongs, to t_n, over the distance from t_{n−1−σ}."""
        length, sigma = steps.intervals.length, 1 - self.theta
        reaches = sigma * length / (self.theta * length + sigma * steps.earlier_lengths)
        return np.where(steps.intervals.fresh, 0.0, reaches)

    def _of_loads(self, steps: Steps) -> Array:
        found, last = steps.solutions, steps.intervals.each[-1].at(self.theta)
        return self.inflows.of_loads(found.load, last, found.nonlinear_load)

    def _at_middles(self, steps: Steps, parts: Sequence[Steps]) -> Array:
        inflows = np.concatenate(list(map(self._of_loads, parts)))
        for place, rows in enumerate(self.inflows.rows):
            inflows += self.space.method.apply(rows, steps.solutions.operands[:, place])
        return inflows

    def _lacks(self, steps: Steps, middles: Array) -> bool:
        """Whether the solver's residual is about to show in the amounts."""
        spans = steps.intervals.length**self.alpha
        lacking = abs(self._amounts[_LACKING]) + np.abs(np.cumsum(spans * middles[:, _LACKING]))
        passing = np.cumsum(spans * _passing(middles))
        allowed = DOUBTFUL * self.space.settings.tolerance * (self._greatest + passing)
        return bool((lacking > allowed).any())

    def _smooth_the_tests(self) -> None:
        self._smooth = True
        with suppress(SolveError):  # then the plain tests stay, and the warning tells
            self.inflows = self.inflows.extended(self.space.harmonic_extension)

    def warning(self, peak: float) -> str | None:
        model = self.space.model
        content = peak * model.capacity_in_all / model.measures.size**0.5
        lacking, noise = abs(self._amounts[_LACKING]), DOUBTFUL * self.space.settings.tolerance
        if not lacking > FAILED * self._greatest + noise * content:
            return None
        return (
            f"The balance fails: {lacking:.3g} is unaccounted for, beside amounts of up to "
            f"{self._greatest:.3g}, so inflows and amounts may be off by as much. Round-off does "
            "this under extreme contrasts and times. Try a lower solver.tolerance."
        )

    def snapshot(self) -> Record:
        return {
            "amounts": self._amounts,
            "inflow": self._inflow,
            "derivative": self._caputo.snapshot(),
            "greatest": self._greatest,
            "smooth": self._smooth,
        }

    def restore(self, record: Record) -> None:
        self._amounts, self._inflow = record["amounts"], record["inflow"]
        self._caputo.restore(record["derivative"])
        self._greatest = record["greatest"]
        if record["smooth"]:
            self._smooth_the_tests()


def _passing(rows: Array) -> Array:
    """The greatest of what passes a boundary or comes with the load, in each row."""
    sizes = np.abs(rows)
    sizes[:, _LACKING] = 0
    return np.asarray(sizes.max(axis=1))
