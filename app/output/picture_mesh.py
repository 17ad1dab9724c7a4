"""The mesh as viewers want it: linear cells whose corners are the unknowns."""

from typing import NamedTuple

import numpy as np

from app.model.unknowns import Unknowns
from meshes import reference
from meshes.domain import Domain
from meshes.ordering import Ordering
from meshes.reference import Indices

_VTK_ORDER = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


class Share(NamedTuple):
    """This rank's rows of an array, where they start, and how many all ranks have."""

    rows: Indices
    start: int
    total: int


def picture_mesh(nodes: Unknowns, unknowns: Ordering) -> dict[str, Share]:
    """Cells of degree p are cut into p^d linear ones, so the values are right at every node."""
    domain, degree = nodes.domain, nodes.degree
    pattern = reference.node_numbers(reference.children(domain.kind, degree), domain.kind, degree)
    dofs = nodes.space.dofmap.list[: len(domain.serial)][:, pattern]
    own = unknowns.from_file(np.arange(unknowns.block.start, unknowns.block.stop))
    numbers = nodes.function(own).x.array.astype("<i4" if unknowns.total < 2**31 else "<i8")
    _orient(dofs, nodes.space.tabulate_dof_coordinates(), domain)
    cells = Ordering(nodes.comm, domain.serial)
    corners = cells.to_file(numbers[dofs[..., _VTK_ORDER.get(domain.kind, slice(None))]])
    place = len(pattern) * cells.block.start, len(pattern) * cells.total
    points = unknowns.to_file(nodes.points.T)
    blocks = {
        "points": Share(points, unknowns.block.start, unknowns.total),
        "cells": Share(corners.reshape(-1, pattern.shape[1]), *place),
    }
    if domain.names.regions:
        regions = cells.to_file(_region_numbers(domain))
        blocks["regions"] = Share(np.repeat(regions, len(pattern)), *place)
    return blocks


def _orient(dofs: Indices, x: reference.Points, domain: Domain) -> None:
    """VTK's volumes have a sign, so mirror the cells that are left-handed."""
    dimension, simplex = domain.mesh.topology.dim, domain.kind in reference.SIMPLICES
    if dimension == 1 or dimension < domain.mesh.geometry.dim:
        return
    count = dofs.shape[-1]
    mirror = [1, 0, *range(2, count)] if simplex else np.arange(count) ^ 1
    for start in range(0, len(dofs), 20_000):
        part = dofs[start : start + 20_000]
        a, b, c = (x[part[..., i % count]] - x[part[..., 0]] for i in (1, 2, 3 if simplex else 4))
        normal = np.cross(a, b)
        left = (normal[..., 2] if dimension == 2 else (normal * c).sum(axis=-1)) < 0
        part[left] = part[left][:, mirror]


def region_codes(domain: Domain) -> dict[str, int]:
    """The number that stands for each region: its own, or else its place in the list."""
    regions = domain.names.regions
    own = all(region.number is not None for region in regions)
    return {r.name: (r.number or 0) if own else place for place, r in enumerate(regions, 1)}


def _region_numbers(domain: Domain) -> Indices:
    """Where regions overlap, the one with the fewest parts shows."""
    codes, numbers = region_codes(domain), np.zeros(len(domain.serial), dtype="<i4")
    for region in sorted(domain.names.regions, key=lambda region: -len(region.marks)):
        numbers[domain.cells(region.marks)] = codes[region.name]
    return numbers
