"""How stiff a combination is, judged from the diagonals of its matrices."""

import math

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.model.matrix import Combination
from app.model.model import Model
from app.runtime.parallel import greatest

IN_PROPORTION = 1.05  # factors that grow alike to within this are taken to grow as one


def rates(combination: Combination, derivatives: int) -> Array:
    """At each node, the operators with at least so many derivatives against those of inertia."""
    inertia, rest = np.zeros((2, len(combination[0][1].matrix.diagonal)))
    for factor, (matrix, inertial) in combination:
        if inertial:
            inertia += abs(factor) * matrix.diagonal
        elif matrix.traits.derivatives >= derivatives:
            # Gershgorin's bound: a row of differences has as much off its diagonal as on it.
            rest += abs(factor) * (2 if matrix.traits.conservative else 1) * np.abs(matrix.diagonal)
    with np.errstate(all="ignore"):
        return np.asarray(rest[rest > 0] / inertia[rest > 0])


def contrast(model: Model, kappa: float) -> float:
    """About the greatest diffusivity over the least. Where it is too small to cross a cell in the
    whole run, inertia stands in for it."""
    diffusion, others = np.zeros((2, model.size))
    factors = model.typical[0] + kappa * model.typical[1]
    for factor, (matrix, _) in zip(factors, model.operators, strict=False):
        sizes = diffusion if matrix.traits.derivatives == 2 else others
        sizes += np.abs(factor * matrix.diagonal)
    unit = np.sum([matrix.diagonal for _, matrix in model.measures.gradient], axis=0)
    on_mesh = unit > 0  # a bath is not
    unit, diffusion, others = unit[on_mesh], diffusion[on_mesh], others[on_mesh]
    with np.errstate(all="ignore"):
        inverse_of_least = greatest(model.comm, unit / (diffusion + others))
    return greatest(model.comm, diffusion / unit) * inverse_of_least


class Extremes:
    """The greatest rate of diffusion, and the greatest of its inverse.

    From step to step the rates mostly change by one common factor, which needs no pass over them.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._found = comm, (0.0, 0.0)
        self._measured: Combination = []

    def forget(self) -> None:
        self._measured = []

    def of(self, combination: Combination) -> tuple[float, float]:
        """No factor may be zero."""
        growth = self._growth(combination)
        if growth is None:
            at_nodes, growth, self._measured = rates(combination, derivatives=2), 1.0, combination
            self._found = greatest(self._comm, at_nodes), greatest(self._comm, 1 / at_nodes)
        return self._found[0] * growth, self._found[1] / growth

    def _growth(self, combination: Combination) -> float | None:
        """Of all rates since they were measured, if it is the same for all."""
        if [part for _, part in combination] != [part for _, part in self._measured]:
            return None
        inertia, diffusion = [], []
        for (factor, part), (before, _) in zip(combination, self._measured, strict=True):
            if part.inertial:
                inertia.append(abs(factor / before))
            elif part.matrix.traits.derivatives >= 2:
                diffusion.append(abs(factor / before))
        for ratios in filter(None, (inertia, diffusion)):
            if not 0 < max(ratios) <= IN_PROPORTION * min(ratios) < math.inf:
                return None
        return float(max(diffusion, default=1) / max(inertia, default=1))
