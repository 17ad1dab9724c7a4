"""The basis, whose rows need not be orthogonal, and the numerical splitting of data."""

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI
from petsc4py import PETSc

from app.base.instant import Instant
from app.solvers.basis import Basis
from app.system.low_rank import CHOSEN, low_rank
from app.system.matrix import Matrix, Traits

SIZE = 40


def basis_with(entries):
    mat = PETSc.Mat().createDense(entries.shape, array=entries.copy(), comm=MPI.COMM_SELF)
    return Basis(MPI.COMM_SELF, SIZE, SIZE + 1, [Matrix(mat, Traits())])


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_are_added_as_they_are_keep_the_basis_well_conditioned(seed):
    random = np.random.default_rng(seed)
    entries = random.normal(size=(SIZE, SIZE))
    basis, vector, kept = basis_with(entries), np.zeros(SIZE), []
    for _ in range(30):
        vector = vector + 10 ** random.uniform(-3, 2) * random.normal(size=SIZE)
        kept.append(basis.add_as_it_is(vector))
        if not kept[-1]:
            basis.absorb(vector)
    rows, other = basis.vectors.rows, random.normal(size=SIZE)
    assert any(kept[1:])
    assert not all(kept)
    assert len(rows) == len(kept)
    assert np.linalg.cond(rows) < 30
    np.testing.assert_allclose(basis.projected[0], rows @ entries @ rows.T, atol=1e-13)
    nearest = np.linalg.lstsq(rows.T, other)[0]
    np.testing.assert_allclose(basis.vectors.coordinates(other), nearest, atol=1e-12)
    np.testing.assert_allclose(basis.absorb(nearest @ rows), nearest, atol=1e-13)


@pytest.mark.parametrize("value", [0, np.nan, 1e-200, 1e200])
def test_a_vector_of_no_ordinary_length_is_not_added_as_it_is(value):
    basis = basis_with(np.eye(SIZE))
    assert not basis.add_as_it_is(np.full(SIZE, value))
    assert len(basis) == 0


def test_a_moving_bump_is_split_with_the_rank_that_its_singular_values_ask_for():
    x, tolerance = np.linspace(0, 1, 5000), 1e-8

    def bump(instant):
        return np.exp(-200 * (x - instant.time) ** 2)

    fit, vectors = low_rank(MPI.COMM_SELF, bump, 1.0, tolerance)
    instants = [Instant.plain(t) for t in np.random.default_rng(0).uniform(size=200)]
    table, (weights, holds) = np.array([bump(each) for each in instants]), fit(instants)
    sizes = np.linalg.norm(table, axis=1)
    assert holds.all()
    assert (np.linalg.norm(weights @ vectors - table, axis=1) < 0.1 * tolerance * sizes).all()
    singular = scipy.linalg.svdvals(table / sizes[:, None])
    assert len(vectors) == pytest.approx(np.count_nonzero(singular > CHOSEN * tolerance), abs=3)
