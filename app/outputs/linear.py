"""The outputs that are linear in u: probes, integrals, masses and the baths' values."""

from collections.abc import Iterable, Iterator
from typing import Any

import basix.ufl
import numpy as np
from scipy import sparse

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.base.instant import START
from app.case.schema import is_random
from app.fem.assembly import Assembler
from app.fem.model import Model
from app.fem.points import basis_at
from app.fem.scaling import Scaling
from app.fem.unknowns import Unknowns
from app.formulas.bounds import can_be_bounded
from app.formulas.evaluate import at_points, number
from app.outputs.kinds import BATH, INTEGRAL, MASS, PROBE, Output
from app.problem.coefficients import Coefficient, Subdomain, key_of, mapped, normalised
from app.problem.probes import Probe
from app.problem.regions import Regions
from app.runtime.parallel import total
from app.system.matrix import Functional
from meshes.ordering import Route
from meshes.reference import Indices

ON_A_FACET = 1e-7  # a probe whose other basis functions are below this stands on the facet


def linear_outputs(regions: Regions) -> list[Output]:
    """Return the case's linear outputs, in the order of their columns."""
    groups = [group.name for group in regions.domain.names.regions]
    return [
        *(Output(PROBE, name) for name in regions.probes),
        *(Output(INTEGRAL, name) for name in groups),
        *(Output(MASS, name) for name in (None, *groups)),
        *(Output(BATH, bath.name) for bath in regions.baths),
    ]


class LinearOutputs:
    """Each linear output is  row · unknown + offset.

    `at_start` has those that the initial data give better than their projection does.
    """

    def __init__(self, model: Model) -> None:
        regions, assembler, scaling = model.regions, model.assembler, model.scaling
        unknowns, capacity = assembler.unknowns, model.start.capacity
        baths = (
            scaling.k(regions.wet_region(bath.marks)) * unknowns.of_bath(place)
            for place, bath in enumerate(regions.baths)
        )
        parts = [
            _probes(regions, unknowns, scaling),
            _by_region(assembler, model.volume),
            _masses(assembler, capacity),
            stacked(baths, unknowns.size),
        ]
        self.outputs = linear_outputs(regions)
        self.rows = Functional(assembler.comm, sparse.vstack(parts, "csr"))
        self.offsets = scaling.offset * self.rows(np.ones(unknowns.size))
        self.at_start = _initial_masses(model) | dict(_initial_probes(model))
        self._first_mass = self.outputs.index(Output(MASS))
        stored = (part for storage in model.operators.storages for part in storage.parts)
        self._stored = {p: Functional(assembler.comm, _masses(assembler, p.shape)) for p in stored}

    def add_storage(self, values: Array, u: Array) -> None:
        """Add to the masses what a storage holds beyond its usual slope, for u on the mesh."""
        for part, rows in self._stored.items():
            stored = np.array(list(map(rows, part.values(u))))
            values[:, self._first_mass : self._first_mass + stored.shape[1]] += stored

    def row(self, output: Output) -> Array:
        """Return this rank's part of an output's row."""
        return self.rows.row(self.outputs.index(output))


def stacked(rows: Iterable[Array], size: int) -> Any:
    """Return a sparse array of these dense rows, of which only one is held at a time."""
    each = (sparse.csr_array(row[None]) for row in rows)
    return sparse.vstack([sparse.csr_array((0, size)), *each], "csr")


def _masses(assembler: Assembler, capacity: Coefficient) -> Any:
    """Return a row for the whole body, and one for each region."""
    whole = stacked([assembler.column_sums(capacity)], assembler.unknowns.size)
    return sparse.vstack([whole, _by_region(assembler, capacity)], "csr")


def _initial_masses(model: Model) -> dict[Output, float]:
    """Return the regions' masses at t = 0, where projecting a jump would spill them across."""
    initial, offset = model.start.values, number(model.scaling.offset)
    is_plain = len(set(initial.values())) == 1 and not model.start.masses
    if is_plain or model.content or is_random(model.regions.case):
        return {}
    content = mapped(model.start.capacity, lambda place, rho: rho * (initial[place][0] + offset))
    groups = model.regions.domain.names.regions
    masses = np.zeros(len(groups))
    if content:
        masses += total(model.system.comm, _by_region(model.assembler, content).sum(axis=1))
    for place, (mass,) in model.start.masses.items():
        masses += [float(mass) * (place.region in group.marks) for group in groups]
    return {Output(MASS, group.name): mass for group, mass in zip(groups, masses, strict=True)}


def _initial_probes(model: Model) -> Iterator[tuple[Output, float]]:
    """Yield u₀ at the probes, if it is so narrow that its projection swings widely."""
    regions, start, scaling = model.regions, model.start, model.scaling
    if not (regions.probes and (start.masses or model.starts_narrow)):
        return
    for name, probe in regions.probes.items():
        at, (u,) = regions.case.output.probes[name], start.values[Subdomain(probe.region)]
        if can_be_bounded(u) and not any(place.point == at for place in start.masses):
            (value,) = at_points(u, np.pad(at, (0, 3 - len(at)))[:, None], START)
            if np.isfinite(value):
                yield Output(PROBE, name), scaling.k(probe.region) * value + scaling.offset


def _probes(regions: Regions, unknowns: Unknowns, scaling: Scaling) -> Any:
    probes = list(regions.probes.values())
    own = [row for row, probe in enumerate(probes) if probe.cell is not None]
    cells = np.array([probes[row].cell for row in own], dtype=int)
    values = [
        scaling.k(regions.domain.region_marks[cell]) * basis_at(unknowns, probes[row])
        for row, cell in zip(own, cells, strict=True)
    ]
    nodes = unknowns.of_cells[cells]
    entries = _entries(unknowns, np.array(own, dtype=int), nodes, np.reshape(values, nodes.shape))
    return sparse.csr_array(entries, (len(probes), unknowns.size))


def _by_region(assembler: Assembler, weight: Coefficient) -> Any:
    """Return a row ∫ weight · v for each region, from one pass over the cells."""
    unknowns, (factor, shape) = assembler.unknowns, normalised(weight)
    domain, groups = unknowns.domain, unknowns.domain.names.regions
    if not groups:
        return stacked([], unknowns.size)

    def make() -> Any:
        marks, count = domain.region_marks, domain.present_regions[-1] + 1
        element = unknowns.space.ufl_element()
        broken = basix.ufl.element(
            "DG", element.cell_type, element.degree, element.lagrange_variant
        )
        (loads,) = assembler.by_cell(shape, broken, assembler.rule, [START])
        entries = _entries(unknowns, marks, unknowns.of_cells, loads)
        by_mark = sparse.csc_array(entries, (count, unknowns.size))  # long rows are slow to sort
        members = [(row, m) for row, group in enumerate(groups) for m in group.marks if m < count]
        membership = sparse.csr_array(
            (np.ones(len(members)), tuple(np.array(members).T)), (len(groups), count)
        )
        return membership @ by_mark

    return factor * assembler.once(("by region", key_of(shape)), make)


def _entries(
    unknowns: Unknowns, rows: Indices, nodes: Indices, values: Array
) -> tuple[Array, tuple[Indices, Indices]]:
    """Return sparse entries from a row number and values for each cell, on their columns' ranks."""
    numbering, own = unknowns.space.dofmap.index_map, nodes < unknowns.size
    rows = np.broadcast_to(rows.astype(np.int32)[:, None], nodes.shape)
    ghosts = nodes[~own] - unknowns.size
    route = Route(unknowns.comm, numbering.owners[ghosts])
    arrived = route.send(numbering.ghosts[ghosts]) - numbering.local_range[0]
    values, rows = (np.append(each[own], route.send(each[~own])) for each in (values, rows))
    return values, (rows, np.append(nodes[own], arrived.astype(nodes.dtype)))


def refuse_probes_on_jumps(regions: Regions, field: Unknowns) -> None:
    """Refuse probes and points where u has two values. `field` is the space of u, with both."""
    probes = {f"output.probes.{shorten(name)}": probe for name, probe in regions.probes.items()}
    probes |= {f"point.{shorten(name)}.at": point.located for name, point in regions.points.items()}
    if not (probes and field.cut):
        return
    facing = np.concatenate([field.cut.across(pair).ravel() for pair in regions.jumps])
    doubled = field.function(np.isin(np.arange(field.size), facing).astype(float)).x.array
    own = set(_standing_on(probes, field, doubled))
    if on_jumps := sorted(set().union(*field.comm.allgather(own))):
        why = "it lies on an interface, where u jumps. Move it a little to the side that you mean."
        raise InputError("\n".join(f"{key}: {why}" for key in on_jumps))


def _standing_on(probes: dict[str, Probe], field: Unknowns, flagged: Array) -> Iterator[str]:
    assert field.interfaces
    closures = field.space.element.basix_element.entity_closure_dofs
    for name, probe in probes.items():
        if probe.cell is not None:
            (used,) = np.nonzero(np.abs(basis_at(field, probe)) > ON_A_FACET)
            on_a_facet = any(set(used) <= set(closure) for closure in closures[-2])
            if on_a_facet and flagged[field.of_cells[probe.cell, used]].all():
                yield name
