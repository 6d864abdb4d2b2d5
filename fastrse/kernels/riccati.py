"""The steady-state Kalman gain. It is a kernel so that a compiled host can redesign the observer too."""

import numpy as np

from fastrse._types import Floats
from fastrse.kernels.jit import kernel

_MOST_DOUBLINGS = 64


@kernel
def _transposed(M: Floats) -> Floats:
    result = np.empty((M.shape[1], M.shape[0]))
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            result[j, i] = M[i, j]
    return result


@kernel
def _add_symmetric(total: Floats, term: Floats) -> None:
    for i in range(len(total)):
        for j in range(len(total)):
            total[i, j] += 0.5 * (term[i, j] + term[j, i])


@kernel
def _inverse_of_identity_plus(M: Floats) -> Floats:
    for i in range(len(M)):
        M[i, i] += 1.0
    return np.ascontiguousarray(np.linalg.inv(M))


@kernel
def prior_covariance(F: Floats, Q: Floats, S: Floats) -> Floats:
    """The Kalman filter's one-step prediction error, for x⁺ = F x + w with F stable and y = S x + unit noise.

    Structure-preserving doubling: pass k covers 2^k steps of the Riccati recursion.
    """
    A, G, H = _transposed(F), np.dot(_transposed(S), S), Q.copy()
    for _ in range(_MOST_DOUBLINGS):
        inverse, At = _inverse_of_identity_plus(np.dot(G, H)), _transposed(A)
        forward, back = np.dot(inverse, A), np.dot(A, inverse)
        _add_symmetric(G, np.dot(np.dot(back, G), At))
        _add_symmetric(H, np.dot(np.dot(At, H), forward))
        A = np.dot(A, forward)
        largest = 0.0
        for entry in A.flat:
            largest = max(largest, abs(entry))
        if largest < 1e-9:  # the next change of H is of its square
            break
    return H


@kernel
def kalman_gain(F: Floats, Q: Floats, C: Floats, precision: Floats) -> Floats:
    """K in x̂ = x⁻ + K (y − C x⁻). A sensor of precision 0 is unused."""
    m, n = C.shape
    S = np.empty((m, n))
    for i in range(m):
        for j in range(n):
            S[i, j] = np.sqrt(precision[i]) * C[i, j]
    cross = np.dot(prior_covariance(F, Q, S), _transposed(S))
    K = np.dot(cross, _inverse_of_identity_plus(np.dot(S, cross)))
    for i in range(n):
        for j in range(m):
            K[i, j] *= np.sqrt(precision[j])
    return K
