"""The discrete initial value: the Ritz projection where that is right, else the L² projection."""

from functools import partial
from typing import NamedTuple

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import START
from app.formulas.evaluate import at_instant, at_points, number
from app.formulas.separate import separate
from app.formulas.symbols import Expr, is_smooth, step, varies_in_space
from app.model.regions import Patch, Pieces
from app.model.system import System
from app.runtime.parallel import greatest, together, total
from app.solvers.krylov import Krylov
from forms import weak


class Initial(NamedTuple):
    values: Array
    projection: str  # "Ritz", or "L²" with the reason
    rough: bool = False


def project_initial(system: System, krylov: Krylov) -> Initial:
    pieces, dirichlet = _pieces(system), system.dirichlet
    with np.errstate(all="ignore"):
        given = dirichlet.values.at(START)
    (_, expr), *others = pieces
    if others or any(map(varies_in_space, expr.atoms(step))):
        return Initial(_l2(system, krylov, pieces), "L², as it may be discontinuous", True)
    with together(system.comm):
        nodal = (
            at_points(expr, system.assembler.points, START) if expr != 0 else np.zeros(system.size)
        )

    def reach(values: Array) -> float:
        return greatest(system.comm, np.nan_to_num(np.abs(values), nan=np.inf, posinf=np.inf))

    size = reach(nodal)
    if not reach(nodal[dirichlet.nodes] - given) <= 1e-10 * size + 1e-300 < np.inf:
        values = _l2(system, krylov, pieces) if varies_in_space(expr) else _finite(system, nodal)
        return Initial(values, "L², as it disagrees with the boundary values", True)
    if not varies_in_space(expr):
        return Initial(nodal, "Ritz")
    if not dirichlet.exists:
        return Initial(_l2(system, krylov, pieces), "L², as no boundary value is given")
    nodal[dirichlet.nodes] = given
    ritz = _ritz(system, krylov, expr, nodal)
    # Quadrature of a gradient with kinks, or with none to speak of, can put Ritz far off.
    if is_smooth(expr) or _distance(system, expr, ritz) <= 16 * _distance(system, expr, nodal):
        return Initial(_finite(system, ritz), "Ritz")
    return Initial(_l2(system, krylov, pieces), "L², as it is too rough for Ritz", True)


def _pieces(system: System) -> Pieces:
    exact = system.case.equation.exact
    if pieces := system.layout.pieces["initial"]:
        return pieces
    if exact is None:
        return [(Patch(), sympy.S.Zero)]
    terms, rest = separate(exact.expr)
    with np.errstate(all="ignore"):
        starts = [number(at_instant(g)(START)) * phi for g, phi in terms]
    return [(Patch(), sympy.Add(*starts, rest))]


def _finite(system: System, values: Array) -> Array:
    if not np.isfinite(system.comm.allreduce(float(values.sum()))):
        raise InputError("equation.initial: it is NaN or infinite somewhere on the mesh.")
    return values


def _l2(system: System, krylov: Krylov, pieces: Pieces) -> Array:
    """Weighted by the capacity and free at the boundary, so that ∫ρu is that of the data."""
    products = [
        (_common(first, second), rho * expr)
        for first, rho in system.layout.pieces["capacity"]
        for second, expr in pieces
    ]
    return krylov.invert_mass(_finite(system, system.assembler.load(products)))


def _common(first: Patch, second: Patch) -> Patch:
    if first.entities is None or second.entities is None:
        return second if first.entities is None else first
    return Patch(np.intersect1d(first.entities, second.entities))


def _ritz(system: System, krylov: Krylov, expr: Expr, guess: Array) -> Array:
    assembler = system.assembler
    build = partial(weak.gradient_load, assembler.space)
    loads = [
        assembler.integral(build, *piece, expr) for piece in system.layout.pieces["diffusivity"]
    ]
    load = sum((integral.vector() for integral in loads), np.zeros(system.size))
    residual = load - system.stiffness @ guess
    load[system.dirichlet.nodes] = residual[system.dirichlet.nodes] = 0
    wanted, found = total(system.comm, np.array([load @ load, residual @ residual])) ** 0.5
    if not np.isfinite(found):
        return guess + np.nan
    reduction = 0.1 * system.case.solver.tolerance * wanted / (found or 1)
    return guess + krylov.solve(0.0, 1.0, 0.0, residual, min(max(reduction, 1e-10), 0.1))


def _distance(system: System, expr: Expr, values: Array) -> float:
    """The square of the L² distance."""
    function = system.assembler.function(values)

    def build(phi: weak.Ufl, dx: weak.Ufl) -> weak.Ufl:
        return weak.product(phi - function, phi - function, dx)

    return system.assembler.integral(build, Patch(), expr).scalar()
