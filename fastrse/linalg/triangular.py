"""Sylvester and Lyapunov equations in real Schur form, by recursive halving (Jonsson and Kågström, 2002).

Nearly all the work is in the matrix products between the halves. Both solvers overwrite their last argument.
"""

from scipy.linalg.lapack import dtrsyl

from fastrse._types import Floats
from fastrse.linalg.slicot import schur_lyapunov

LEAF = 64  # rows


def solve_sylvester(S: Floats, T: Floats, C: Floats) -> None:
    """Replace C by the X with S X + X Tᵀ = C."""
    if max(C.shape) <= LEAF:
        X, scale, _ = dtrsyl(S, T, C, tranb="T")
        C[:] = X / scale
    elif len(S) >= len(T):
        k = _middle(S)
        solve_sylvester(S[k:, k:], T, C[k:])
        C[:k] -= S[:k, k:] @ C[k:]
        solve_sylvester(S[:k, :k], T, C[:k])
    else:
        k = _middle(T)
        solve_sylvester(S, T[k:, k:], C[:, k:])
        C[:, :k] -= C[:, k:] @ T[:k, k:].T
        solve_sylvester(S, T[:k, :k], C[:, :k])


def solve_lyapunov(T: Floats, C: Floats) -> None:
    """Replace the symmetric C by the X with T X + X Tᵀ = C."""
    if len(T) <= LEAF:
        C[:] = schur_lyapunov(T, C)
        return
    k = _middle(T)
    solve_lyapunov(T[k:, k:], C[k:, k:])
    C[:k, k:] -= T[:k, k:] @ C[k:, k:]
    solve_sylvester(T[:k, :k], T[k:, k:], C[:k, k:])
    C[k:, :k] = C[:k, k:].T
    update = T[:k, k:] @ C[k:, :k]
    C[:k, :k] -= update + update.T
    solve_lyapunov(T[:k, :k], C[:k, :k])


def _middle(T: Floats) -> int:
    """Where to halve T without cutting a 2 × 2 block."""
    k = len(T) // 2
    return k + 1 if T[k, k - 1] else k
