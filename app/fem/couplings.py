"""The matrices that link a facet to what lies beyond it: another region, or a bath."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from app.fem.assembly import Assembler
from app.problem.coefficients import Coefficient
from app.problem.terms import BathTransfer, BathVolume, Coupling, Jump
from app.system.matrix import Border, Matrix, Traits
from forms.operators import MASS
from meshes.reference import Indices

DIFFERENT_PATTERN = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN


def coupling_matrix(assembler: Assembler, coupling: Coupling, coefficient: Coefficient) -> Matrix:
    """Assemble a coupling. A bath's row and column are a border."""
    match coupling:
        case Jump():
            return _contact(assembler, coefficient)
        case BathVolume(bath):
            ((volume,),) = coefficient.values()
            border = Border(assembler.unknowns.of_bath(bath)[None], np.array([[float(volume)]]))
            return Matrix(assembler.zero_matrix(), Traits(symmetric=True), border)
        case BathTransfer(bath):
            wet = assembler.sums_by_rule(coefficient)
            vectors = np.array([wet, assembler.unknowns.of_bath(bath)])
            core = np.array([[0, -1], [-1, assembler.comm.allreduce(wet.sum())]])
            traits = Traits(symmetric=True, conservative=True)
            return Matrix(assembler.assembled(MASS, coefficient), traits, Border(vectors, core))


def _contact(assembler: Assembler, coefficient: Coefficient) -> Matrix:
    assert assembler.unknowns.cut
    mat = assembler.zero_matrix()
    for place, h in coefficient.items():
        assert place.neighbour is not None
        jump = _jump(assembler, assembler.unknowns.cut.across((place.region, place.neighbour)))
        mat.axpy(1.0, assembler.assembled(MASS, {place: h}).ptap(jump), DIFFERENT_PATTERN)
    return Matrix(mat, Traits(symmetric=True, conservative=True, wide=True))


def _jump(assembler: Assembler, facing: Indices) -> Any:
    """Return the matrix that puts [u] at the near side's unknowns."""
    unknowns = assembler.unknowns
    mat = PETSc.Mat().createAIJ(((unknowns.size, unknowns.count),) * 2, nnz=2, comm=unknowns.comm)
    for near, far in (facing + unknowns.space.dofmap.index_map.local_range[0]).T.tolist():
        mat.setValues([near], [near, far], [1.0, -1.0])
    mat.assemble()
    return mat


def common_pattern(assembler: Assembler, wide: list[Any]) -> tuple[Any, Any]:
    """Return a matrix with room for every operator, and how their patterns compare with its own."""
    structures, matrix, unknowns = PETSc.Mat.Structure, assembler.zero_matrix(), assembler.unknowns
    if unknowns.cut is None:
        return matrix, structures.SAME_NONZERO_PATTERN
    size = (unknowns.size, unknowns.count)
    identity = PETSc.Mat().createAIJ((size, size), nnz=1, comm=unknowns.comm)
    identity.assemble()
    identity.shift(1.0)  # the baths have no row in any matrix
    for other in (identity, *wide):
        matrix.axpy(1.0, other, DIFFERENT_PATTERN)
    return matrix, structures.SUBSET_NONZERO_PATTERN
