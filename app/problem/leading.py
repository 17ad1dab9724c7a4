"""The derivative that leads in each region: it stores the mass, and sets the scales in time."""

import math

import numpy as np
import sympy

from app.base.errors import InputError
from app.base.instant import START
from app.case.schema import driving_formulas, named_formulas
from app.case.values import Formula, constant
from app.formulas.bounds import bounds, can_be_bounded
from app.formulas.evaluate import at_points, number
from app.formulas.events import sample_times
from app.formulas.symbols import Expr, U, maximum
from app.problem.kernels import relaxation
from app.problem.regions import ByMark, Leading, Regions
from app.runtime.parallel import greatest, together
from app.stepping.laws import Caputo, Derivative, Relaxation
from meshes.domain import bounding_box

NOT_INCREASING = "equation.storage: it must grow with u"
SUPPLIES = ("initial", "source", "value", "inflow", "ambient", "feed", "rate")  # keys that add to u
ROUND_OFF = 1e-12  # by which sin(πx) may fall below 0


def find_leading(regions: Regions) -> ByMark[Leading]:
    """Find each region's leading derivative, for `Regions.leading`. All ranks must ask."""
    found = {mark: _leading(regions, mark) for mark in regions.marks}
    if not (storage := regions.formulas["storage"]):
        return found
    if any(own.capacity.expr != 1 for own in found.values()):
        raise InputError(
            "equation.storage takes the place of the capacity of the greatest order, so that must "
            "be 1. Write it into the storage."
        )
    slopes = {formula: _slope(formula, regions) for formula in dict.fromkeys(storage.values())}
    return {mark: own._replace(capacity=slopes[storage[mark]]) for mark, own in found.items()}


def greatest_law(regions: Regions) -> Derivative:
    """Return the law whose inverse turns an inflow into an amount."""
    if regions.derivatives:
        return Caputo(max(max(orders.values()) for orders, _ in regions.derivatives))
    return max((law for law, _ in regions.leading.values()), key=lambda law: law.order)


def may_jump(regions: Regions) -> bool:
    """Tell whether a bounded kernel leads somewhere, or a viscosity is of the leading order."""
    order, viscosity = regions.case.equation.viscosity_order or 1, regions.formulas["viscosity"]
    return any(
        (isinstance(law, Relaxation) and law.is_bounded)
        or (bool(viscosity) and viscosity[mark].expr != 0 and order >= law.order)
        for mark, (law, _) in regions.leading.items()
    )


def _leading(regions: Regions, mark: int) -> Leading:
    """Return what leads in one region. A derivative whose capacity is 0 there does not count."""
    if not regions.derivatives:
        if (kernel := regions.formulas["kernel"][mark].expr) == 0:
            raise InputError("equation.kernel: without equation.alpha, it must nowhere be 0.")
        return Leading(relaxation(kernel, regions.case.time.end), constant(1))
    terms = [(part.orders[mark], part.capacities[mark]) for part in regions.derivatives]
    present = [(order, rho) for order, rho in terms if rho.expr != 0] or terms
    order = max(order for order, _ in present)
    alike = [rho for own, rho in present if own == order]
    return Leading(Caputo(order), alike[0] if len(alike) == 1 else _sum(alike))


def _sum(formulas: list[Formula]) -> Formula:
    given = " + ".join(map(str, formulas))
    return Formula(given, sum(f.expr for f in formulas), sum(f.general for f in formulas))


def of_positive_u(storage: Expr) -> Expr:
    """Return the storage with max(u, 0) under each root of u: elements undershoot at a front."""

    def is_a_root(part: Expr) -> bool:
        is_multiple = part.is_Pow and part.base.has(U) and not (part.base / U).has(U)
        return bool(is_multiple and not part.exp.is_Integer)

    return storage.replace(is_a_root, lambda root: root.xreplace({U: maximum(U, number(0))}))


def _slope(storage: Formula, regions: Regions) -> Formula:
    """Return S′ if it is free of u, and else about the slope of S's chord over the data's range."""
    slopes = [sympy.expand_mul(tree).diff(U) for tree in (storage.expr, storage.general)]
    if not slopes[0].has(U) and sympy.expand_mul(storage.expr - slopes[0] * U) == 0:
        return Formula(storage.given, slopes[0], slopes[0] if slopes[1].has(U) else slopes[1])
    points, expr = regions.domain.mesh.geometry.x.T, of_positive_u(storage.expr)
    low, high = _range_at_start(regions)
    high = high if high > low else low + (abs(low) or 1.0)
    with together(regions.comm):
        first, last = (
            at_points(expr, points, START, np.full(points.shape[1], u)) for u in (low, high)
        )
    chord = greatest(regions.comm, np.nan_to_num(last - first, posinf=0)) / (high - low)
    if not chord > 0:
        raise InputError(f"{NOT_INCREASING}, and it does not from u = {low:g} to {high:g}.")
    return Formula(storage.given, *[number(2.0 ** round(math.log2(chord)))] * 2)


def usual_u(regions: Regions) -> float:
    """Return the u of the greatest size in the data at t = 0, or 1 if they vanish."""
    return max(_range_at_start(regions), key=abs) or 1.0


def _range_at_start(regions: Regions) -> tuple[float, float]:
    """Return the least and the greatest of the initial and outer values at t = 0."""
    case, points = regions.case, regions.domain.mesh.geometry.x.T
    outer = (part.value or part.feed or part.ambient for part in case.boundary.values())
    initial = regions.formulas["initial"].values() or [case.equation.exact or constant(0)]
    with together(regions.comm):
        formulas = {formula.expr for formula in (*initial, *outer) if formula}
        values = np.concatenate([at_points(expr, points, START) for expr in formulas])
    values = values[np.isfinite(values)]
    own = (values.min(), values.max()) if len(values) else ()
    ends = np.concatenate(regions.comm.allgather(own))
    return (float(ends.min()), float(ends.max())) if len(ends) else (0.0, 0.0)


def stays_positive(regions: Regions) -> bool:
    """Return whether the data keep u ≥ 0, as far as bounds on their formulas can show."""
    case, equation = regions.case, regions.case.equation
    has_memory = equation.memory.expr != 0
    if equation.exact or equation.has_inertia or equation.viscosity or has_memory:
        return False
    box = np.array(bounding_box(regions.domain.mesh))
    times = sample_times(driving_formulas(case), case.time.end)
    for key, formula in named_formulas(case):
        if key.rpartition(".")[2] in SUPPLIES:
            expr = formula.expr.xreplace({U: number(0)})
            if expr.has(sympy.nan, sympy.zoo) or not can_be_bounded(expr):
                return False
            low, high = bounds(expr, box, times)
            if not low.min() >= -ROUND_OFF * high.max():
                return False
    return True
