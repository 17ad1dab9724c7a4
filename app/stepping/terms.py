"""The equation as stepping sees it: a list of terms, none of which it knows by name.

    Σᵢ wᵢ(t) Aᵢ (Lᵢ u) + Σⱼ wⱼ Lⱼ Nⱼ(u, t) = load(t).

The space holds the operators A and N. Here they are only numbered.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.instant import Course, Instant
from app.stepping.laws import Law


class Term(NamedTuple):
    operator: int
    law: Law
    weight: float | Course = 1.0
    by_kirchhoff: bool = False  # whether the Kirchhoff coefficient κ multiplies it too


class Equation:
    """`nonlinear` terms number their own operators, and have constant weights."""

    def __init__(
        self, terms: Sequence[Term], nonlinear: Sequence[Term] = (), kirchhoff_has_u: bool = True
    ) -> None:
        self.terms, self.nonlinear = tuple(terms), tuple(nonlinear)
        self.kirchhoff_has_u = kirchhoff_has_u
        self.laws = list(dict.fromkeys(term.law for term in terms))
        operators = 1 + max(term.operator for term in terms)
        self._steady = np.zeros((2, operators, len(self.laws)))
        self._timed: list[tuple[tuple[int, int, int], Course]] = []
        for operator, law, weight, by_kirchhoff in terms:
            place = int(by_kirchhoff), operator, self.laws.index(law)
            if callable(weight):
                self._timed.append((place, weight))
            else:
                self._steady[place] += weight

    def weights(self, instant: Instant) -> Array:
        """Two tables with a row for each operator and a column for each law: W₀ + κ W₁.

        For many instants, they come once for each.
        """
        weights = np.zeros(np.shape(instant.offset) + self._steady.shape) + self._steady
        for place, course in self._timed:
            weights[..., *place] += course(instant)
        return weights
