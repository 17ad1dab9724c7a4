"""Boxes made of layers along x, and bodies of revolution."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from meshes import reference
from meshes.domain import INSIDE, Domain, Group, MeshError, bounding_box

FEWEST_CELLS = 8  # across a layer, however many layers share the divisions
ON_THE_AXIS = 1e-12  # of the body's radius


def divisions_across(layers: int, divisions: int) -> int:
    """Give every layer as many divisions, so that results vary smoothly with a thickness."""
    return layers * max(-(-divisions // layers), FEWEST_CELLS) if layers > 1 else divisions


def in_layers(box: Domain, thicknesses: Mapping[str, float], start: float) -> Domain:
    """Stretch the box, in which layer k lies on k < x < k + 1, and make each layer a region."""
    geometry = box.mesh.geometry
    centres = geometry.x[geometry.dofmaps[0][: len(box.serial)], 0].mean(axis=1)
    interfaces = start + np.cumsum([0, *thicknesses.values()])
    geometry.x[:, 0] = np.interp(geometry.x[:, 0], np.arange(len(interfaces)), interfaces)
    regions = tuple(Group(name, None, frozenset({k})) for k, name in enumerate(thicknesses))
    marks = centres.astype(np.int32)
    return replace(box, region_marks=marks, lattice=None, names=replace(box.names, regions=regions))


def revolved(section: Domain, symmetry: str) -> Domain:
    """Check the section of a body whose radius is x. The axis, inside it, is made no boundary."""
    mesh, (low, high) = section.mesh, bounding_box(section.mesh)
    if mesh.geometry.dim > (1 if symmetry == "spherical" else 2):
        allowed = "1D" if symmetry == "spherical" else "1D or 2D"
        raise MeshError(f"a {symmetry} body needs a {allowed} mesh, not {mesh.geometry.dim}D.")
    slack = ON_THE_AXIS * abs(high[0])
    if low[0] < -slack:
        raise MeshError(f"x is the radius, and it is negative: the mesh reaches x = {low[0]:g}.")
    facets = reference.facets(section.kind)
    corners = mesh.geometry.dofmaps[0][: len(section.serial), facets]
    on_axis = (mesh.geometry.x[corners, 0] <= slack).all(axis=-1)
    return replace(section, facet_marks=np.where(on_axis, INSIDE, section.facet_marks))
