import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from fastrse.linalg.discretize import discretize, stein


@pytest.mark.parametrize("dt", [1e-4, 0.1, 1.0])
def test_discretisation_matches_van_loans_exponential(dt):
    A, B, noise = np.random.default_rng(0).standard_normal((3, 5, 5))
    F, G, Q = discretize(A, B, noise, dt)
    zero = np.zeros((5, 5))
    assert_allclose(np.hstack([F, G]), la.expm(dt * np.block([[A, B], [zero, zero]]))[:5], atol=1e-12)
    corner = la.expm(dt * np.block([[-A, noise @ noise.T], [zero, A.T]]))[:5, 5:]
    assert_allclose(Q, la.expm(A * dt) @ corner, rtol=1e-10)


def test_a_stiff_mode_has_its_closed_form_variance():
    rates = np.array([1e6, 0.1])
    _, G, Q = discretize(np.diag(-rates), np.eye(2), np.eye(2), 0.5)
    assert_allclose(Q.diagonal(), -np.expm1(-rates) / (2 * rates), rtol=1e-8)
    assert_allclose(G.diagonal(), -np.expm1(-rates / 2) / rates, rtol=1e-8)


def test_stein_solves_its_equation():
    F, G, Q = np.random.default_rng(1).standard_normal((3, 6, 6))
    F, G = (0.999 * M / np.abs(la.eigvals(M)).max() for M in (F, G))
    assert_allclose(stein(F, G, Q).ravel(), la.solve(np.eye(36) - np.kron(F, G), Q.ravel()), rtol=1e-8)
