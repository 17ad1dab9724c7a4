"""Packed matrices, against PETSc's own products and sweeps."""

import numpy as np
import pytest
import sympy
from mpi4py import MPI
from petsc4py import PETSc

from app.accel import lattice, segments
from app.accel.assembly import FastAssembler
from app.accel.loops import loops_beside
from app.accel.packed import Packed, PackedSum
from app.fem.unknowns import Unknowns
from app.formulas.symbols import X, Y
from app.problem.coefficients import Subdomain
from app.solvers.matrix_sum import MatrixSum, Sweep
from forms.operators import ADVECTION, DIFFUSION, MASS
from meshes.shapes import create_shape
from tests.support import command

# With lines that are longer than a segment, and shorter than the rows that are summed together.
BOXES = [((9, 300), 1), ((40, 5), 1), ((6, 20), 2), ((7, 19), 3), ((5, 4, 21), 1), ((3, 2, 17), 2)]


def assembler_of(divisions, degree, patch, pack_above=0):
    patch.setattr(lattice, "PACK_ABOVE", pack_above)
    shape, size = ("square", "cube")[len(divisions) - 2], (1.5, 0.7, 2)[: len(divisions)]
    domain = create_shape(MPI.COMM_WORLD, shape, divisions, size, 1, lattice.box_domain)
    return FastAssembler(Unknowns(domain, degree, renumber=lattice.numbered_by_lines))


def matrices_of(assembler):
    flow = (Y * (1 - Y), 1, 0)[: assembler.mesh.geometry.dim]
    return [
        assembler.matrix(form, {Subdomain(0): tuple(map(sympy.sympify, parts))})
        for form, parts in [(MASS, [1]), (ADVECTION, flow), (DIFFUSION, [1 + X * Y])]
    ]


def random(vector):
    vector.array[:] = np.random.default_rng(vector.comm.rank).normal(size=vector.local_size)
    return vector


def assert_agree(found, expected):
    size = expected.norm(PETSc.NormType.INFINITY)
    np.testing.assert_allclose(found.array, expected.array, rtol=0, atol=1e-13 * size)


def compare_products(mat, stride=1):
    packed = Packed.of(loops_beside(segments.__file__, MPI.COMM_WORLD), mat, stride)
    right, left = mat.createVecs()
    for product, given, expected in [("mult", right, left), ("multTranspose", left, right)]:
        found = random(expected.duplicate())
        getattr(mat, product)(random(given), expected)
        getattr(packed, product)(given, found)
        assert_agree(found, expected)


def compare_blends(assembler, matrices):
    unknowns, plain = assembler.unknowns, MatrixSum(assembler.zero_matrix())
    packed = PackedSum(assembler.loops, (unknowns.size, unknowns.count), unknowns.comm)
    fixed = np.flatnonzero(unknowns.points[0] + unknowns.points[1] < 0.4)
    given, expected = plain.mat.createVecs()
    random(given).array[fixed] = 0
    for factors in ([900, 0.5, 2], [4000, -1, 1], [7]):
        for blend in (plain, packed):
            blend.set(dict(zip(matrices, factors, strict=False)), fixed)
        assert_agree(packed.mat.getDiagonal(), plain.mat.getDiagonal())
        plain.mat.mult(given, expected)
        assert_agree(found := packed.mat @ given, expected)
        for sweep in Sweep:
            plain.smooth(given, expected, sweep)
            packed.smooth(given, found, sweep)
            assert_agree(found, expected)


def compare(divisions, degree, patch):
    assembler = assembler_of(divisions, degree, patch)
    matrices = matrices_of(assembler)
    for matrix in matrices:
        compare_products(matrix.mat)
    compare_blends(assembler, matrices)


def compare_numberings(divisions, degree, patch):
    def moments(assembler):
        x, y, z = assembler.unknowns.points
        products = [np.sin(x + y) @ (matrix @ np.exp(y - z)) for matrix in matrices_of(assembler)]
        return MPI.COMM_WORLD.allreduce(np.array(products))

    ours, plain = (assembler_of(divisions, degree, patch, above) for above in (0, np.inf))
    np.testing.assert_allclose(moments(ours), moments(plain), rtol=1e-9)


@pytest.mark.parametrize(("divisions", "degree"), BOXES)
def test_products_and_sweeps_are_those_of_petsc(divisions, degree, monkeypatch):
    compare(divisions, degree, monkeypatch)


@pytest.mark.parametrize(("divisions", "degree"), BOXES)
def test_the_numbering_changes_no_integral(divisions, degree, monkeypatch):
    compare_numberings(divisions, degree, monkeypatch)


@pytest.mark.parametrize("stride", [1, 2])
def test_any_matrix_can_be_packed(stride):
    dense = np.random.default_rng(0).normal(size=(70, 150))
    rows, columns = np.indices(dense.shape)
    dense[(abs(columns - 2 * rows) > 1) & (rows < 40)] = 0
    dense[(dense < 1) & (rows >= 40)] = dense[50:53] = 0
    mat = PETSc.Mat().createDense(dense.shape, array=dense, comm=MPI.COMM_SELF)
    compare_products(mat.convert("aij", PETSc.Mat()), stride)


def test_a_rank_may_have_no_rows():
    mat = PETSc.Mat().createAIJ((0, 5), comm=MPI.COMM_SELF)
    mat.assemble()
    compare_products(mat)


def test_a_matrix_keeps_a_packed_copy_only_if_its_rows_repeat(monkeypatch):
    mass, flow, varying = matrices_of(assembler_of((128, 32), 1, monkeypatch))
    assert isinstance(mass.multiplier, Packed)
    assert isinstance(flow.multiplier, Packed)
    assert varying.multiplier is varying.mat


def test_so_it_is_on_four_ranks():
    command(__file__, ranks=4)


if __name__ == "__main__":
    with pytest.MonkeyPatch.context() as patch:
        for box in BOXES:
            compare(*box, patch)
            compare_numberings(*box, patch)
