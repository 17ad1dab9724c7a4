"""Find the cell that holds each probe or point. One rank owns each, so none is counted twice."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from meshes.domain import Domain, bounding_box
from meshes.reference import SIMPLICES

ON, NEAR = 1e-7, 0.02  # in cell sizes; a straight facet can cut off a point of a curved surface
MOST_CELLS_TRIED = 100  # for the nearest point to a probe outside
MOST_FAULTS = 10
ROUND_OFF = 1e-12  # in cell sizes


class Probe(NamedTuple):
    """A probe's cell, and its place in the reference cell."""

    cell: int | None  # None on the ranks that do not own it
    reference: Array
    region: int  # the cell's mark


def locate_probes(
    domain: Domain,
    probes: Mapping[str, Sequence[float]],
    notices: list[str],
    keys: str = "output.probes.{}",
) -> dict[str, Probe]:
    """Find each probe's cell, or refuse those outside. One just off the mesh gets a notice.

    `keys` makes a key of a name, for the messages.
    """
    if not probes:
        return {}
    mesh, axes = domain.mesh, domain.mesh.geometry.dim
    cells = mesh.geometry.dofmaps[0][: len(domain.serial)]
    low, high = np.full((2, len(cells), 3), [[[np.inf]], [[-np.inf]]])
    for nodes in cells.T:
        x = mesh.geometry.x[nodes]
        low, high = np.minimum(low, x), np.maximum(high, x)
    bulge = (high - low).max(axis=1, keepdims=True) / 4  # a curved cell reaches beyond its nodes
    low, high = low - bulge, high + bulge
    found, faults = {}, []
    for name, given in probes.items():
        point, key = np.pad(given, (0, 3 - len(given))), keys.format(shorten(name))
        near = np.flatnonzero(((low <= point) & (point <= high)).all(axis=1))
        # Of the cells that share the point, the same one is taken on any number of ranks.
        tries = [
            (max(gap, ROUND_OFF), int(domain.serial[cell]), int(cell), reference)
            for cell in near
            for gap, reference in [_pull_back(domain, cells[cell], point)]
        ]
        gap, serial, cell, reference = min(tries, default=(np.inf, 0, 0, point))
        region = int(domain.region_marks[cell]) if tries else 0
        gap, _, rank, region = min(mesh.comm.allgather((gap, serial, mesh.comm.rank, region)))
        found[name] = Probe(cell if rank == mesh.comm.rank else None, reference, region)
        if len(given) < axes:
            faults.append(f"{key}: the mesh is {axes}D, so a point needs {axes} coordinates.")
        elif gap > NEAR or (gap > ON and _beyond_the_box(mesh, point)):
            distance, nearest = _nearest_point(domain, point, low, high)
            faults.append(
                f"{key}: the point {list(given)} is outside the domain, by {distance:.3g}. "
                f"The nearest point of the mesh is {nearest}."
            )
        elif gap > ON:
            notices.append(f"{key} lies just off the mesh, and is moved to the nearest surface.")
        if len(faults) == MOST_FAULTS:
            faults.append("Further points were not checked.")
            break
    if faults:
        raise InputError("\n".join(faults))
    return found


def _pull_back(domain: Domain, nodes: Any, point: Array) -> tuple[float, Array]:
    """Return the distance from a cell, in cell sizes, and a reference point that is so near."""
    geometry = domain.mesh.geometry
    x = geometry.x[nodes] - geometry.x[nodes[0]]
    size = np.ptp(x, axis=0).max()
    shape, target = (x / size)[:, : geometry.dim].copy(), (point - geometry.x[nodes[0]]) / size
    with suppress(RuntimeError):  # Newton's method may fail outside a curved cell
        (reference,) = geometry.cmaps[0].pull_back(target[None, : geometry.dim].copy(), shape)
        reference = reference.clip(0, 1)
        reference /= max(1, reference.sum()) if domain.kind in SIMPLICES else 1
        (image,) = geometry.cmaps[0].push_forward(reference[None], shape)
        return float(np.linalg.norm(np.pad(image, (0, 3 - len(image))) - target)), reference
    return np.inf, point


def _nearest_point(
    domain: Domain, point: Array, low: Array, high: Array
) -> tuple[float, list[float]]:
    """Return the distance from the mesh, and the nearest point, rounded to serve as a probe.

    `low` and `high` are the corners of a box around each cell.
    """
    geometry = domain.mesh.geometry
    bounds = np.hypot.reduce(np.maximum(0, np.maximum(low - point, point - high)), axis=1)
    best = (np.inf, [0.0] * 3, 1.0)
    for cell in np.argsort(bounds)[:MOST_CELLS_TRIED]:
        if bounds[cell] < best[0]:
            nodes = geometry.x[geometry.dofmaps[0][cell]]
            nearest = _project(domain, nodes, point)
            distance = math.dist(nearest, point)
            best = min(best, (distance, nearest.tolist(), float(np.ptp(nodes, axis=0).max())))
    distance, coordinates, size = min(domain.mesh.comm.allgather(best))
    decimals = math.ceil(-math.log10(ON * size / 2))  # rounding leaves it on the mesh
    return distance, [round(c, decimals) + 0.0 for c in coordinates[: geometry.dim]]


def _project(domain: Domain, nodes: Array, point: Array) -> Array:
    """Return the point of one cell that is nearest to the given one."""
    from scipy.optimize import LinearConstraint, minimize  # slow to import, and seldom needed

    element = domain.geometry_element
    size, centre = np.ptp(nodes, axis=0).max(), nodes.mean(axis=0)
    shape, target = (nodes - centre) / size, (point - centre) / size
    weight = 1 / max(1.0, float(np.abs(target).max()))  # keeps the slopes near 1 for a far point

    def misfit(reference: Array) -> tuple[float, Array]:
        """Return half the squared distance, up to a constant, and its gradient."""
        image, *tangents = element.tabulate(1, reference[None])[:, 0, :, 0] @ shape
        return weight * image @ (image / 2 - target), weight * np.dot(tangents, image - target)

    start = element.points.mean(axis=0)
    within = [LinearConstraint(np.ones_like(start), ub=1)] if domain.kind in SIMPLICES else []
    reference = minimize(
        misfit,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=within,
        tol=1e-15,
    ).x
    return np.asarray(element.tabulate(0, reference[None])[0, 0, :, 0] @ nodes)


def _beyond_the_box(mesh: Any, point: Array) -> bool:
    low, high = bounding_box(mesh)
    flat = mesh.topology.dim == mesh.geometry.dim
    return bool(flat and ((point < low) | (point > high)).any())
