"""Sylvester and Lyapunov equations in real Schur form, by recursive halving (Jonsson and Kågström, 2002).

Nearly all the work is in the matrix products between the halves. Each solver overwrites its last argument.
"""

from fastrse._types import Floats
from fastrse.kernels.sylvester import oscillator_leaf, schur_leaf
from fastrse.linalg.lapack import add_symmetric, subtract_product
from fastrse.linalg.slicot import schur_lyapunov

_SYLVESTER_LEAF = 96  # rows
_LYAPUNOV_LEAF = 30  # beyond it, SLICOT's own BLAS would wake its threads
_OSCILLATOR_LEAF = 8


def solve_sylvester(S: Floats, T: Floats, C: Floats) -> None:
    """Replace C by the X with S X + X Tᵀ = C."""
    if max(C.shape) <= _SYLVESTER_LEAF:
        X = C.copy()
        schur_leaf(S.copy(), T.copy(), X)
        C[:] = X
    elif len(S) >= len(T):
        k = _middle(S)
        solve_sylvester(S[k:, k:], T, C[k:])
        subtract_product(C[:k], S[:k, k:], C[k:])
        solve_sylvester(S[:k, :k], T, C[:k])
    else:
        k = _middle(T)
        solve_sylvester(S, T[k:, k:], C[:, k:])
        subtract_product(C[:, :k], C[:, k:], T[:k, k:].T)
        solve_sylvester(S, T[:k, :k], C[:, :k])


def solve_lyapunov(T: Floats, C: Floats) -> None:
    """Replace C by the symmetric X with T X + X Tᵀ = C. Only the upper triangle of C is read."""
    if len(T) <= _LYAPUNOV_LEAF:
        C[:] = schur_lyapunov(T, C)
        return
    k = _middle(T)
    solve_lyapunov(T[k:, k:], C[k:, k:])
    subtract_product(C[:k, k:], T[:k, k:], C[k:, k:])
    solve_sylvester(T[:k, :k], T[k:, k:], C[:k, k:])
    C[k:, :k] = C[:k, k:].T
    add_symmetric(C[:k, :k], T[:k, k:], C[k:, :k].T, -1.0)
    solve_lyapunov(T[:k, :k], C[:k, :k])


def solve_oscillators(S: Floats, d: Floats, w: Floats, C: Floats) -> None:
    """Replace C by the X with S X + X Fᵀ = C, where F holds the oscillators of `kernels.sylvester`."""
    if len(S) <= _OSCILLATOR_LEAF:
        oscillator_leaf(S.copy(), d, w, C)
        return
    k = _middle(S)
    solve_oscillators(S[k:, k:], d, w, C[k:])
    subtract_product(C[:k], S[:k, k:], C[k:])
    solve_oscillators(S[:k, :k], d, w, C[:k])


def _middle(T: Floats) -> int:
    """Where to halve T without cutting a 2 × 2 block."""
    k = len(T) // 2
    return k + 1 if T[k, k - 1] else k
