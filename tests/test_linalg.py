"""The wrappers of BLAS and LAPACK, against numpy, for each way that a matrix can lie in memory."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ssanova._linalg import add_product, matmul, qr_triangle, solve_lower, times_lower

RNG = np.random.default_rng(0)
L, B = np.tril(RNG.random((7, 7))) + np.eye(7), RNG.normal(size=(7, 5))
LAYOUTS = np.ascontiguousarray, np.asfortranarray, lambda A: np.repeat(A, 2, axis=1)[:, ::2]


@pytest.mark.parametrize(("left", "right"), list(product(LAYOUTS, repeat=2)))
def test_products_and_solutions(left, right):
    A, X = left(L), right(B)
    assert_allclose(matmul(A, X), L @ B)
    assert_allclose(times_lower(A, X), L @ B)
    assert_allclose(L @ solve_lower(A, X), B)
    assert_allclose(L.T @ solve_lower(A, X, transpose=True), B)
    assert_allclose(L.T @ solve_lower(A, X[:, 0], transpose=True), B[:, 0])
    assert np.array_equal(A, L) and np.array_equal(X, B)


@pytest.mark.parametrize("inner", [0, 7])
def test_a_product_that_keeps_nothing_ignores_what_was_there(inner):
    total = np.full(B.shape, np.nan)
    add_product(total, L[:, :inner], B[:inner], kept=0.0)
    add_product(total, L, B)
    assert_allclose(total, L[:, :inner] @ B[:inner] + L @ B)


@pytest.mark.parametrize("shape", [(100, 40), (3, 8), (0, 4)])
def test_the_triangle_has_the_cross_products(shape):
    A = np.random.default_rng(1).normal(size=shape)
    R = qr_triangle(A)
    assert_allclose(R.T @ R, A.T @ A, atol=1e-12)
    assert not np.tril(R, -1).any()
