"""The linear quantities of a run: integrals, probes, and inflows taken from the residual."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from app.base.arrays import Array
from app.model.assembly import Assembler
from app.model.dirichlet import Dirichlet
from app.model.matrix import Matrix
from app.model.probes import Probe
from app.model.regions import Layout, Patch


def stack(rows: Iterable[Array], size: int) -> Any:
    """Sparse rows from dense ones, of which only one is held at a time."""
    return sparse.vstack(
        [sparse.csr_array((0, size)), *(sparse.csr_array(r[None]) for r in rows)], "csr"
    )


def readings(layout: Layout, assembler: Assembler) -> tuple[list[str], Any]:
    """The names and rows of the probes, and of the integrals over regions."""
    regions = layout.domain.names.regions

    def rows() -> Iterable[Array]:
        yield from (_evaluation(assembler, probe) for probe in layout.probes.values())
        for region in regions:
            yield assembler.load([(Patch(layout.domain.cells(region.marks)), sympy.S.One)])

    names = [f"probe_{name}" for name in layout.probes] + [f"integral_{r.name}" for r in regions]
    return names, stack(rows(), assembler.size)


def _evaluation(assembler: Assembler, probe: Probe) -> Array:
    if probe.cell is None:
        return assembler.summed(np.zeros(0, dtype=int), 0.0)
    values = assembler.space.element.basix_element.tabulate(0, probe.reference[None]).ravel()
    return assembler.summed(assembler.space.dofmap.list[probe.cell], values)


def inflow_rows(
    layout: Layout, assembler: Assembler, dirichlet: Dirichlet, operators: list[Matrix]
) -> list[Any]:
    """For Mass, Stiffness and Fixed, the rows that give their part in each boundary's inflow.

    Where values are given, the inflow is what the equation lacks at those nodes. Where there is a
    transfer h, it is the load's ∫ h·ambient less ∫ h u.
    """

    def row(matrix: Matrix, marks: frozenset[int], robin: bool) -> Array:
        given = matrix @ dirichlet.spread(dirichlet.shares(marks))
        parts = [(mark, layout.conditions[mark].transfer) for mark in sorted(marks) if robin]
        return given - assembler.load((Patch(layout.facets[m]), h.expr) for m, h in parts if h)

    return [
        stack((row(matrix, group.marks, i == 2) for group in layout.boundaries), assembler.size)
        for i, matrix in enumerate(operators)
    ]
