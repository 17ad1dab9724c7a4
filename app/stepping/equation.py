"""The equation as stepping sees it: a list of terms, none of which it knows by name.

Σᵢ wᵢ(t) Aᵢ (Lᵢ u) + Σⱼ wⱼ Lⱼ Nⱼ(u, t) = load(t).

The solver holds the operators A and N. Here they are only numbered.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Record
from app.base.instant import START, Instant, TimeFactor
from app.stepping.grids import Interval, Intervals
from app.stepping.laws import VALUE, Caputo, Law, Relaxation, needs_initial_rate
from app.stepping.schemes import Integrator
from app.stepping.step_equation import Solver


class DiscreteTerm(NamedTuple):
    """A term is weight · A (L u), for the operator A of this number and the law L."""

    operator: int
    law: Law
    weight: float | TimeFactor = 1.0
    by_kirchhoff: bool = False  # whether the Kirchhoff coefficient κ multiplies it too

    @property
    def constant_weight(self) -> float:
        """This is the weight of a nonlinear term, which in the paper's schemes is a number."""
        assert not callable(self.weight)
        return self.weight


class Equation:
    """An equation groups its terms by law. Nonlinear ones number their operators apart."""

    def __init__(
        self,
        terms: Sequence[DiscreteTerm],
        nonlinear: Sequence[DiscreteTerm] = (),
        kirchhoff_has_u: bool = True,
    ) -> None:
        self.terms, self.nonlinear = tuple(terms), tuple(nonlinear)
        self.kirchhoff_has_u = kirchhoff_has_u
        self.laws = list(dict.fromkeys(term.law for term in terms))
        self.orders = tuple(term.law.alpha for term in terms if isinstance(term.law, Caputo))
        self.suits_the_schemes = not any(
            isinstance(law, Relaxation) or needs_initial_rate(law) for law in self.laws
        )
        operators = 1 + max(term.operator for term in terms)
        self._steady = np.zeros((2, operators, len(self.laws)))
        self._timed: list[tuple[tuple[int, int, int], TimeFactor]] = []
        for operator, law, weight, by_kirchhoff in terms:
            place = int(by_kirchhoff), operator, self.laws.index(law)
            if callable(weight):
                self._timed.append((place, weight))
            else:
                self._steady[place] += weight

    def weights(self, instant: Instant) -> Array:
        """Return W₀ and W₁ in W₀ + κ W₁, with a row for each operator and a column for each law.

        For many instants, they come once for each.
        """
        weights = np.zeros(np.shape(instant.offset) + self._steady.shape) + self._steady
        for place, time_factor in self._timed:
            weights[..., *place] += time_factor(instant)
        return weights


class NonlinearTerms:
    """The terms w L N(u, t) keep their pasts on the mesh, whose coordinates never change."""

    def __init__(
        self, terms: Sequence[DiscreteTerm], integrator: Integrator, solver: Solver
    ) -> None:
        self.solver, self.theta = solver, integrator.theta
        operators = 1 + max((term.operator for term in terms), default=-1)
        self._instantaneous = np.zeros((2, operators))
        for term in terms:
            if term.law == VALUE:
                self._instantaneous[int(term.by_kirchhoff), term.operator] += term.constant_weight
        self.terms = [term for term in terms if term.law != VALUE]
        self._last: list[Array] = []  # the newest value of each N
        self.law_states = []
        for term in self.terms:
            self._last.append(solver.nonlinear(term.operator, solver.initial(), START))
            self.law_states.append(term.law.begin(integrator, self._last[-1]))

    def split(self, interval: Interval) -> tuple[Array, Array | None]:
        """Return the factors of each N(u^{n,σ}) as rows for p + κ q, and what the past adds."""
        if not self.terms:
            return self._instantaneous, None
        factors, carried = self._instantaneous.copy(), np.zeros_like(self._last[0])
        for term, law_state, last in zip(self.terms, self.law_states, self._last, strict=True):
            ((slope,),), (known,) = law_state.split(Intervals([interval]), last)
            # N(u^{n,σ}) stands for Nⁿ⁻¹ + θ (Nⁿ − Nⁿ⁻¹), to the order of the scheme.
            factors[0, term.operator] += term.constant_weight * slope / self.theta
            carried += term.constant_weight * (known - slope / self.theta * last)
        return factors, carried

    def accept(self, interval: Interval, u: Array) -> None:
        """Hand N(uⁿ, t_n) to each law that has a past."""
        for place, (term, law_state) in enumerate(zip(self.terms, self.law_states, strict=True)):
            value = self.solver.nonlinear(term.operator, u, interval.at(1))
            law_state.accept(Intervals([interval]), value[None], (value - self._last[place])[None])
            self._last[place] = value

    def snapshot(self) -> Record:
        """Return the last value of each N that has a past, and the state of its law."""
        return {
            str(place): {"rows": last[None], "past": law_state.snapshot()}
            for place, (last, law_state) in enumerate(zip(self._last, self.law_states, strict=True))
        }

    def restore(self, record: Record) -> None:
        """Go on from a snapshot."""
        for place, law_state in enumerate(self.law_states):
            (self._last[place],) = record[str(place)]["rows"]
            law_state.restore(record[str(place)]["past"])
