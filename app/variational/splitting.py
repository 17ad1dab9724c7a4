"""An integrand as Σ weight · shape, where each weight is one number and no shape is mixed.

A shape that is linear in u, or free of it, and constant in time needs to be assembled only once.
"""

from collections.abc import Iterable, Iterator
from enum import Flag, auto
from itertools import product
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

from app.formulas.symbols import Expr, T
from app.variational.clock import Clock
from app.variational.markers import ONE, Integral
from app.variational.translation import Translation
from forms.weak import Ufl

MOST_PAIRS = 64  # a product of two sums is multiplied out into at most so many terms
_LINEAR_IN_THE_FIRST = (
    classes.Indexed | classes.ComponentTensor | classes.IndexSum | classes.Grad | classes.Restricted
)


class Holds(Flag):
    """These flags say what an expression depends on."""

    NOTHING = 0
    U, TEST, INTEGRAL, POSITION, TIME = (auto() for _ in range(5))


_VARYING = Holds.U | Holds.INTEGRAL | Holds.TIME


class Kind(NamedTuple):
    """Terms of one kind share their weight, and are assembled together."""

    weight: Ufl = ONE  # of the time and of integrals
    power: int | None = 0  # of u in the shape, or None if it is no such power
    moves: bool = False  # the shape changes in time
    derivatives: int = 0  # of u and of the test function

    @property
    def is_fixed(self) -> bool:
        """The shape is a number, a vector or a matrix that never changes."""
        return self.power is not None and not self.moves

    def times(self, other: "Kind") -> "Kind":
        """Return the kind of a product."""
        return Kind(
            self.weight * other.weight,
            None if self.power is None or other.power is None else self.power + other.power,
            self.moves or other.moves,
            self.derivatives + other.derivatives,
        )


type Parts = dict[Kind, Ufl]


def lowered(form: Ufl) -> Ufl:
    """Return the form in index notation, with its derivatives worked out."""
    return remove_complex_nodes(expand_derivatives(form))


class Splitter:
    """A splitter takes apart expressions that have been `lowered`."""

    def __init__(self, u: Ufl, clock: Clock) -> None:
        self._u, self._clock, self.translation = u, clock, Translation(clock)
        self._holds: dict[Ufl, Holds] = {}
        self._parts: dict[Ufl, Parts] = {}

    def __call__(self, expr: Ufl) -> Parts:
        """Return the shape of each kind. Only a product of two linear factors has the power 2."""
        for node in unique_post_traversal(expr):
            if node not in self._holds:
                self._holds[node] = self._held_by(node)
                self._parts[node] = self._split(node)
        return self._parts[expr]

    def holds(self, expr: Ufl) -> Holds:
        """Return what the expression depends on."""
        self(expr)
        return self._holds[expr]

    def formulas_in_time(self, expr: Ufl) -> Iterator[Expr]:
        """Yield the greatest parts of the expression that are formulas, and that hold the time."""
        pending, seen = [expr], set()
        while pending:
            if (node := pending.pop()) in seen or Holds.TIME not in self.holds(node):
                continue
            seen.add(node)
            is_data = not self._holds[node] & (Holds.U | Holds.TEST)
            if (formula := self.translation(node) if is_data else None) is None:
                pending += node.ufl_operands
            elif formula.has(T):
                yield formula

    def _held_by(self, node: Ufl) -> Holds:
        """Return what a node depends on. That of its operands is known."""
        held = Holds.NOTHING
        for operand in node.ufl_operands:
            held |= self._holds[operand]
        if isinstance(node, classes.Coefficient | classes.GeometricQuantity | classes.Argument):
            held |= Holds.POSITION
        if isinstance(node, classes.Argument):
            return held | Holds.TEST
        if isinstance(node, Integral):
            return Holds.INTEGRAL
        if node is self._u:
            return held | Holds.U
        return held | Holds.TIME if self._clock.changes(node) else held

    def _split(self, node: Ufl) -> Parts:
        """Return a node's parts. Those of its operands are known."""
        held, operands = self._holds[node], node.ufl_operands
        if not held & (_VARYING | Holds.TEST) or isinstance(node, classes.Condition):
            return {Kind(): node}
        if Holds.POSITION not in held and self.translation(node) is not None:
            return {Kind(weight=node): ONE}
        parts = [self._parts[operand] for operand in operands]
        if isinstance(node, classes.Constant):
            return _by_entries(node)
        if isinstance(node, classes.Variable):
            return parts[0]
        if isinstance(node, classes.Sum):
            return _added(pair for each in parts for pair in each.items())
        if isinstance(node, _LINEAR_IN_THE_FIRST):
            return _mapped(node, parts[0])
        if isinstance(node, classes.ListTensor):
            return _slot_by_slot(node, parts, first=0)
        return self._by_rule(node, parts) or {self._as_a_whole(node): node}

    def _by_rule(self, node: Ufl, parts: list[Parts]) -> Parts | None:
        """Return the parts of a product, quotient, power or choice, if it comes apart."""
        operands = node.ufl_operands
        if isinstance(node, classes.Product):
            return self._product(*operands)
        if isinstance(node, classes.Division) and not self._holds[operands[1]] & Holds.U:
            below, divisor = self._as_one(operands[1])
            inverse = below._replace(weight=ONE / below.weight)
            return _added((kind.times(inverse), part / divisor) for kind, part in parts[0].items())
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.IntValue):
            base, exponent = operands
            if Holds.U in self._holds[base]:
                return self._product(base, base) if int(exponent) == 2 else None
            kind, shape = self._as_one(base)
            return {kind._replace(weight=kind.weight**exponent): shape**exponent}
        if isinstance(node, classes.Conditional):
            return self._choice(node, parts)
        return None

    def _product(self, first: Ufl, second: Ufl) -> Parts | None:
        """Return a product's parts, or None to leave it whole, as (u − g)² would else cancel."""
        left, right = self._parts[first], self._parts[second]
        both_hold_u = Holds.U in self._holds[first] & self._holds[second]
        is_bilinear = all(kind.power == 1 for kind in (*left, *right))
        if (both_hold_u and not is_bilinear) or len(left) * len(right) > MOST_PAIRS:
            return None
        pairs = product(left.items(), right.items())
        return _added((a.times(b), classes.Product(x, y)) for (a, x), (b, y) in pairs)

    def _choice(self, node: Ufl, parts: list[Parts]) -> Parts | None:
        """Return a conditional's parts, if its condition is constant in time or a mere weight."""
        condition, (_, yes, no) = node.ufl_operands[0], parts
        if not self._holds[condition] & _VARYING:
            return _slot_by_slot(node, parts, first=1)
        is_switch = Holds.POSITION not in self._holds[condition]
        is_switch &= self.translation(condition) is not None
        if not (is_switch and all(kind.is_fixed for kind in (*yes, *no))):
            return None
        return _added(
            (kind._replace(weight=ufl.conditional(truth, kind.weight, 0)), shape)
            for truth, branch in ((condition, yes), (ufl.Not(condition), no))
            for kind, shape in branch.items()
        )

    def _as_one(self, node: Ufl) -> tuple[Kind, Ufl]:
        """Return a node's only part. A node that has several is taken as a whole."""
        parts = self._parts[node]
        return next(iter(parts.items())) if len(parts) == 1 else (self._as_a_whole(node), node)

    def _as_a_whole(self, node: Ufl) -> Kind:
        """Return the kind of a node that is not taken apart."""
        held, inner = self._holds[node], [self._parts[operand] for operand in node.ufl_operands]
        power = None if held & (Holds.U | Holds.INTEGRAL) else 0
        counts = [max((kind.derivatives for kind in parts), default=0) for parts in inner]
        derivatives = sum(counts) if isinstance(node, classes.Product) else max(counts, default=0)
        return Kind(ONE, 1 if node is self._u else power, Holds.TIME in held, derivatives)


def _added(terms: Iterable[tuple[Kind, Ufl]]) -> Parts:
    """Add up the shapes of each kind, and leave out those that are 0."""
    parts: Parts = {}
    for kind, shape in terms:
        if not isinstance(shape, classes.Zero):
            parts[kind] = classes.Sum(parts[kind], shape) if kind in parts else shape
    return parts


def _by_entries(constant: Ufl) -> Parts:
    """Split a vector or a tensor that update sets into its entries, each times a unit one."""
    shape = constant.ufl_shape
    units = np.eye(np.prod(shape), dtype=int).reshape(-1, *shape).tolist()
    entries = zip(np.ndindex(shape), units, strict=True)
    return {Kind(weight=constant[index]): ufl.as_tensor(unit) for index, unit in entries}


def _mapped(node: Ufl, parts: Parts) -> Parts:
    """Return the parts of a node that is linear in its first operand, from that operand's parts."""
    more, rest = int(isinstance(node, classes.Grad)), node.ufl_operands[1:]
    return _added(
        (kind._replace(derivatives=kind.derivatives + more), node._ufl_expr_reconstruct_(s, *rest))
        for kind, s in parts.items()
    )


def _slot_by_slot(node: Ufl, parts: list[Parts], first: int) -> Parts:
    """Return the parts of a node that is linear in its operands from the `first` on, together."""
    kept, slots = node.ufl_operands[:first], node.ufl_operands[first:]
    zeros = [classes.Zero(s.ufl_shape, s.ufl_free_indices, s.ufl_index_dimensions) for s in slots]

    def shape_of(kind: Kind) -> Ufl:
        own = (each.get(kind, zero) for each, zero in zip(parts[first:], zeros, strict=True))
        return node._ufl_expr_reconstruct_(*kept, *own)

    kinds = dict.fromkeys(kind for each in parts[first:] for kind in each)
    return _added((kind, shape_of(kind)) for kind in kinds)
