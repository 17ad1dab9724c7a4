"""Data that are narrower than their cells, where a right total is not enough.

Both degrees then miss the same thing, and agree. Each criterion in `HiddenData` takes what the
cells' quadrature misses of some formulas, and says how far that may move u.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import sympy
from mpi4py import MPI

from app.accuracy.cells import Cells, CellValues, Materials, diagonal_of
from app.accuracy.doubts import key_holding
from app.accuracy.missed import Missed, missed_by_quadrature
from app.base.arrays import Array
from app.case.schema import named_formulas
from app.fem.entities import Entities, entities_of
from app.fem.integrals import patches
from app.fem.model import Model
from app.fem.narrow import factors_in_space, with_factors
from app.formulas.bounds import can_be_bounded
from app.formulas.evaluate import at_times
from app.formulas.events import sample_times
from app.formulas.separate import separate
from app.formulas.symbols import (
    NORMAL,
    SPACE,
    Discrete,
    Expr,
    Opaque,
    U,
    components,
    varies_in_space,
)
from app.problem.coefficients import ONE, Coefficient, Components, in_cells
from app.problem.terms import Term, on_boundaries
from app.runtime.parallel import greatest
from forms.operators import DIFFUSION, SOURCE, Form

UNREMARKABLE = 0.618  # no formula is likely to vanish at this value, or at this share of u's range


type Shares = Iterator[tuple[str, Array]]
type Selection = Callable[[Components], list[Expr]]


def may_hide_data(model: Model) -> bool:
    """Return False if no formula of the case has a feature that the cells could hide."""
    narrow, rule = model.assembler.narrow, model.assembler.rule
    parts = (part for _, f in named_formulas(model.regions.case) for part in components(f.expr))
    return any(
        narrow.may_miss(part, rule) or varies_in_space(_without_calls(_only_sampled(part)))
        for part in parts
        if varies_in_space(part)
    )


class HiddenData:
    """These are the data that the cells hide from u at one time."""

    def __init__(
        self, model: Model, cells: Cells, field: CellValues, then: Materials, time: float
    ) -> None:
        self.model, self.cells, self.field, self.then, self.time = model, cells, field, then, time
        lowest = cells.comm.allreduce(field.values.min(initial=np.inf), MPI.MIN)
        self._range = greatest(cells.comm, field.values - lowest) or 1.0
        # With few digits, so that a formula which holds u is not looked at anew for every run.
        digits = 1 - math.floor(math.log10(self._range))
        self._usual_u = sympy.Float(round(lowest + UNREMARKABLE * self._range, digits))

    def shares(self) -> Shares:
        """Yield keys, with the share of u's range by which each cell's data may move it unseen."""
        terms = [term for term in self.model.terms if term.operator != DIFFUSION]
        yield from self._of_the_diffusivity()
        yield from self._of_totals(_boundary_values(self.model), self._values)
        for term in terms:
            yield from self._of_totals(term.coefficient, self._sampled_parts)
            yield from self._of_uptake(term)
        if self.model.regions.probes:
            for coefficient in (self.model.start.values, *(term.coefficient for term in terms)):
                yield from self._at_probes(coefficient)

    def _of_the_diffusivity(self) -> Shares:
        """Judge channels, where a is large, and barriers, where 1/a is."""
        for a, on, _ in self._pieces(_diffusivity(self.model), self._diagonal):
            channels, barriers = self._missed(a, on), self._missed(1 / a, on)
            yield "equation.diffusivity", self._added(channels.of_whole)
            # A barrier that is missed would add its share to the fall of u across its cell.
            shares = barriers.of_cell * (np.ptp(self.field.nodal, axis=1) / self._range)
            # Where a vanishes on a plane, u may fall along it, and the degrees differ anyway.
            shares = self._added(shares) if on.dimension == 1 else shares * ~barriers.has_pole
            yield "equation.diffusivity", shares

    def _of_totals(self, coefficient: Coefficient, selection: Selection) -> Shares:
        """Judge formulas that are only sampled, so that even their totals may be wrong."""
        for expr, on, _ in self._pieces(coefficient, selection):
            yield self._key(expr), self._added(self._missed(expr, on).of_whole)

    def _of_uptake(self, term: Term) -> Shares:
        """Judge a term that takes u up in a spot. It leaves a dip, which a cell spreads out.

        The uptake is then off by about the cell's Damköhler number, q h² / a.
        """
        if not isinstance(form := term.operator, Form) or term.is_load:
            return

        def rates(parts: Components) -> list[Expr]:
            slopes = (part.diff(U) if form == SOURCE else part for part in parts)
            return [shape for slope in slopes for shape in self._at_their_greatest(slope)]

        for expr, on, factor in self._pieces(term.coefficient, rates):
            size, shape = expr.as_coeff_Mul()
            missed, power = self._missed(shape, on), 2 - form.derivatives - (on.facet is not None)
            rate = abs(float(size)) * factor * term.law.typical_rate(self.time) * missed.mean
            damkoehler = rate * (self.cells.widths**power / self.then.diffusivity)
            shares = missed.of_whole.clip(max=1) * damkoehler.clip(max=1)
            yield self._key(shape), self._added(shares)

    def _at_probes(self, coefficient: Coefficient) -> Shares:
        """Judge any data in the cell of a probe, which sees where in the cell they lie."""
        probes = self.model.regions.probes.values()
        is_probed = np.isin(self.cells.order, [p.cell for p in probes if p.cell is not None])
        for expr, on, _ in self._pieces(coefficient, _factors):
            shares = self._missed(expr, on).of_whole.clip(max=1) * is_probed
            if self.cells.kind == "interval":  # there u varies little across a thin cell
                shares *= (self.cells.widths / self.then.reach).clip(max=1)
            yield self._key(expr), shares

    def _diagonal(self, parts: Components) -> list[Expr]:
        """Select a tensor's diagonal, without its factors in time or u, which change no share."""
        diagonal = map(_without_calls, diagonal_of(parts))
        return [self._at_usual_u(a.as_independent(*SPACE, as_Add=False)[1]) for a in diagonal]

    def _values(self, parts: Components) -> list[Expr]:
        """Select the shapes in space of a scalar."""
        return _shapes(self._at_usual_u(*parts))

    def _sampled_parts(self, parts: Components) -> list[Expr]:
        """Select the shapes that stand inside functions of u, where they are only sampled."""
        rests = (self._at_usual_u(_only_sampled(part)) for part in parts if part.has(U))
        return [shape for rest in rests for shape in _shapes(rest)]

    def _at_their_greatest(self, expr: Expr) -> list[Expr]:
        """Return the terms of a formula, each with the greatest value of its factor in time."""
        if not varies_in_space(expr):
            return []
        modes, rest = separate(self._at_usual_u(expr))
        sizes = (np.abs(at_times(g, sample_times([g], self.time))) for g, _ in modes)
        peaks = (float(np.nan_to_num(each, posinf=0).max()) for each in sizes)
        return [rest, *(peak * shape for peak, (_, shape) in zip(peaks, modes, strict=True))]

    def _at_usual_u(self, expr: Expr) -> Expr:
        """Put a usual value for u into a formula. One that is undefined there becomes 1."""
        found = _without_calls(expr).xreplace({U: self._usual_u})
        return ONE if found.has(sympy.I, sympy.zoo, sympy.nan) else found

    def _pieces(
        self, coefficient: Coefficient, selection: Selection
    ) -> Iterator[tuple[Expr, Entities, float]]:
        """Yield each selected formula, the entities that it acts on, and its greatest factor."""
        unknowns = self.model.assembler.unknowns
        varying = {at: c for at, c in coefficient.items() if any(map(varies_in_space, c))}
        for patch in patches(unknowns, varying):
            factor = max(map(abs, patch.factors.values()))
            for expr in dict.fromkeys(filter(varies_in_space, selection(patch.shape))):
                for on in entities_of(unknowns.domain, patch.entities):
                    yield expr, on, factor

    def _missed(self, expr: Expr, on: Entities) -> Missed:
        return missed_by_quadrature(self.model, self.cells, expr, on, self.time)

    def _key(self, expr: Expr) -> str:
        return key_holding(self.model.regions.case, expr)

    def _added(self, shares: Array) -> Array:
        """Scale shares that act together, so that the greatest of them is their sum."""
        comm = self.cells.comm
        return shares * (float(comm.allreduce(shares.sum())) / (greatest(comm, shares) or 1.0))


def _diffusivity(model: Model) -> Coefficient:
    return in_cells({mark: a.expr for mark, a in model.regions.formulas["diffusivity"].items()})


def _boundary_values(model: Model) -> Coefficient:
    offset = model.scaling.offset
    return on_boundaries(model.regions, lambda part, _: part.value and part.value.expr - offset)


def _factors(parts: Components) -> list[Expr]:
    """Select the shapes of all factors that vary in space."""
    found = (factor for part in parts for factor in factors_in_space(part))
    return [shape for factor in found for shape in _shapes(factor)]


def _only_sampled(expr: Expr) -> Expr:
    """Return what is left beside the factors that are integrated adaptively, as exp(−x u) is."""
    return with_factors(expr, lambda factor: ONE if varies_in_space(factor) else factor)


def _without_calls(expr: Expr) -> Expr:
    """Put a number for the normal, and for the functions of space that cannot be bounded."""
    calls = [call for call in expr.atoms(Opaque, Discrete) if varies_in_space(call)]
    unknown = [call for call in calls if not can_be_bounded(call)]
    return expr.xreplace(dict.fromkeys([*unknown, *NORMAL], sympy.Float(UNREMARKABLE)))


def _shapes(expr: Expr) -> list[Expr]:
    """Return a formula's shapes without their factors in time: what is off may have been on."""
    modes, rest = separate(expr)
    return [rest, *(shape for _, shape in modes)]
