"""The mesh that a case asks for."""

import math
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

from app.base.errors import InputError
from app.case.schema import DIMENSIONS, Mesh
from app.runtime.memory import refuse_if_too_large
from meshes import layers, reference
from meshes.blocks import AXISYMMETRIC
from meshes.domain import Domain, MeshError
from meshes.refine import refine
from meshes.shapes import create_shape

type Approve = Callable[[str, int], None]
"""Learns the kind and the number of cells before they are built, and may refuse them."""


def create_domain(settings: Mesh, comm: MPI.Comm, given: Domain | None = None) -> Domain:
    def approve(kind: str, cells: int) -> None:
        dimension = len(reference.entities(kind)) - 1
        refined = cells * 2 ** (dimension * settings.refine)
        refuse_if_too_large(comm, kind, dimension, refined, settings.degree)

    if given is None and settings.file is None:
        domain = _built_in(settings, comm, approve)
    else:
        domain = given or _from_file(settings, comm, approve)
        approve(domain.kind, domain.cell_count)
        for _ in range(settings.refine):
            domain = refine(domain)
    try:
        return _revolved(domain, settings.symmetry) if settings.symmetry else domain
    except MeshError as error:
        raise InputError(f"mesh.symmetry: {error}") from None


def _revolved(section: Domain, symmetry: str) -> Domain:
    notices = tuple(notice for notice in section.names.notices if notice != AXISYMMETRIC)
    names = replace(section.names, notices=notices)
    return layers.revolved(replace(section, names=names), symmetry)


def _from_file(settings: Mesh, comm: MPI.Comm, approve: Approve) -> Domain:
    from meshes.files import read_mesh  # the readers are slow to import

    assert settings.file
    try:
        return read_mesh(
            comm,
            settings.file,
            settings.scale,
            approve,
            facets=settings.facets,
            regions=settings.regions,
        )
    except MeshError as error:
        raise InputError(f"mesh.file: {error}") from None


def _built_in(settings: Mesh, comm: MPI.Comm, approve: Approve) -> Domain:
    axes, start = DIMENSIONS[settings.shape], settings.scale * (settings.inner_radius or 0)
    divisions = list(settings.divisions * axes)[:axes]
    size = [settings.scale * length for length in (settings.size * axes)[:axes]]
    if settings.layers:
        size[0] = len(settings.layers)
        divisions[0] = layers.divisions_across(len(settings.layers), divisions[0])
    approve(reference.SIMPLICES[axes], math.factorial(axes) * math.prod(divisions))
    refined = [n * 2**settings.refine for n in divisions]
    domain = create_shape(comm, settings.shape, refined, size, settings.degree)
    if settings.layers:
        thicknesses = {name: settings.scale * part for name, part in settings.layers.items()}
        return layers.in_layers(domain, thicknesses, start)
    if start:
        domain.mesh.geometry.x[:, 0] += start
    return domain
