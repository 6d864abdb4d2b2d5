import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from fastrse.errors import TooLargeError, UnstableError
from fastrse.linalg.semistable import ZeroModes, balanced, zero_modes
from tests.linalg.systems import semistable


@pytest.mark.parametrize("zeros", [0, 1, 2, 5])
@pytest.mark.parametrize("decades", [0, 4])
def test_zero_modes_give_the_projector_on_the_null_space(zeros, decades):
    (A, projector), scale = semistable(12, zeros), np.logspace(-decades, decades, 12)
    U, V = zero_modes(A * scale[:, None] / scale)
    np.testing.assert_allclose(V.T @ U, np.eye(zeros), atol=1e-12)
    np.testing.assert_allclose(U @ V.T * scale / scale[:, None], np.eye(12) - projector, atol=1e-12)


def test_a_zero_matrix_is_all_zero_modes():
    U, V = zero_modes(sp.csr_array((3, 3)))
    np.testing.assert_allclose(U @ V.T, np.eye(3))


def test_a_slow_mode_is_not_a_zero_mode():
    assert zero_modes(np.diag([-1e-9, -1e3])).U.shape == (2, 0)


@pytest.mark.parametrize(
    ("A", "message"),
    [
        ([[0, 1], [0, 0]], "defective"),
        ([[0, 1], [-1, 0]], "not semistable"),
        ([[0, 0], [0, 0.5]], "unstable.*0.5"),
    ],
)
def test_a_mode_that_does_not_decay_is_named(A, message):
    with pytest.raises(UnstableError, match=message):
        zero_modes(np.array(A))


def test_known_modes_do_not_skip_the_check_of_the_others():
    first = np.array([[1.0], [0.0]])
    np.testing.assert_array_equal(zero_modes(np.diag([0.0, -1]), ZeroModes(first, first)).U, first)
    with pytest.raises(UnstableError):
        zero_modes(np.diag([0.0, 1]), ZeroModes(first, first))


def test_a_matrix_past_the_memory_is_refused():
    with pytest.raises(TooLargeError, match="stability check"):
        zero_modes(-sp.eye_array(10**6))


@pytest.mark.parametrize("n", [30, 600])
@pytest.mark.parametrize("density", [0.01, 1])
def test_balancing_is_exact_and_as_good_as_lapacks(n, density):
    rng = np.random.default_rng(n)
    units = 10 ** rng.uniform(-5, 5, n)
    A = (rng.standard_normal((n, n)) * (rng.random((n, n)) < density) - np.eye(n)) * units[:, None] / units
    A[0] = 0
    scaled, scale = balanced(A)
    assert np.array_equal(scaled * scale[:, None] / scale, A)
    assert la.norm(scaled) <= 2 * la.norm(la.matrix_balance(A, permute=False)[0])
