"""Products of large matrices against NumPy's. The entries are small integers, so every sum is exact."""

import itertools

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fastest.kernels.base import blas, products

EDGES = list(itertools.product([1, 2, 5, 6, 7, 13, 17, 33], [1, 9], range(1, 35)))


@pytest.fixture(scope="module", params=[8, 16], ids=["AVX2 tiles", "AVX-512 tiles"])
def product(request):
    """Any processor can run either shape of tile."""
    blas.link()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(products, "tile_width", lambda: request.param)
        yield numba.njit(products.product.py_func)


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("sparse", [0, 1], ids=["left", "right"])
def test_a_product_with_a_sparse_factor_is_exact(product, flip, sparse):
    rng = np.random.default_rng(0)
    A, B, X = matrices = [1.0 * rng.integers(-9, 9, shape) for shape in [(20, 30), (30, 25), (20, 25)]]
    matrices[sparse] *= rng.random(matrices[sparse].shape) < 0.05
    assert_array_equal(product(-1.0, A.T.copy() if flip else A, B, flip, 1.0, X, False), X - A @ B)


@pytest.mark.parametrize("shapes", [EDGES, [(120, 110, 120), (101, 130, 97)]], ids=["tiles", "BLAS"])
@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("lower", [False, True])
def test_a_product_is_exact_at_every_edge(product, shapes, flip, lower):
    rng = np.random.default_rng(0)
    for rows, inner, columns in shapes:
        A, B, X = (1.0 * rng.integers(-9, 9, shape) for shape in [(rows, inner), (inner, columns), (rows, columns)])
        left, wanted = A.T.copy() if flip else A, np.tril if lower and rows == columns else np.asarray
        assert_array_equal(wanted(product(-1.0, left, B, flip, 1.0, X, lower)), wanted(X - A @ B))
        assert_array_equal(wanted(product(1.0, left, B, flip, 0.0, X * np.nan, lower)), wanted(A @ B))
