"""Products of long rows with a few vectors, against NumPy's."""

import numpy as np
import pytest

from app.model import thin


@pytest.mark.parametrize("few", [1, 2, 3, 4, 7, thin.FEW, thin.FEW + 1])
@pytest.mark.parametrize("many", [0, 1, 4, 7])
@pytest.mark.parametrize("size", [5, thin.LONG + 3, 3 * 4096 + 1])
def test_whole_numbers_give_exactly_the_same_for_any_shape(few, many, size):
    draw = np.random.default_rng(few + many).integers
    vectors, rows = (draw(-9, 9, (count, size)).astype(float) for count in (few, many))
    weights = draw(-9, 9, (many, few)).T  # neither contiguous nor of floats
    assert np.array_equal(thin.products(vectors, rows), vectors @ rows.T)
    assert np.array_equal(thin.combinations(weights, rows), weights @ rows)


def test_the_loops_compile():
    assert thin._loops() is not None
