"""Nonlinear terms in a step. Their law acts after their operator, so a past keeps N(uⁿ), not uⁿ."""

from collections.abc import Sequence

import numpy as np

from app.base.arrays import Array, Record
from app.base.instant import START
from app.stepping.grids import Interval, Intervals
from app.stepping.integrator import Integrator
from app.stepping.laws import VALUE
from app.stepping.step_equation import Space
from app.stepping.terms import Term


class NonlinearPasts:
    """Everything here is on the mesh, whose coordinates never change."""

    def __init__(self, terms: Sequence[Term], integrator: Integrator, space: Space) -> None:
        self.space, self.theta = space, integrator.theta
        operators = 1 + max((term.operator for term in terms), default=-1)
        self._instantaneous = np.zeros((2, operators))
        for term in terms:
            if term.law == VALUE:
                self._instantaneous[int(term.by_kirchhoff), term.operator] += _weight(term)
        self.terms = [term for term in terms if term.law != VALUE]
        self._last = [space.nonlinear(term.operator, space.initial(), START) for term in self.terms]
        self.pasts = [
            term.law.begin(integrator, start)
            for term, start in zip(self.terms, self._last, strict=True)
        ]

    def split(self, interval: Interval) -> tuple[Array, Array | None]:
        """The factors of N(u^{n,σ}), and what the pasts carry."""
        if not self.terms:
            return self._instantaneous, None
        factors, carried = self._instantaneous.copy(), np.zeros_like(self._last[0])
        for term, past, last in zip(self.terms, self.pasts, self._last, strict=True):
            ((slope,),), (known,) = past.split(Intervals([interval]), last)
            # N(u^{n,σ}) stands for Nⁿ⁻¹ + θ (Nⁿ − Nⁿ⁻¹), to the order of the scheme.
            factors[0, term.operator] += _weight(term) * slope / self.theta
            carried += _weight(term) * (known - slope / self.theta * last)
        return factors, carried

    def accept(self, interval: Interval, u: Array) -> None:
        for place, (term, past) in enumerate(zip(self.terms, self.pasts, strict=True)):
            value = self.space.nonlinear(term.operator, u, interval.at(1))
            past.accept(Intervals([interval]), value[None], (value - self._last[place])[None])
            self._last[place] = value

    def snapshot(self) -> Record:
        return {
            str(place): {"rows": last[None], "past": past.snapshot()}
            for place, (last, past) in enumerate(zip(self._last, self.pasts, strict=True))
        }

    def restore(self, record: Record) -> None:
        for place, past in enumerate(self.pasts):
            (self._last[place],) = record[str(place)]["rows"]
            past.restore(record[str(place)]["past"])


def _weight(term: Term) -> float:
    assert not callable(term.weight), "time belongs inside a nonlinear operator"
    return term.weight
