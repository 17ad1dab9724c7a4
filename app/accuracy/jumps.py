"""Jumps of the data in space: the cells that they cut, and a mesh that follows them."""

from functools import partial

import numpy as np

from app.base.arrays import Array, Mask
from app.base.instant import START
from app.case.schema import Case, named_formulas
from app.formulas.bounds import is_linear
from app.formulas.evaluate import at_points
from app.formulas.symbols import SPACE, Expr, X, absolute, components, step
from app.runtime.parallel import together
from meshes import reference
from meshes.adapt import SLIVER, Refined, clear_signs, cut_along
from meshes.domain import Domain
from meshes.whole import WholeMesh

MOST_SWITCHES = 100
CHUNK = 50_000  # cells that are read at once. Of more than this, the corners tell enough
PASSES = {1: 20, 2: 2, 3: 2}  # by dimension; each finds one more crossing of an edge
LATTICE = {1: 16, 2: 4, 3: 2}  # steps along a cell's edge, of the points where a switch is read


def _switches(case: Case) -> dict[Expr, str]:
    """Return the arguments of step() that depend on the point alone, each with its key."""
    found = {
        switch.args[0]: key
        for key, formula in reversed(list(named_formulas(case)))
        for part in components(formula.expr)
        for switch in sorted(part.atoms(step), key=str)
        if switch.free_symbols and switch.free_symbols <= set(SPACE)
    }
    return dict(list(found.items())[-MOST_SWITCHES:])


def _level(switch: Expr, points: Array) -> Array:
    """Evaluate a switch at points, whose coordinates lie along the last axis."""
    rows = np.zeros((3, *points.shape[:-1]))
    rows[: points.shape[-1]] = np.moveaxis(points, -1, 0)
    return at_points(switch, rows.reshape(3, -1), START).reshape(points.shape[:-1])


def _inner_lattice(kind: str, cells: int) -> Array:
    """Return points all over the reference cell, but clear of its facets."""
    steps = LATTICE[len(reference.entities(kind)) - 1] if cells < CHUNK else 1
    points = reference.lattice(kind, steps) / steps
    return np.asarray(points + 10 * SLIVER * (points.mean(axis=0) - points))


def _is_cut(switch: Expr, places: Array) -> Mask:
    """Tell for each cell, given by its (point, axis), whether the switch changes inside it."""
    signs = clear_signs(_level(switch, places))
    return np.asarray((signs > 0).any(axis=1) & (signs < 0).any(axis=1))


def cutting_keys(case: Case, domain: Domain) -> list[str]:
    """Return the keys whose jumps pass through cells."""
    if not (found := _switches(case)):
        return []
    geometry, lattice = domain.mesh.geometry, _inner_lattice(domain.kind, domain.cell_count)
    shapes = domain.geometry_element.tabulate(0, lattice)[0, :, :, 0]
    cells = geometry.dofmaps[0][: len(domain.serial)]
    cut = set()
    with together(domain.mesh.comm):
        for start in range(0, len(cells), CHUNK):
            places = shapes @ geometry.x[cells[start : start + CHUNK]]
            cut |= {key for switch, key in found.items() if _is_cut(switch, places).any()}
    return sorted(set().union(*domain.mesh.comm.allgather(cut)))


def fitted(mesh: WholeMesh, case: Case) -> Refined:
    """Return the mesh, cut so that the jumps lie on facets, as far as they are plane.

    In 1D a point, where u has a kink, gets a node too.
    """
    parents = np.arange(len(mesh))
    points = [X - part.at[0] for part in case.point.values()] if mesh.points.shape[1] == 1 else []
    switches = _switches(case)
    # A layer that is given by the distance from its middle is found from there, however thin.
    middles = (
        call.args[0] for switch in switches for call in sorted(switch.atoms(absolute), key=str)
    )
    for switch in dict.fromkeys([*filter(is_linear, middles), *switches, *points]):
        for _ in range(PASSES[mesh.dimension]):
            cut = cut_along(mesh, partial(_level, switch))
            if len(cut.mesh) == len(mesh):
                break
            mesh, parents = cut.mesh, parents[cut.parents]
    return Refined(mesh, parents)


def still_cut(mesh: WholeMesh, case: Case) -> Mask:
    """Return which cells a jump passes through. After fitting, these lie along its curved parts."""
    if not (found := _switches(case)):
        return np.zeros(len(mesh), dtype=bool)
    points = _inner_lattice(mesh.kind, len(mesh))
    weights = np.column_stack([1 - points.sum(axis=1), points])
    places = mesh.places(np.arange(len(mesh)), weights[None])
    return np.asarray(np.any([_is_cut(switch, places) for switch in found], axis=0))
