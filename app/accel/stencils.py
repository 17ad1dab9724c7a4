"""Matrices of constant coefficients on an evenly divided box, whose rows repeat a few stencils."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from app.accel.box_integrals import tests_of
from app.accel.lattice import Boxes
from app.base.arrays import Array
from app.fem.unknowns import Unknowns
from forms.operators import Form
from meshes.partition import strides_of
from meshes.reference import Indices

ENTRIES_AT_ONCE = 100_000  # bounds the memory


class Stencil(NamedTuple):
    """The rows of nodes that lie alike among the boxes. Places are on the flattened lattice."""

    places: Indices
    offsets: Indices  # of the columns' places from the row's
    values: Array


def of_form(boxes: Boxes, form: Form, coefficient: list[float]) -> list[Stencil]:
    """Of the sum over this rank's boxes. Two nodes of a simplex have an entry, even if it is 0."""
    rule = boxes.rule(2 * boxes.degree)
    against = form.on_values(coefficient, rule.values, rule.slopes)
    tests = tests_of(form, rule)
    box = sum((test.T * rule.weights) @ part for test, part in zip(tests, against, strict=True))
    linked = np.zeros(box.shape, dtype=bool)
    linked[boxes.of_simplices[:, :, None], boxes.of_simplices[:, None]] = True
    shape, p = boxes.numbers.shape, boxes.degree
    shifts, found = boxes.places @ strides_of(np.array(shape)), []
    for kinds in product(*(_kinds_of_node(length, p) for length in shape)):
        along, within = zip(*kinds, strict=True)
        nodes = np.ravel_multi_index(np.ix_(*within), (p + 1,) * len(shape)).ravel()
        rows, columns = np.nonzero(linked[nodes])
        offsets, which = np.unique(shifts[columns] - shifts[nodes[rows]], return_inverse=True)
        places = np.ravel_multi_index(np.ix_(*along), shape).ravel()
        found.append(Stencil(places, offsets, np.bincount(which, box[nodes[rows], columns])))
    return found


def _kinds_of_node(length: int, degree: int) -> Iterator[tuple[Indices, list[int]]]:
    """Along one axis: some nodes, and the places that each has in the boxes that hold it."""
    yield np.array([0]), [0]
    yield np.array([length - 1]), [degree]
    yield np.arange(degree, length - 1, degree), [0, degree]
    for place in range(1, degree):
        yield np.arange(place, length, degree), [place]


def add_to(mat: Any, boxes: Boxes, given: list[Stencil]) -> None:
    numbers = boxes.numbers.ravel().astype(PETSc.IntType, copy=False)
    for places, offsets, values in given:
        step = max(1, ENTRIES_AT_ONCE // len(offsets))
        repeated = np.tile(values, (min(step, len(places)), 1))
        for start in range(0, len(places), step):
            some = places[start : start + step, None]
            mat.setValuesLocalRCV(
                numbers[some], numbers[some + offsets], repeated[: len(some)], True
            )


def room(unknowns: Unknowns, boxes: Boxes, given: list[Stencil]) -> Any:
    """An empty matrix as DOLFINx would make it. Rows near another rank have some room to spare."""
    numbering, size = unknowns.space.dofmap.index_map, unknowns.size
    numbers = boxes.numbers.ravel()
    is_foreign = numbers >= size
    lengths, foreign = np.zeros((2, len(numbers)))  # of this rank's part of each row
    for places, offsets, _ in given:
        lengths[numbers[places]] = len(offsets)
        if numbering.num_ghosts:
            foreign[numbers[places]] = sum(is_foreign[places + offset] for offset in offsets)
    arriving = unknowns.summed(np.arange(size, len(numbers)), lengths[size:])
    in_own_columns = np.minimum(lengths[:size] - foreign[:size] + arriving, size)
    in_others = np.minimum(foreign[:size] + arriving, unknowns.count - size)
    entries = in_own_columns.astype(PETSc.IntType), in_others.astype(PETSc.IntType)
    mat = PETSc.Mat().createAIJ(((size, unknowns.count),) * 2, 1, entries, comm=unknowns.comm)
    indices = np.append(np.arange(*numbering.local_range), numbering.ghosts).astype(PETSc.IntType)
    to_global = PETSc.LGMap().create(indices, comm=unknowns.comm)
    mat.setLGMap(to_global, to_global)
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    return mat
