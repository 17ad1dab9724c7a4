"""The mesh that a case asks for."""

import math

from mpi4py import MPI

from app.base.errors import InputError
from app.case.schema import DIMENSIONS, Mesh
from app.runtime.memory import refuse_if_too_large
from meshes import reference
from meshes.domain import Domain, MeshError
from meshes.refine import refine
from meshes.shapes import create_shape


def create_domain(settings: Mesh, comm: MPI.Comm, given: Domain | None = None) -> Domain:
    def approve(kind: str, cells: int) -> None:
        dimension = len(reference.entities(kind)) - 1
        refined = cells * 2 ** (dimension * settings.refine)
        refuse_if_too_large(comm, kind, dimension, refined, settings.degree)

    if given is not None:
        approve(given.kind, given.cell_count)
        domain = given
    elif settings.file is not None:
        from meshes.files import read_mesh  # meshio is slow to import

        try:
            domain = read_mesh(comm, settings.file, settings.scale, approve)
        except MeshError as error:
            raise InputError(f"mesh.file: {error}") from None
    else:
        axes = DIMENSIONS[settings.shape]
        divisions = (settings.divisions * axes)[:axes]
        approve(reference.SIMPLICES[axes], math.factorial(axes) * math.prod(divisions))
        size = [settings.scale * length for length in (settings.size * axes)[:axes]]
        refined = [n * 2**settings.refine for n in divisions]
        return create_shape(comm, settings.shape, refined, size, settings.degree)
    for _ in range(settings.refine):
        domain = refine(domain)
    return domain
