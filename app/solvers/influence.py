"""A column's influence function: how much a unit load at each point adds to it."""

from typing import Any

import numpy as np

from app.base.arrays import Array
from app.base.errors import SolveError
from app.model.matrix import Combination, Matrix, Operator
from app.solvers.space import FiniteElementSpace

REDUCTION = 1e-8  # its tails count too, since u's error may be large where they are


def influence(space: FiniteElementSpace, row: Array, on_boundary: Array, time: float) -> Any:
    """For row · u after one implicit step of this length, or None if that cannot be solved."""
    adjoint = [(factor, _transposed(part)) for factor, part in one_step(space, time)]
    try:
        inside = space.krylov.solve(adjoint, row, REDUCTION)
    except SolveError:
        return None
    return space.model.assembler.unknowns.function(inside - on_boundary)


def of_reading(space: FiniteElementSpace, name: str, time: float) -> Any:
    readings = space.model.readings
    row = readings.rows.rows[[readings.names.index(name)]].toarray()[0]
    return influence(space, row, np.zeros_like(row), time)


def of_inflow(space: FiniteElementSpace, name: str, marks: frozenset[int], time: float) -> Any:
    model, place = space.model, space.model.boundaries.index(name)
    parts = zip(one_step(space, time), model.inflows.rows, strict=False)
    row = sum(factor * rows.rows[[place]].toarray()[0] for (factor, _), rows in parts)
    return influence(space, np.asarray(row), model.constraints.shares(marks), time)


def one_step(space: FiniteElementSpace, time: float) -> Combination:
    """The linear operators at their usual size, and then the Jacobians of diffusion and flow."""
    model = space.model
    factors = model.typical[0] + space.kappa * model.typical[1]
    factors[: model.inertial] *= (model.end / time) ** model.leading_order
    return [
        (factor, part)
        for factor, part in zip(factors, model.all_operators, strict=True)
        if part in model.operators or part.matrix.traits.derivatives
    ]


def _transposed(part: Operator) -> Operator:
    matrix = part.matrix
    if matrix.traits.symmetric:
        return part
    return part._replace(matrix=Matrix(matrix.mat.copy().transpose(), matrix.traits))
