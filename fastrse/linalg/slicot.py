"""SLICOT's Lyapunov solvers, through Slycot, whose quirks stay in this module.

Slycot overwrites Fortran-ordered arguments, even read-only ones, returns a scale to divide by, and gives a
wrong answer with at most a warning if A is unstable. So callers pass a Schur form that they have checked.
"""

import numpy as np

from fastrse._types import Floats
from fastrse.linalg.lapack import compressed


def schur_lyapunov(T: Floats, C: Floats) -> Floats:
    """The symmetric X with T X + X Tᵀ = C (SB03MD), from C's upper triangle and a stable Schur form T."""
    from slycot import sb03md57

    unit = np.abs(T).max()  # SB03MD would perturb a T that is tiny throughout
    C = np.triu(C) + np.triu(C, 1).T
    X, scale = sb03md57(T / unit, np.eye(len(T)), C, fact="F", trana="T")[2:4]
    return (X + X.T) / (2 * scale * unit)


def schur_lyapunov_factor(T: Floats, B: Floats) -> Floats:
    """The triangular R with T R Rᵀ + R Rᵀ Tᵀ + B Bᵀ = 0, for the same T, by Hammarling's method (SB03OD)."""
    from slycot import sb03od

    n = len(T)
    if B.shape[1] > n:  # more columns than n would corrupt the heap
        B = compressed(B)
    square = np.zeros((n, n), order="F")
    square[:, : B.shape[1]] = B
    R, scale, _ = sb03od(n, n, np.array(T, order="F"), np.eye(n), square, "C", "F", "T", ldwork=64 * n)
    return np.triu(R) / scale
