"""After each step: whether the terms in u can still be used, at the u that it has reached."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.errors import StepError, shorten
from app.base.instant import Instant
from app.fem.scaling import Scaling
from app.fem.unknowns import Unknowns
from app.formulas.evaluate import at_points
from app.formulas.symbols import Expr, U, components
from app.problem.checks import as_point, least_eigenvalue
from app.problem.flow import is_degenerate
from app.problem.terms import Term
from app.runtime.parallel import greatest, together
from forms.operators import SOURCE

ROUND_OFF = 1e-6  # of the greatest diffusivity
# An undershoot alternates with positive values, so it is at most some times their mean around it.
# What is left of one, after the front has gone, is a small share of the greatest u.
UNDERSHOOT, REMNANT = 10, 1e-3


class PositivityCheck:
    """The check fails a step in which a diffusivity is negative, or a source crosses a pole."""

    def __init__(self, terms: list[Term], unknowns: Unknowns, scaling: Scaling) -> None:
        """The terms are in u, with the values of their parameters put in."""
        self._unknowns, self._scaling, self._axes = unknowns, scaling, unknowns.mesh.geometry.dim
        self._positive = [
            (mark, term.key.removeprefix("equation."), expr, is_degenerate(expr))
            for term in terms
            for mark, expr in (term.must_stay_positive or {}).items()
            if expr.has(U)
        ]
        self._denominators = [
            (place.region, "storage" if term.is_inertial else "source", denominator)
            for term in terms
            if term.operator == SOURCE and term.is_inside
            for place, (source,) in term.coefficient.items()
            for denominator in _denominators(source)
        ]
        watched = {own[0] for own in self._positive} | {own[0] for own in self._denominators}
        self._nodes = {mark: unknowns.in_regions(frozenset({mark})) for mark in sorted(watched)}

    def check(self, w: Array, instant: Instant) -> None:
        """Raise a StepError on all ranks if the terms cannot be used at this unknown."""
        for mark, name, expr, degenerate in self._positive:
            if degenerate:
                self._require_positive_u(mark, name, w)
            else:
                self._require_positive(mark, name, expr, w, instant)
        for mark, name, denominator in self._denominators:
            self._require_one_sign(mark, name, denominator, w, instant)

    def _values(self, mark: int, expr: Expr, w: Array, instant: Instant) -> list[Array]:
        """Return each component of the formula at the region's nodes."""
        nodes = self._nodes[mark]
        points, u = self._unknowns.points[:, nodes], self._scaling.k(mark) * w[nodes]
        with together(self._unknowns.comm):
            return [at_points(part, points, instant, u) for part in components(expr)]

    def _where(self, mark: int, place: int, w: Array) -> str:
        node = self._nodes[mark][place]
        point, u = self._unknowns.points[: self._axes, node], self._scaling.k(mark) * w[node]
        return f"at {as_point(point)}, where u = {u:.4g}"

    def _require_positive(
        self, mark: int, name: str, expr: Expr, w: Array, instant: Instant
    ) -> None:
        values = np.nan_to_num(least_eigenvalue(self._values(mark, expr, w, instant)))
        slack = ROUND_OFF * greatest(self._unknowns.comm, values)
        with together(self._unknowns.comm):
            if values.min(initial=0) < -slack:
                raise StepError(
                    f"the {name} has turned negative: it is {values.min():.4g} "
                    f"{self._where(mark, int(values.argmin()), w)}. If u only overshoots beside "
                    "a front, write max(…, 0)."
                )

    def _require_positive_u(self, mark: int, name: str, w: Array) -> None:
        comm, nodes = self._unknowns.comm, self._nodes[mark]
        slack = REMNANT * greatest(comm, w)
        if greatest(comm, -w[nodes]) <= slack:
            return
        room = w + slack + UNDERSHOOT * self._mean_around(self._mean_around(w.clip(0)))
        with together(comm):
            if room[nodes].min(initial=0) < 0:
                where = self._where(mark, int(room[nodes].argmin()), w)
                raise StepError(f"the {name} has turned negative {where}.")

    def _mean_around(self, values: Array) -> Array:
        """Return at each node the mean over the cells that have it."""
        unknowns = self._unknowns
        in_cells = unknowns.function(values).x.array[unknowns.of_cells].mean(axis=1)
        return np.asarray(self._added_at_nodes(in_cells) / self._cells_around)

    @cached_property
    def _cells_around(self) -> Array:
        return self._added_at_nodes(np.ones(len(self._unknowns.of_cells))).clip(1)

    def _added_at_nodes(self, in_cells: Array) -> Array:
        nodes, work = self._unknowns.of_cells, self._unknowns.work.array
        work[:] = np.bincount(nodes.ravel(), np.repeat(in_cells, nodes.shape[1]), len(work))
        return self._unknowns.gathered()

    def _require_one_sign(
        self, mark: int, name: str, denominator: Expr, w: Array, instant: Instant
    ) -> None:
        """Fail beyond a pole, where u / (K + u) has the wrong sign and a false solution."""
        (values,) = self._values(mark, denominator, w, instant)
        if min(greatest(self._unknowns.comm, sign * values) for sign in (1, -1)) > 0:
            plain = sympy.sstr(denominator, full_prec=False).replace("**", "^")
            raise StepError(
                f"u has crossed a pole of the {name}, where {shorten(plain)} = 0. "
                "If u only undershoots beside a front, write max(u, 0) for it there."
            )


def _denominators(source: Expr) -> Iterator[Expr]:
    """Yield the denominators that hold u. Plain u is left out, as sin(u) / u has no pole."""
    for power in sorted(source.atoms(sympy.Pow), key=str):
        if power.exp.is_negative and power.base.has(U) and power.base != U:
            yield power.base
