"""The discrete initial value: the Ritz projection where that is right, else the L² projection.

Ritz's projection of 1 or of a step is zero, so it serves only a u₀ that is continuous, matches
the given boundary values, and has nothing narrower than a cell. Under the L² projection the
boundary value takes hold in the first step.
"""

from contextlib import suppress

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, SolveError, StepError
from app.base.instant import START
from app.case.nodal import AtNodes
from app.fem.model import Model
from app.fem.storage import Content
from app.fem.unknowns import Unknowns
from app.formulas.evaluate import at_points
from app.formulas.noise import Noise
from app.formulas.symbols import Expr, U, is_smooth, step, varies_in_space
from app.problem.coefficients import Coefficient, holds, key_of, mapped, normalised
from app.problem.terms import Term
from app.runtime.parallel import greatest, together, total
from app.solvers.krylov import Krylov
from app.system.matrix import times
from app.system.system import Initial
from forms.operators import DIFFUSION, MASS, SOURCE

AGREES = 1e-10  # of its size: an initial value this near the boundary values matches them
FAR_OFF = 4  # Ritz is given up if it is this many times as far off as the interpolant
LOST = 1e-3  # of its integral: if Ritz loses more of narrow data, it is given up too
KEPT, MOST_ITERATIONS = 1e-11, 40  # of the greatest load, and Newton's steps to reach that
INSIDE = 1e-7  # of the way to a cell's centre: well beyond round-off, and too little to matter
RITZ_MARGIN = 0.1  # of the solver's tolerance
RITZ_FINEST = 1e-10  # of the interpolant's residual


def initial_value(model: Model, krylov: Krylov, tolerance: float) -> Initial:
    """Return the initial value, which is projected once for all runs that share it."""
    start, assembler = model.start, model.assembler
    with np.errstate(all="ignore"):
        given = model.system.constraints.values.at(START)
    (_, capacity), (_, diffusivity) = normalised(start.capacity), normalised(start.diffusivity)
    stored = (term.coefficient for term in model.terms if _is_storage(term))
    data = tuple(map(key_of, (start.values, start.masses, capacity, diffusivity, *stored)))
    key = "initial", data, tuple(assembler.comm.allgather(hash(given.tobytes()))), tolerance
    found = assembler.once(key, lambda: _project(model, krylov, given, tolerance))
    if start.rates:
        rate_key = "initial rate", key_of(start.rates), key_of(capacity)
        found = found._replace(rate=assembler.once(rate_key, lambda: _rate(model, krylov)))
    if not start.baths:
        return found
    values, baths = found.values.copy(), assembler.unknowns.baths
    values[baths] = start.baths[: len(baths)]
    return found._replace(values=values, rough=True)


def _project(model: Model, krylov: Krylov, given: Array, tolerance: float) -> Initial:
    start, unknowns, nodes = model.start, model.assembler.unknowns, model.system.constraints.nodes

    def in_l2(reason: str, rough: bool = True) -> Initial:
        return Initial(_l2(model, krylov), f"L², {reason}", rough)

    if holds(start.values, Noise):
        return Initial(_at_nodes(model, start.values), "the nodal basis, as it is random", True)
    if holds(start.values, AtNodes) and not start.masses:
        return Initial(_at_nodes(model, start.values), "the nodal basis", True)
    (expr,), *others = set(start.values.values())
    if others or any(map(varies_in_space, expr.atoms(step))):
        return in_l2("as it may be discontinuous")
    if start.masses:
        return in_l2("which keeps the mass in each point")
    if start.baths:
        return in_l2("which keeps the mass that meets the bath")
    with together(unknowns.comm):
        nodal = at_points(expr, unknowns.points, START) if expr != 0 else np.zeros(unknowns.size)
    mismatch, size = _max_norm(model, nodal[nodes] - given), _max_norm(model, nodal)
    if not mismatch <= AGREES * size < np.inf:
        values = _l2(model, krylov) if varies_in_space(expr) else _finite(model, nodal)
        return Initial(values, "L², as it disagrees with the boundary values", True)
    if not varies_in_space(expr):
        return Initial(nodal, "Ritz")
    if unknowns.cut:
        return in_l2("as an interface has a resistance", rough=False)
    if not model.system.constraints.anchored:
        return in_l2("as no boundary value is given", rough=False)
    if model.regions.case.mesh.periodic:
        return in_l2("as it may jump where the sides are joined")
    nodal[nodes] = given
    try:
        ritz = _ritz(model, krylov, expr, nodal, tolerance)
    except StepError:
        return in_l2("as round-off spoils that of Ritz")
    if model.starts_narrow and _loses_mass(model, expr, ritz):
        return in_l2("which keeps what is narrower than a cell")
    # Quadrature of a gradient with kinks, or with none to speak of, can put Ritz far off.
    if is_smooth(expr) or _distance(model, expr, ritz) <= FAR_OFF * _distance(model, expr, nodal):
        return Initial(_finite(model, ritz), "Ritz")
    return in_l2("as it is too rough for Ritz")


def _max_norm(model: Model, values: Array) -> float:
    return greatest(model.assembler.comm, np.where(np.isnan(values), np.inf, np.abs(values)))


def _loses_mass(model: Model, expr: Expr, ritz: Array) -> bool:
    """Tell whether Ritz's projection, which is near the nodal values, misses mass between them."""
    assembler, domain = model.assembler, model.regions.domain
    load = assembler.load(mapped(assembler.everywhere, lambda *_: expr))
    lost = assembler.column_sums(assembler.everywhere) * ritz - load
    net, size = total(assembler.comm, np.array([lost.sum(), np.abs(load).sum()]))
    return domain.is_fitted or not abs(net) <= LOST * size


def _at_nodes(model: Model, formulas: Coefficient) -> Array:
    """Interpolate the formulas. A node between regions takes the value of the last."""
    unknowns = model.assembler.unknowns
    values = np.zeros(unknowns.size)
    for place, (expr,) in formulas.items():
        nodes = unknowns.in_regions(frozenset({place.region}))
        points = unknowns.points[:, nodes]
        if expr.has(AtNodes) and model.regions.jumps:
            points = _just_inside(unknowns, place.region)[:, nodes]
        with together(unknowns.comm):
            values[nodes] = at_points(expr, points, START)
    return _finite(model, values)


def _just_inside(unknowns: Unknowns, region: int) -> Array:
    """Return the nodes of a region, moved a little into it: a function may jump at its edge."""
    cells = unknowns.domain.cells(frozenset({region}))
    geometry, nodes = unknowns.mesh.geometry, unknowns.of_cells[cells]
    centres = geometry.x[geometry.dofmaps[0][cells]].mean(axis=1)
    sharers = np.maximum(unknowns.summed(nodes, 1.0), 1)
    inward = np.array([unknowns.summed(nodes, x[:, None]) / sharers for x in centres.T])
    return np.asarray(unknowns.points + INSIDE * (inward - unknowns.points))


def _rate(model: Model, krylov: Krylov) -> Array:
    """Project the initial rate in L², which keeps the momentum."""
    start, assembler = model.start, model.assembler
    if holds(start.rates, Noise, AtNodes):
        return _at_nodes(model, start.rates)
    momentum = mapped(start.rates, lambda place, rate: start.capacity[place][0] * rate)
    key = "initial_rate" if model.regions.formulas["initial_rate"] else "exact, in its rate at 0"
    load = _finite(model, assembler.load(momentum), key)
    return krylov.invert_mass(start.mass, load, assembler.unknowns.baths)


def _finite(model: Model, values: Array, key: str = "initial") -> Array:
    if not np.isfinite(model.assembler.comm.allreduce(float(values.sum()))):
        raise InputError(f"equation.{key}: it is NaN or infinite somewhere on the mesh.")
    return values


def _l2(model: Model, krylov: Krylov) -> Array:
    """Project u₀ in L² with the weight ρ and no boundary values, which keeps the data's ∫ρu."""
    start, assembler = model.start, model.assembler
    content = mapped(start.capacity, lambda place, rho: rho * start.values[place][0])
    load = _finite(model, assembler.load(content) + assembler.load(start.masses))
    values = krylov.invert_mass(start.mass, load, assembler.unknowns.baths)
    return _keeping_the_storage(model, krylov, values, load) if model.content else values


def _is_storage(term: Term) -> bool:
    return term.is_inertial and term.operator == SOURCE


def _keeping_the_storage(model: Model, krylov: Krylov, plain: Array, load: Array) -> Array:
    """Project S(u₀) in the place of ρ u₀, by Newton's method.

    Beside a jump the projection may leave the range of a bounded S. Then `plain` has to do.
    """
    start, assembler, storages = model.start, model.assembler, model.operators.storages
    baths, u = assembler.unknowns.baths, plain
    for term in map(model.scaling.applied, filter(_is_storage, model.terms)):
        of_u = model.regions.numeric(term.coefficient)
        at_start = mapped(of_u, lambda at, s: s.xreplace({U: start.values[at][0]}))
        load = load + assembler.load(at_start)
    content, size = Content(storages, assembler, baths), greatest(assembler.comm, np.abs(load))
    with suppress(SolveError):
        for _ in range(MOST_ITERATIONS):
            stored = sum(storage(u, START)[: len(u)] for storage in storages)
            residual = load - times(start.mass, u) - stored
            if _max_norm(model, residual) <= KEPT * size:
                return u
            for storage in storages:
                storage.linearise(u, START)
            jacobian = [*start.mass, *((1.0, storage.jacobian) for storage in storages)]
            step = content.slopes(u) * krylov.invert_mass(jacobian, residual, baths)
            u = content.inverse(content.of(u) + step, u)
    if start.masses:
        raise InputError("equation.storage: no u stores the initial mass of a point on this mesh.")
    return plain


def _ritz(model: Model, krylov: Krylov, expr: Expr, guess: Array, tolerance: float) -> Array:
    start, nodes = model.start, model.system.constraints.nodes
    load = model.assembler.linear(DIFFUSION, start.diffusivity, expr).vector()
    residual = load - times(start.stiffness, guess)
    load[nodes] = residual[nodes] = 0
    wanted, found = total(model.assembler.comm, np.array([load @ load, residual @ residual])) ** 0.5
    if not np.isfinite(found):
        return guess + np.nan
    reduction = np.clip(RITZ_MARGIN * tolerance * wanted / (found or 1), RITZ_FINEST, RITZ_MARGIN)
    return guess + krylov.solve(start.stiffness, residual, reduction)


def _distance(model: Model, expr: Expr, values: Array) -> float:
    assembler = model.assembler
    difference = expr, assembler.unknowns.function(values)
    return float(assembler.gram(MASS, assembler.everywhere, [difference])[0, 0] ** 0.5)
