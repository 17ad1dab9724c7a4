"""Find the cell that holds each probe. One rank owns each, so none is counted twice."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from meshes.domain import Domain, bounding_box
from meshes.reference import SIMPLICES

ON, NEAR = 1e-7, 0.02  # in cell sizes; a straight facet can cut off a point of a curved surface


class Probe(NamedTuple):
    cell: int | None  # None on the ranks that do not own it
    reference: Array


def locate_probes(
    domain: Domain, probes: Mapping[str, Sequence[float]], notices: list[str]
) -> dict[str, Probe]:
    if not probes:
        return {}
    mesh, axes = domain.mesh, domain.mesh.geometry.dim
    cells = mesh.geometry.dofmaps[0][: len(domain.serial)]
    low, high = np.full((2, len(cells), 3), [[[np.inf]], [[-np.inf]]])
    for nodes in cells.T:
        low, high = (
            np.minimum(low, mesh.geometry.x[nodes]),
            np.maximum(high, mesh.geometry.x[nodes]),
        )
    sizes = (high - low).max(axis=1, keepdims=True)
    low, high = low - sizes / 4, high + sizes / 4
    found, faults = {}, []
    for name, given in probes.items():
        point, key = np.pad(given, (0, 3 - len(given))), f"output.probes.{shorten(name)}"
        near = np.flatnonzero(((low <= point) & (point <= high)).all(axis=1))
        tries = [(*_nearest(domain, cells[cell], point), int(cell)) for cell in near]
        gap, reference, cell = min(tries, key=lambda t: t[0], default=(np.inf, point, 0))
        gap, rank = min(mesh.comm.allgather((gap, mesh.comm.rank)))
        found[name] = Probe(cell if rank == mesh.comm.rank else None, reference)
        if len(given) < axes:
            faults.append(f"{key}: the mesh is {axes}D, so a point needs {axes} coordinates.")
        elif gap > NEAR or (gap > ON and _beyond_the_box(mesh, point)):
            faults.append(f"{key}: the point {list(given)} is outside the domain.")
        elif gap > ON:
            notices.append(f"{key} lies just off the mesh, and reads the nearest surface.")
    if faults:
        raise InputError("\n".join(faults))
    return found


def _nearest(domain: Domain, nodes: Any, point: Array) -> tuple[float, Array]:
    """The distance from a cell, in cell sizes, and the reference point that comes that near."""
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


def _beyond_the_box(mesh: Any, point: Array) -> bool:
    low, high = bounding_box(mesh)
    flat = mesh.topology.dim == mesh.geometry.dim
    return bool(flat and ((point < low) | (point > high)).any())
