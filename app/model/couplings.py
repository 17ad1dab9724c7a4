"""Operators that link a facet to what lies beyond it: another region, or a bath."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.base.arrays import Array
from app.model.assembly import Assembler
from app.model.coefficients import Coefficient
from app.model.matrix import Border, Matrix, Traits
from forms.weak import MASS
from meshes.reference import Indices


class Coupling(ABC):
    @abstractmethod
    def matrix(self, assembler: Assembler, coefficient: Coefficient) -> Matrix: ...

    def leaving(self, assembler: Assembler, coefficient: Coefficient) -> Array:
        """The row that gives what this term takes out of the body, through these outer facets."""
        return np.zeros(assembler.unknowns.size)


@dataclass(frozen=True)
class Jump(Coupling):
    """∫ h [u] [v] on interfaces."""

    def matrix(self, assembler: Assembler, coefficient: Coefficient) -> Matrix:
        assert assembler.unknowns.cut
        mat = assembler.zero_matrix()
        for place, h in coefficient.items():
            assert place.neighbour is not None
            jump = _jump(assembler, assembler.unknowns.cut.across((place.region, place.neighbour)))
            one_side = assembler.assembled(MASS, {place: h})
            mat.axpy(1.0, one_side.ptap(jump), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return Matrix(mat, Traits(symmetric=True, conservative=True, wide=True))


def _jump(assembler: Assembler, facing: Indices) -> Any:
    """The matrix that puts [u] at the near side's unknowns."""
    unknowns = assembler.unknowns
    mat = PETSc.Mat().createAIJ(((unknowns.size, unknowns.count),) * 2, nnz=2, comm=unknowns.comm)
    for near, far in (facing + unknowns.space.dofmap.index_map.local_range[0]).T.tolist():
        mat.setValues([near], [near, far], [1.0, -1.0])
    mat.assemble()
    return mat


JUMP = Jump()


@dataclass(frozen=True)
class BathVolume(Coupling):
    """V c, in the equation of the bath's own unknown."""

    bath: int

    def matrix(self, assembler: Assembler, coefficient: Coefficient) -> Matrix:
        ((volume,),) = coefficient.values()
        border = Border(assembler.unknowns.of_bath(self.bath)[None], np.array([[float(volume)]]))
        return Matrix(assembler.zero_matrix(), Traits(symmetric=True), border)


@dataclass(frozen=True)
class BathTransfer(Coupling):
    """∫ h (u − c) (v − d) on the wet facets, where c and d are the bath's unknown and its test."""

    bath: int

    def matrix(self, assembler: Assembler, coefficient: Coefficient) -> Matrix:
        wet = assembler.load(coefficient)
        vectors = np.array([wet, assembler.unknowns.of_bath(self.bath)])
        core = np.array([[0, -1], [-1, assembler.comm.allreduce(wet.sum())]])
        traits = Traits(symmetric=True, conservative=True)
        return Matrix(assembler.assembled(MASS, coefficient), traits, Border(vectors, core))

    def leaving(self, assembler: Assembler, coefficient: Coefficient) -> Array:
        wet = assembler.load(coefficient)
        area: float = assembler.comm.allreduce(wet.sum())
        return wet - area * assembler.unknowns.of_bath(self.bath)
