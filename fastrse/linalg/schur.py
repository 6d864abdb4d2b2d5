"""The real Schur form of a stable matrix."""

from typing import NamedTuple

import numpy as np

from fastrse._types import Floats
from fastrse.errors import InputError, UnstableError
from fastrse.linalg.lapack import call, multiply, product, subtract_product
from fastrse.linalg.semistable import balanced
from fastrse.linalg.triangular import solve_oscillators

_PANEL = 96  # reflectors; DGEHRD and DORGHR take 32, at which their products are bound by memory
_NEAR_AXIS = 1e-7  # relative to ‖A‖: an eigenvalue's real part that rounding might explain


class Schur(NamedTuple):
    """A = S Z T Zᵀ S⁻¹, with S = diag(scale), Z orthogonal and T upper quasi-triangular."""

    T: Floats
    Z: Floats
    scale: Floats


def stable_schur(A: Floats) -> Schur:
    """The Schur form of the balanced A, after checking that every mode decays."""
    scaled, scale = balanced(A)
    n, T = len(A), np.asfortranarray(scaled)
    norm = np.abs(T).sum(axis=0).max()
    unit = 2.0 ** np.frexp(norm)[1]  # DHSEQR, unlike the drivers, does not guard against underflow
    T /= unit
    Z = hessenberg_vectors(T)
    real, imag, work, info = np.empty(n), np.empty(n), np.empty(4096 + 64 * n), np.zeros(1, np.int64)
    call("dhseqr", "S", "V", n, 1, n, T, n, real, imag, Z, n, work, len(work), info)
    if info[0]:
        raise InputError("the eigenvalues of A cannot be found: the QR algorithm does not converge")
    worst, tolerance = (real + 1j * imag)[np.argmax(real)], 8 * np.finfo(float).eps
    if worst.real >= -tolerance or (worst.real > -_NEAR_AXIS and _distance(T, worst.imag) <= tolerance):
        if abs(worst) <= tolerance or (abs(worst) <= _NEAR_AXIS and _distance(T, 0.0) <= tolerance):
            raise UnstableError("A is singular: it has an eigenvalue that is zero to working precision")
        raise UnstableError(f"A is not stable: its eigenvalue {unit * worst:.4g} does not decay")
    T *= unit
    return Schur(T, Z, scale)


def _distance(T: Floats, frequency: float) -> float:
    """An estimate of how far T is from a matrix with the eigenvalue i·frequency.

    Rounding can move an ill-conditioned eigenvalue well off the axis, but leaves this distance small.
    """
    X = np.random.default_rng(0).standard_normal((len(T), 2))
    solve_oscillators(T, np.zeros(1), np.array([frequency]), X)
    return 1 / float(np.nan_to_num(np.abs(X).max(), nan=np.inf))


def hessenberg_vectors(A: Floats) -> Floats:
    """Replace the Fortran-ordered A by its Hessenberg form Zᵀ A Z, and return Z.

    Each panel of reflectors is I − V T Vᵀ, and DLAHR2 also gives Y = A V T. Both sides of the trailing
    matrix are updated in one product.
    """
    n, panels = len(A), []
    for first in range(0, n - 1, _PANEL):
        k = min(_PANEL, n - 1 - first)
        top, last = first + 1, first + k
        T, both = np.zeros((k, k), order="F"), np.empty((n, 2 * k), order="F")
        Y, V = both[:, :k], both[top:, k:]
        call("dlahr2", n, top, k, A[:, first:], n, np.empty(k), T, k, Y, n)
        V[:] = np.tril(A[top:, first:last], -1)
        np.fill_diagonal(V, 1)
        A[top:, first:last] = np.triu(A[top:, first:last])
        subtract_product(A[:top, top:], Y[:top], V.T)
        VT, right = product(V, T), np.empty((2 * k, n - last))
        right[:k] = V[k - 1 :].T
        multiply(right[k:], VT.T, A[top:, last:])
        subtract_product(right[k:], product(VT.T, Y[top:]), right[:k])
        subtract_product(A[top:, last:], both[top:], right)
        panels.append((top, VT, V.copy()))
    Z = np.eye(n, order="F")
    for top, VT, V in reversed(panels):
        subtract_product(Z[top:, top:], VT, product(V.T, Z[top:, top:]))
    return Z
