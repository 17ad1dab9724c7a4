"""The columns that are linear in u: probes, integrals, masses and the baths' values."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.formulas.evaluate import number
from app.model.assembly import Assembler
from app.model.coefficients import Coefficient, key_of, mapped, normalised
from app.model.functional import Functional
from app.model.probes import Probe
from app.model.regions import Regions
from app.model.scaling import Scaling
from app.model.sparse_rows import Row, SparseRows
from app.model.unknowns import Unknowns
from app.runtime.parallel import total
from meshes.ordering import Route
from meshes.reference import Indices

ON_A_FACET = 1e-7  # a probe whose other basis functions are below this stands on the facet


class Readings(NamedTuple):
    """Each is rows · unknown + offset."""

    names: list[str]
    rows: Functional
    offsets: Array
    at_start: dict[str, float]  # those that the data give better than their projection does


def readings(
    regions: Regions,
    assembler: Assembler,
    scaling: Scaling,
    volume: Coefficient,
    mass: Coefficient,
    initial: Coefficient,
) -> Readings:
    """`volume` and `mass` are the unknown's weights in ∫u and in ∫ρu. `initial` is its start."""
    unknowns = assembler.unknowns
    baths = [
        scaling.k(regions.wet_region(bath.marks)) * unknowns.of_bath(place)
        for place, bath in enumerate(regions.baths)
    ]
    parts = [
        *_probes(regions, unknowns, scaling),
        *_by_region(assembler, volume),
        Row.of(assembler.column_sums(mass)),
        *_by_region(assembler, mass),
        *map(Row.of, baths),
    ]
    rows = Functional(assembler.comm, SparseRows(parts, unknowns.size))
    offsets = scaling.level * rows(np.ones(unknowns.size))
    at_start = _initial_masses(assembler, mass, initial, scaling.level)
    return Readings(reading_names(regions), rows, offsets, at_start)


def _initial_masses(
    assembler: Assembler, mass: Coefficient, initial: Coefficient, level: float
) -> dict[str, float]:
    """Where u starts with a jump between regions, its projection spills across by half a cell."""
    if len(set(initial.values())) == 1:
        return {}
    content = mapped(mass, lambda place, rho: rho * (initial[place][0] + number(level)))
    masses = total(
        assembler.comm, np.array([row.values.sum() for row in _by_region(assembler, content)])
    )
    groups = assembler.unknowns.domain.names.regions
    return {f"mass_{group.name}": float(each) for group, each in zip(groups, masses, strict=True)}


def reading_names(regions: Regions) -> list[str]:
    groups = [group.name for group in regions.domain.names.regions]
    return [
        *(f"probe_{name}" for name in regions.probes),
        *(f"integral_{name}" for name in groups),
        "mass",
        *(f"mass_{name}" for name in groups),
        *(f"bath_{bath.name}" for bath in regions.baths),
    ]


def _basis_at(unknowns: Unknowns, probe: Probe) -> Array:
    element = unknowns.space.element.basix_element
    return np.asarray(element.tabulate(0, probe.reference[None]).ravel())


def _probes(regions: Regions, unknowns: Unknowns, scaling: Scaling) -> list[Row]:
    probes = list(regions.probes.values())
    own = [row for row, probe in enumerate(probes) if probe.cell is not None]
    cells = np.array([probes[row].cell for row in own], dtype=int)
    values = [
        scaling.k(regions.domain.region_marks[cell]) * _basis_at(unknowns, probes[row])
        for row, cell in zip(own, cells, strict=True)
    ]
    nodes = unknowns.of_cells[cells]
    entries, (rows, columns) = _entries(
        unknowns, np.array(own, dtype=int), nodes, np.reshape(values, nodes.shape)
    )
    return [Row(columns[rows == row], entries[rows == row]) for row in range(len(probes))]


def _by_region(assembler: Assembler, weight: Coefficient) -> list[Row]:
    """∫ weight · v over each region, from one pass over the cells."""
    unknowns, (factor, shape) = assembler.unknowns, normalised(weight)
    domain, groups = unknowns.domain, unknowns.domain.names.regions
    if not groups:
        return []

    def make() -> Any:
        from scipy import sparse  # slow to import

        marks, count = domain.region_marks, domain.present_regions[-1] + 1
        entries = _entries(unknowns, marks, unknowns.of_cells, _by_cell(assembler, shape))
        by_mark = sparse.csr_array(entries, (count, unknowns.size))
        members = [(row, m) for row, group in enumerate(groups) for m in group.marks if m < count]
        membership = sparse.csr_array(
            (np.ones(len(members)), tuple(np.array(members).T)), (len(groups), count)
        )
        return membership @ by_mark

    rows = assembler.once(("by region", key_of(shape)), make)
    return [Row(rows.indices[a:b], factor * rows.data[a:b]) for a, b in pairwise(rows.indptr)]


def _by_cell(assembler: Assembler, weight: Coefficient) -> Array:
    """Each cell's own load vector."""
    unknowns = assembler.unknowns
    element = unknowns.space.ufl_element()
    broken = basix.ufl.element(
        "DG", element.cell_type, element.degree, lagrange_variant=element.lagrange_variant
    )
    space = fem.functionspace(assembler.mesh, broken)
    test, load = ufl.TestFunction(space), fem.Function(space).x.array
    for form in assembler.integral(lambda c: c[0] * test, weight, rule=assembler.rule).forms():
        fem.assemble_vector(load, form)
    return np.asarray(load[space.dofmap.list[: len(unknowns.of_cells)]])


def _entries(
    unknowns: Unknowns, rows: Indices, nodes: Indices, values: Array
) -> tuple[Array, tuple[Indices, Indices]]:
    """Values, with their rows and columns, from a row number and some values for each cell. Each
    goes to the rank that owns its column."""
    numbering, own = unknowns.space.dofmap.index_map, nodes < unknowns.size
    rows = np.broadcast_to(rows.astype(np.int32)[:, None], nodes.shape)
    ghosts = nodes[~own] - unknowns.size
    route = Route(unknowns.comm, numbering.owners[ghosts])
    arrived = route.send(numbering.ghosts[ghosts]) - numbering.local_range[0]
    values, rows = (np.append(each[own], route.send(each[~own])) for each in (values, rows))
    return values, (rows, np.append(nodes[own], arrived.astype(nodes.dtype)))


def refuse_probes_on_jumps(regions: Regions, field: Unknowns) -> None:
    """`field` is the space of u, which has a node for each side where u jumps."""
    if not (regions.probes and field.cut):
        return
    facing = np.concatenate([field.cut.across(pair).ravel() for pair in regions.jumps])
    doubled = field.function(np.isin(np.arange(field.size), facing).astype(float)).x.array
    on_jumps = sorted(
        set().union(*field.comm.allgather(set(_standing_on(regions, field, doubled))))
    )
    if on_jumps:
        raise InputError(
            "\n".join(
                f"output.probes.{shorten(name)}: it lies on an interface, where u jumps. Move it a "
                "little to the side that you mean."
                for name in on_jumps
            )
        )


def _standing_on(regions: Regions, field: Unknowns, flagged: Array) -> Iterator[str]:
    assert field.interfaces
    closures = field.space.element.basix_element.entity_closure_dofs
    for name, probe in regions.probes.items():
        if probe.cell is not None:
            (used,) = np.nonzero(np.abs(_basis_at(field, probe)) > ON_A_FACET)
            on_a_facet = any(set(used) <= set(closure) for closure in closures[-2])
            if on_a_facet and flagged[field.of_cells[probe.cell, used]].all():
                yield name
