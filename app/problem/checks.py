"""Checks on the mesh: materials must be positive, and nothing may read u where it is infinite."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.base.instant import START, Instant
from app.case.schema import PointSource
from app.case.values import Formula
from app.formulas.evaluate import at_points, at_times
from app.formulas.events import sample_times
from app.formulas.symbols import Expr, S, T, U, components, varies_in_space
from app.problem.kernels import relaxation
from app.problem.leading import find_leading
from app.problem.regions import ByMark, Regions
from app.runtime.parallel import together
from meshes import reference
from meshes.domain import Domain, bounding_box
from meshes.reference import Indices

TOWARDS_THE_CENTRE = 0.1  # from a corner: a material may vanish or jump on a cell's faces
TIMES, CELLS = 32, 5000  # at which a material in space and time is tried, on each rank
SAME_PLACE = 1e-12  # of the mesh's extent


def _check_diffusivity(regions: Regions) -> None:
    """Refuse a diffusivity that is not positive. One that holds u is checked as the run goes."""
    dispersivity = regions.formulas["dispersivity"]
    with together(regions.comm):
        _check("diffusivity", regions.formulas["diffusivity"], regions, bool(dispersivity))
        for expr, marks in _grouped(dispersivity).items():
            for part in components(expr):
                _require_positive("dispersivity", part, regions, marks, may_vanish=True)


def _check_derivatives(regions: Regions) -> None:
    formulas = regions.formulas
    for kernel in filter(None, _grouped(formulas["kernel"])):
        relaxation(kernel, regions.case.time.end)
    if regions.derivatives or formulas["kernel"]:
        regions.leading = find_leading(regions)
    with together(regions.comm):
        for derivative in regions.derivatives if len(regions.derivatives) > 1 else ():
            _check("capacity", derivative.capacities, regions, may_vanish=True)
        capacities = {mark: each.capacity for mark, each in regions.leading.items()}
        _check("storage" if formulas["storage"] else "capacity", capacities, regions)
        _check("viscosity", formulas["viscosity"], regions, may_vanish=True)


def _check_couplings(regions: Regions) -> None:
    """Refuse a negative transfer, which would pump u up its own gradient."""
    domain, end = regions.domain, regions.case.time.end
    transfers = [
        ("an interface's transfer", formula, regions.interfaces.facets(pair))
        for pair, formula in regions.contacts.items()
    ]
    for name, marks, part in regions.baths:
        if part.transfer:
            facets = np.concatenate([domain.outer_facets[mark] for mark in marks])
            transfers.append((f"boundary.{name}.transfer", part.transfer, facets))
    with together(regions.comm):
        for key, formula, facets in transfers:
            points = _centres(domain, facets)
            for time in end * np.arange(1, TIMES + 1) / TIMES if formula.expr.has(T) else [end]:
                least = at_points(formula.expr, points, Instant.plain(time)).min(initial=0)
                if least < 0:
                    raise InputError(f"{key}: it is negative, {least:.4g}.")


def _check_points(regions: Regions) -> None:
    """Refuse what reads u in a point where it is infinite."""
    case = regions.case
    if not regions.points:
        return
    near = SAME_PLACE * math.dist(*bounding_box(regions.domain.mesh))
    for name, part in case.point.items():
        if not _is_a_pole(regions, part, near):
            continue
        key = f"point.{shorten(name)}"
        for probe, at in case.output.probes.items():
            if math.dist(at[: regions.axes], part.at[: regions.axes]) <= near:
                raise InputError(
                    f"output.probes.{shorten(probe)}: it lies on {key}, where u is infinite. Move "
                    "it aside, by the well's radius or the spot's."
                )
        if case.equation.kirchhoff.expr.has(S):
            raise InputError(
                f"equation.kirchhoff: it holds s, which is infinite beside {key}. Give that a "
                "width, as a formula under [equation]."
            )
        if part.rate and part.rate.expr.has(U):
            trouble = f"{key}.rate holds u, which is infinite in that point"
            cure = "Give it a width, as equation.source or as a boundary."
            if case.accuracy.tolerance:
                raise InputError(f"{trouble}, so no accuracy.tolerance can be met. {cure}")
            regions.notices.append(f"{trouble}, so the result depends on the cells' size. {cure}")


def _is_a_pole(regions: Regions, point: PointSource, near: float) -> bool:
    """Tell whether u is infinite there: in 2D and 3D at a source, or at a mass under a memory."""
    case = regions.case
    on_the_axis = case.mesh.symmetry is not None and abs(point.at[0]) <= near
    if regions.domain.mesh.topology.dim == 1 and not on_the_axis:
        return False
    orders = (order for each in regions.derivatives for order in each.orders.values())
    lingers = set(orders) != {1} or case.equation.memory.expr != 0 or case.equation.kernel
    has_rate, has_mass = (bool(part and part.expr != 0) for part in (point.rate, point.initial))
    return has_rate or bool(has_mass and lingers)


CHECKS = (_check_diffusivity, _check_derivatives, _check_couplings, _check_points)


def _centres(domain: Domain, facets: Indices) -> Array:
    """Return the centres of rows of (cell, facet of that cell), as three rows."""
    geometry, corners = domain.mesh.geometry, np.array(reference.facets(domain.kind))
    nodes = geometry.dofmaps[0][facets[:, :1], corners[facets[:, 1]]]
    return np.asarray(geometry.x[nodes].mean(axis=1).T)


def _check(key: str, formulas: ByMark[Formula], regions: Regions, may_vanish: bool = False) -> None:
    for expr, marks in _grouped(formulas).items():
        if not expr.has(U):
            _require_positive(key, expr, regions, marks, may_vanish)


def _grouped(formulas: ByMark[Formula]) -> dict[Expr, frozenset[int]]:
    marks: dict[Expr, list[int]] = {}
    for mark, formula in formulas.items():
        marks.setdefault(formula.expr, []).append(mark)
    return {expr: frozenset(some) for expr, some in marks.items()}


def least_eigenvalue(entries: list[Array]) -> Array:
    """Return the least eigenvalue at each point, from a tensor's entries. A scalar is its own."""
    if len(entries) == 1:
        return entries[0]
    axes, table = round(len(entries) ** 0.5), np.array(entries).T
    finite = np.isfinite(table).all(axis=1)
    least = np.linalg.eigvalsh(np.where(finite[:, None], table, 0).reshape(-1, axes, axes))[:, 0]
    return np.where(finite, least, np.nan)


def _require_positive(
    key: str, expr: Expr, regions: Regions, marks: frozenset[int], may_vanish: bool
) -> None:
    for entries, points, times in _samples(expr, regions, marks):
        values = least_eigenvalue(entries)
        # A material that changes may be switched off for a while.
        usable = (values >= 0) if may_vanish or expr.has(T) else (values > 0)
        if len(bad := np.flatnonzero(~(usable & (values < np.inf)))):
            where = "" if points is None else f" at {as_point(points[: regions.axes, bad[0]])}"
            when = "" if times is None else f" at t = {times[bad[0]]:.6g}"
            fault = _fault(values[bad[0]], len(entries))
            raise InputError(f"equation.{key}: {fault}{where}{when}.")


def _fault(value: float, entries: int) -> str:
    if entries > 1:
        return f"the tensor is not positive definite, with the eigenvalue {value:.4g}"
    return f"it is {'negative' if value < 0 else 'not a positive number'}, {value:.4g}"


def as_point(point: Iterable[float]) -> str:
    """Return the coordinates as they stand in a message."""
    return f"({', '.join(f'{coordinate:.4g}' for coordinate in point)})"


def _samples(
    expr: Expr, regions: Regions, marks: frozenset[int]
) -> Iterator[tuple[list[Array], Array | None, Array | None]]:
    """Yield the components' values, with their points and times where those matter."""
    parts, end = components(expr), regions.case.time.end
    if not varies_in_space(expr):
        times = sample_times(list(parts), end)[1:] if expr.has(T) else np.zeros(1)
        yield [at_times(part, times) for part in parts], None, times if expr.has(T) else None
        return
    for points in _inner_points(regions.domain, marks):
        if not expr.has(T):
            yield [at_points(part, points, START) for part in parts], points, None
            continue
        some = points[:, :: 1 + points.shape[1] // CELLS]
        for time in end * np.arange(1, TIMES + 1) / TIMES:
            values = [at_points(part, some, Instant.plain(time)) for part in parts]
            yield values, some, np.full(some.shape[1], time)


def _inner_points(domain: Domain, marks: frozenset[int]) -> Iterator[Array]:
    """Yield a point near each corner in turn, in every cell of these regions, as three rows."""
    geometry, count = domain.mesh.geometry, domain.mesh.ufl_cell().num_vertices
    corners = geometry.dofmaps[0][domain.cells(marks), :count].T
    centres = sum(geometry.x[corner] for corner in corners) / count
    for corner in corners:
        yield ((1 - TOWARDS_THE_CENTRE) * geometry.x[corner] + TOWARDS_THE_CENTRE * centres).T
