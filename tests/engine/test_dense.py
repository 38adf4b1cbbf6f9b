import numpy as np
import pytest
from numpy.testing import assert_allclose

from pflm_numba.engine import dense


@pytest.mark.parametrize(("rows", "inner", "columns"), [(300, 7, 130), (130, 50, 515), (0, 3, 2)])
def test_products_in_parts_are_the_whole_ones(rows, inner, columns, monkeypatch):
    monkeypatch.setattr(dense, "PART_WORK", 100)
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(rows, inner)), rng.normal(size=(inner, columns))
    assert_allclose(dense.product(left, right), left @ right, atol=1e-12)
    assert_allclose(dense.row_products(right.T), right.T @ right, atol=1e-12)
    for order in "CF":
        matrix = np.ones((rows, columns), order=order)
        dense.subtract_products(matrix, left.T, right)
        assert_allclose(matrix, 1 - left @ right, atol=1e-12)


@pytest.mark.parametrize("smallest", [1e-2, 1e-6, 1e-10, 0])
def test_orthonormal_columns_span_a_matrix_of_any_condition(smallest):
    rng = np.random.default_rng(0)
    sizes = np.append(np.geomspace(1, smallest or 0.1, 19), smallest)
    matrix = rng.normal(size=(70, 20)) * sizes @ rng.normal(size=(20, 20))
    basis = dense.orthonormal_columns(matrix)
    assert_allclose(basis.T @ basis, np.eye(20), atol=1e-12)
    assert_allclose(basis @ (basis.T @ matrix), matrix, atol=1e-8)
