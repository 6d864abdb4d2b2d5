from itertools import product as combinations

import numpy as np
import pytest

from fastrse.linalg.lapack import add_symmetric, congruence, multiply, product

rng = np.random.default_rng(0)


def window(rows, columns, order):
    """A view into a larger array."""
    return np.array(rng.standard_normal((rows + 3, columns + 2)), order=order)[1 : rows + 1, 2:]


@pytest.mark.parametrize("orders", ["".join(orders) for orders in combinations("CF", repeat=3)])
def test_products_of_views_match_numpy_and_write_nothing_else(orders):
    for m, k, n in combinations([0, 1, 5], repeat=3):
        out, A, B = (
            window(*shape, order) for shape, order in zip([(m, n), (m, k), (k, n)], orders, strict=True)
        )
        expected = out.base.copy()
        expected[1 : m + 1, 2:] = 2 * A @ B - out
        multiply(out, A, B, 2.0, -1.0)
        np.testing.assert_allclose(out.base, expected, atol=1e-13)


@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_a_symmetric_update_fills_the_upper_triangle(orders):
    for n, k in combinations([1, 6], [0, 1, 4]):
        out, A, B = window(n, n, "C"), window(n, k, orders[0]), window(n, k, orders[1])
        expected = out - np.triu(A @ B.T + B @ A.T)
        add_symmetric(out, A, B, -1.0)
        np.testing.assert_allclose(out, expected, atol=1e-13)


@pytest.mark.parametrize("shape", ["full", "diagonal", "bordered", "zero"])
def test_a_congruence_skips_only_zeros(shape):
    M, X = window(40, 600, "C"), window(600, 600, "C")
    X = X * {"full": 1, "diagonal": np.eye(600), "bordered": np.arange(600) < 100, "zero": 0}[shape]
    X = X + X.T
    np.testing.assert_allclose(congruence(M, X), M @ X @ M.T, atol=1e-9)


@pytest.mark.parametrize(
    "A", [np.ones((6, 6))[::2, ::2], np.ones((3, 3))[::-1], np.ones((3, 3), "f"), np.ones((3, 4))]
)
def test_arrays_that_blas_would_misread_are_refused(A):
    with pytest.raises(ValueError, match="shape"):
        product(A, np.ones((3, 3)))
