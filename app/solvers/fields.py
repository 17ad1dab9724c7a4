"""Several fields, each in its own unit: how they drive each other, and when each is solved for."""

from typing import Any, override

import numpy as np

from app.base.arrays import Array, Mask
from app.runtime.parallel import dot, greatest, total
from app.solvers.residual import DECAYED, EPSILON, FAINT, Criterion, Settings, Sizes
from app.stepping.step_equation import Solution
from app.system.matrix import Combination, Matrix
from app.system.system import System

# A field that changes by less than this share of what the others could make of it is taken for
# zero, as the sideways displacement of a bar that is pulled. It would show only their errors.
CANCELLED = 1e-6
OF_A_MULTIPLIER = 1e-4  # the same share. Its initial value is a quotient of differences, and rough
PASSED_ON = 0.01  # about the least share of one field's error that a correction puts into another
BALANCINGS = 12  # each halves the powers of ten by which the fields are out of balance
FASTEST = 1e150  # per time: its square is still a number


def _units(system: System) -> Array:
    """Return for each field the uniform vector that has the norm 1."""
    assert system.fields
    pairs = zip(system.fields.members, system.norm, strict=True)
    return np.array([own / np.sqrt(dot(system.comm, own, norm @ own)) for own, (_, norm) in pairs])


def _parts(system: System, combination: Combination, smooth: bool) -> Array:
    """Return, as (field, row), the size of the terms if that field alone is 1 in the norm.

    A `smooth` field leaves less of a term with derivatives than one that zigzags.
    """
    units = _units(system)
    parts = np.zeros_like(units)
    for part, unit in zip(parts, units, strict=True):
        for factor, (matrix, _) in combination:
            left = system.nodes_across**-matrix.traits.derivatives if smooth else 1.0
            part += abs(factor) * left * np.nan_to_num(matrix.in_size(unit), posinf=0)
    parts[:, system.constraints.nodes] = 0
    return parts


def _table(system: System, weights: Array, parts: Array) -> Array:
    """Return the norm of each field's part under each row of weights, as (weights, field)."""
    return np.sqrt(total(system.comm, weights**2 @ parts.T**2))


def _inertial(combination: Combination) -> Combination:
    return [(factor, part) for factor, part in combination if part.inertial]


def _ratio(above: Array, below: Array, otherwise: float = 0.0) -> Array:
    out = np.full(np.broadcast_shapes(above.shape, below.shape), otherwise)
    return np.asarray(np.divide(above, below, out=out, where=below > 0))


def row_weights_of_fields(system: System, kappa: float) -> Array:
    """Return the inverse root of each row's usual size, whether or not it has a diagonal."""
    sizes = _parts(system, system.at_usual_size(kappa), smooth=True).sum(axis=0)
    weights = np.where(sizes > 0, sizes, 1.0) ** -0.5  # a Jacobian may start from 0
    weights[system.constraints.nodes] = 0
    return np.asarray(weights)


def balanced(system: System, combination: Combination) -> Array:
    """Return sizes of the unknowns at which no field's terms drown another's, by Ruiz's method."""
    assert system.fields
    members = system.fields.members
    table = _table(system, members, _parts(system, combination, smooth=False))
    sizes = np.ones(len(members))
    for _ in range(BALANCINGS):
        rows, columns = (_ratio(np.ones(1), table.max(axis), 1.0) ** 0.5 for axis in (1, 0))
        table, sizes = table * np.outer(rows, columns), sizes * columns
    return np.asarray(sizes @ _units(system))


def fastest_rate(system: System, kappa: float, derivatives: int) -> float:
    """Return about the greatest eigenvalue of the terms with at most so many derivatives.

    It is a rate for the system's leading order, and the same in whatever units the fields are.
    """
    assert system.fields
    fields, usual = system.fields, system.at_usual_size(kappa)
    moving = [
        (factor, part)
        for factor, part in usual
        if not part.inertial and part.matrix.traits.derivatives <= derivatives
    ]
    inertia = _parts(system, _inertial(usual), smooth=False)
    steady = _parts(system, moving, smooth=False)
    algebraic = _table(system, fields.members * (fields.orders == 0), steady)
    # A field without a derivative follows the others at once, and passes their effect on.
    follows = _ratio(algebraic[:, None, :], algebraic[:, :, None]).max(axis=0)
    steady += (follows * fields.underived[:, None]).T @ steady
    ratios = _ratio(steady, inertia).max(axis=0) * (fields.orders > 0)
    with np.errstate(over="ignore"):
        crossings = ratios[ratios > 0] ** (1 / fields.orders[ratios > 0])  # in the whole run
    per_time = min(greatest(system.comm, crossings) / system.end, FASTEST)
    return float(per_time**system.leading_order)


def _gains(table: Array, underived: Mask) -> Array:
    """Return how large each field could be made by each other one, from their parts in all rows."""
    others = 1 - np.eye(len(table))
    gains = _ratio(table, table.diagonal()[:, None]) * others
    gains /= np.maximum(gains * gains.T, 1)  # two that drive each other hold each other back
    # Without a derivative, a field has no row of its own. It answers in those that it shares.
    in_each_row = _ratio(table[:, None, :], table[:, :, None])
    shared = np.where(in_each_row > 0, in_each_row, np.inf).min(axis=0)
    gains[underived] = (np.nan_to_num(shared, posinf=0) * others)[underived]
    return np.asarray(gains)


class FieldCriterion(Criterion):
    """Each order block must pass against its own terms. So sizes have an entry for each block.

    A peak has an entry for each field.
    """

    def __init__(self, system: System, settings: Settings, weights: Array, kappa: float) -> None:
        super().__init__(system, settings, weights)
        assert system.fields
        fields, usual = system.fields, system.at_usual_size(kappa)
        smooth, blocks = _parts(system, usual, smooth=True), self.block_weights
        self._terms = _table(system, blocks, smooth)
        self._inertia = _table(system, blocks, _parts(system, _inertial(usual), smooth=True))
        each = (_parts(system, [(1.0, operator)], smooth=False) for operator in system.operators)
        self._of_operators = np.array([_table(system, blocks, parts) for parts in each])
        self._gains = _gains(_table(system, fields.members * weights, smooth), fields.underived)
        self._cancelled = np.where(fields.multipliers, OF_A_MULTIPLIER, CANCELLED)

    @override
    def judged(self, changes: Array) -> Array:
        judged = changes
        for _ in changes:  # what is zero may drive another field in turn
            driven = self._gains @ judged
            judged = np.where(changes < self._cancelled * driven, driven, changes)
        return judged

    @override
    def magnitudes_of(self, peaks: Array) -> Array:
        magnitudes = peaks
        for _ in peaks[1:]:  # as a pressure passes one component of a flow on to the other
            magnitudes = np.maximum(magnitudes, (self._gains * magnitudes).max(axis=1))
        return magnitudes

    @override
    def norm(self, vector: Array) -> Any:
        return self.norms(vector)

    @override
    def greatest_norm(self, vectors: Array) -> Any:
        return _table(self.system, self.block_weights, vectors).max(axis=1)

    @override
    def pooled(self, scales: Array) -> Array:
        return scales

    @override
    def magnitudes(self, vector: Array) -> Array:
        sizes = [matrix.in_size(vector) for matrix, _ in self.system.operators]
        return _table(self.system, self.block_weights, np.array(sizes)).T

    @override
    def _in_size(self, matrix: Matrix, vector: Array) -> Array:
        return matrix.in_size(vector)

    @override
    def allowed(self, scale: Any, peak: Any) -> Array:
        """An algebraic row is held to the least of the fields' parts in it."""
        parts = self._terms * peak
        least = np.where(parts > 0, parts, np.inf).min(axis=1)
        floor = np.where(self._inertia.any(axis=1) | (least == np.inf), self._inertia @ peak, least)
        return np.asarray(self.settings.tolerance * np.maximum(scale, DECAYED * floor).clip(FAINT))

    @override
    def excess(self, sizes: Sizes, solution: Solution, peak: Any, earlier: list[Array]) -> float:
        return super().excess(sizes, solution, self._peaks(sizes, solution, peak), earlier)

    @override
    def emphasis(self, sizes: Sizes, solution: Solution, peak: Any) -> Array:
        """A field that tends to 0 is not pressed far ahead of the errors that others pass to it."""
        peaks = self._peaks(sizes, solution, peak)
        allowed = self.allowed(sizes.scale, peaks) + EPSILON * sizes.noise()
        spread = self._spread(sizes, solution, peaks, has_stalled=False)
        lag = _ratio(sizes.residual * (sizes.residual > allowed), spread).max()
        return np.asarray(1 / (allowed + PASSED_ON * lag * spread))

    def _peaks(self, sizes: Sizes, solution: Solution, peak: Any) -> Array:
        """Return the peaks. A field that is still 0 gets the size that this step could give it."""
        step = np.tensordot(np.abs(solution.slopes), self._of_operators, axes=1)
        unhindered = _ratio(sizes.scale[:, None], step * (self._inertia > 0), np.inf).min(axis=0)
        return np.asarray(np.maximum(peak, np.nan_to_num(unhindered, posinf=0)))

    @override
    def _spread(self, sizes: Sizes, solution: Solution, peak: Any, has_stalled: bool) -> Array:
        """Return the terms' size at the peaks. One field's round-off reaches all that it drives."""
        return np.asarray(np.abs(solution.slopes) @ (self._of_operators @ self.magnitudes_of(peak)))
