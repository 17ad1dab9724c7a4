"""A mesh with its matrices, its basis and its preconditioners. It outlives a run."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

from app import accel
from app.accel.assembly import FastAssembler
from app.accel.lattice import box_domain, numbered_by_lines
from app.accel.multigrid import cycle_for, cycle_on_a_callers_space
from app.base.errors import InputError, SolveError
from app.case.schema import DIMENSIONS, Case, Mesh
from app.fem.assembly import Assembler
from app.fem.model import Model
from app.fem.narrow import POWER_OF_RADIUS
from app.fem.unknowns import Unknowns
from app.outputs.linear import refuse_probes_on_jumps
from app.problem.checks import CHECKS
from app.problem.regions import Regions
from app.runtime.memory import refuse_if_too_large
from app.runtime.monitor import Monitor
from app.solvers.stages.trail import Trail
from app.solvers.workspace import Workspace
from meshes import layers, reference
from meshes.curvature import missed_share
from meshes.domain import Domain, MeshError
from meshes.files.blocks import AXISYMMETRIC
from meshes.ordering import Ordering, order_unknowns
from meshes.periodic import without_sides
from meshes.refine import refine
from meshes.shapes import ROUND, create_shape

type Approve = Callable[[str, int], None]
"""Learns the kind and the number of cells before they are built, and may refuse them."""


class Discretisation:
    """A discretisation checks a case against its mesh, and assembles nothing until asked.

    `unknowns` is the space that is solved in, and `nodes` that of u itself.
    """

    def __init__(
        self, case: Case, monitor: Monitor, domain: Domain | None = None, degree: int | None = None
    ) -> None:
        """A given `domain` is used as it is."""
        self.monitor, self.comm = monitor, monitor.comm
        self.domain = domain or create_domain(case.mesh, self.comm)
        self.degree, self._outline = degree or case.mesh.degree, outline(case)
        self.regions = regions = Regions(case, self.domain, CHECKS)
        self._trail = case, Trail(self.comm)
        self._accelerated = accel.is_on(self.comm)
        self.unknowns = self._unknowns(regions.cuts, len(regions.baths), case.mesh.periodic_axes)
        plain = regions.jumps == regions.cuts and not (regions.baths or case.mesh.periodic)
        self.nodes = self.unknowns if plain else self._unknowns(regions.jumps, baths=0)
        refuse_probes_on_jumps(regions, self.nodes)
        if self._accelerated:
            fast = FastAssembler(self.unknowns, case.mesh.symmetry)
            self.assembler: Assembler = fast
            self.workspace = Workspace(monitor, partial(cycle_for, fast))
        else:
            self.assembler = Assembler(self.unknowns, case.mesh.symmetry)
            self.workspace = Workspace(monitor)

    def _unknowns(
        self, cuts: frozenset[tuple[int, int]], baths: int, periodic: Sequence[int] = ()
    ) -> Unknowns:
        interfaces = self.regions.interfaces if cuts or baths else None
        renumber = numbered_by_lines if self._accelerated else None
        try:
            return Unknowns(self.domain, self.degree, interfaces, cuts, baths, renumber, periodic)
        except MeshError as error:
            raise SolveError(f"mesh.periodic: {error}") from None

    @cached_property
    def order(self) -> Ordering:
        """The unknowns are stored in this order, which is the same on any ranks."""
        return order_unknowns(self.domain, self.unknowns.space)

    def serves(self, case: Case) -> bool:
        """Return whether the case has this mesh, and the same kinds of condition in each place."""
        return outline(case) == self._outline

    def trail_of(self, case: Case) -> Trail:
        """Return the trail that all runs of this very case share, until another case comes."""
        if case is not self._trail[0]:
            self._trail = case, Trail(self.comm)
        return self._trail[1]

    def model(self, case: Case, offset: float | None = None) -> Model:
        """Assemble a case that this serves. A resumed run gives the offset that it had."""
        assert self.serves(case)
        if case is not self.regions.case:
            self.regions = Regions(case, self.domain, CHECKS, self.regions)
        return Model(self.regions, self.assembler, self.nodes, offset)


def workspace_on(space: Any, monitor: Monitor) -> Workspace:
    """Return what the solvers keep for a caller's own function space."""
    is_on = accel.is_on(monitor.comm)
    return Workspace(monitor, partial(cycle_on_a_callers_space, space) if is_on else None)


def outline(case: Case) -> Hashable:
    """Return what two cases must share, for one discretisation to serve both."""
    kinds = tuple(
        (name, part.value is None, part.bath is None, part.transfer is None)
        for name, part in case.boundary.items()
    )
    contacts = tuple((first, *neighbours) for first, neighbours in case.interface.items())
    partition = case.equation.partition
    shares = tuple(f.general for f in partition.values()) if isinstance(partition, dict) else None
    mesh = case.mesh.model_copy(update={"degree": 1})
    return repr(mesh), kinds, contacts, shares, case.equation.exact is None


def create_domain(settings: Mesh, comm: MPI.Comm, given: Domain | None = None) -> Domain:
    """Build or read the case's mesh, or take the `given` one, and refine it as the case asks."""

    def approve(kind: str, cells: int) -> None:
        dimension = len(reference.entities(kind)) - 1
        refined = cells * 2 ** (dimension * settings.refine)
        refuse_if_too_large(comm, kind, dimension, refined, settings.degree)

    if given is None and settings.file is None:
        domain = _built_in(settings, comm, approve)
        domain = _with_its_shape(domain, settings) if settings.shape in ROUND else domain
        domain = without_sides(domain, settings.periodic_axes) if settings.periodic else domain
    elif settings.periodic:
        raise InputError("mesh.periodic needs a built-in box, and not a mesh of your own.")
    else:
        domain = given or _from_file(settings, comm, approve)
        approve(domain.kind, domain.cell_count)
        domain = _with_its_shape(domain, settings)
        for _ in range(settings.refine):
            domain = refine(domain)
    try:
        return _revolved(domain, settings.symmetry) if settings.symmetry else domain
    except MeshError as error:
        raise InputError(f"mesh.symmetry: {error}") from None


def _with_its_shape(domain: Domain, settings: Mesh) -> Domain:
    missed = missed_share(domain, POWER_OF_RADIUS[settings.symmetry])
    return replace(domain, names=replace(domain.names, missed=missed))


def _revolved(section: Domain, symmetry: str) -> Domain:
    notices = tuple(notice for notice in section.names.notices if notice != AXISYMMETRIC)
    names = replace(section.names, notices=notices)
    return layers.revolved(replace(section, names=names), symmetry)


def _from_file(settings: Mesh, comm: MPI.Comm, approve: Approve) -> Domain:
    from meshes.files.load import read_mesh  # the readers are slow to import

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
    boxes = box_domain if accel.is_on(comm) and not settings.periodic else None
    domain = create_shape(comm, settings.shape, refined, size, settings.degree, boxes)
    if settings.layers:
        thicknesses = {name: settings.scale * part for name, part in settings.layers.items()}
        return layers.in_layers(domain, thicknesses, start)
    if start:
        domain.mesh.geometry.x[:, 0] += start
    return domain
