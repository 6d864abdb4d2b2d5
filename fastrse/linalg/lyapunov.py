"""The continuous Lyapunov equation with a dense matrix, by the Bartels–Stewart method."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from fastrse._checks import real_array, require_memory
from fastrse._types import Floats, Matrix
from fastrse.errors import InputError, UnstableError
from fastrse.linalg.semistable import balanced
from fastrse.linalg.slicot import schur_lyapunov_factor
from fastrse.linalg.triangular import solve_lyapunov, solve_sylvester


class Schur(NamedTuple):
    """A = S Z T Zᵀ S⁻¹, with S = diag(scale), Z orthogonal and T upper quasi-triangular."""

    T: Floats
    Z: Floats
    scale: Floats


def lyapunov(A: Matrix, Q: Matrix) -> Floats:
    """The X with A X + X Aᵀ + Q = 0, for a stable A. Both are n × n, dense or sparse.

    X is exactly symmetric if Q is. Any other Q is solved as it stands, at a little more cost. An A with an
    eigenvalue that does not decay, zero included, raises UnstableError; `output_gramian` takes zero modes.
    """
    if len(shape := getattr(A, "shape", ())) == 2 and shape[0] == shape[1]:
        require_memory(f"a Lyapunov equation of {shape[0]} states", 8 * 7 * shape[0] ** 2)
    A, Q = real_array("A", A, 2), real_array("Q", Q, 2)
    if A.size == 0 or A.shape[0] != A.shape[1]:
        raise InputError(f"A must be square and not empty, but has shape {A.shape}")
    if Q.shape != A.shape:
        raise InputError(f"Q must have shape {A.shape}, like A, but has shape {Q.shape}")
    return solution(stable_schur(A), Q)


def stable_schur(A: Floats) -> Schur:
    """The Schur form of the balanced A, after checking that every mode decays."""
    scaled, scale = balanced(A)
    tolerance = np.finfo(float).eps * np.linalg.norm(scaled, 1)
    T, Z = la.schur(scaled, overwrite_a=True, check_finite=False)
    worst = T.diagonal().max()
    if worst >= -tolerance:
        raise UnstableError(f"A is not stable: it has an eigenvalue with real part {worst:.4g}")
    return Schur(T, Z, scale)


def solution(form: Schur, Q: Floats) -> Floats:
    """The X with A X + X Aᵀ + Q = 0."""
    T, Z, scale = form
    inward, outward = Z / scale[:, None], Z * scale[:, None]
    C = -inward.T @ Q @ inward
    if not np.array_equal(Q, Q.T):
        solve_sylvester(T, T, C)
        return outward @ C @ outward.T
    C = (C + C.T) / 2
    solve_lyapunov(T, C)
    X = outward @ C @ outward.T
    return (X + X.T) / 2


def solution_factor(form: Schur, B: Floats) -> Floats:
    """An n × n matrix R with A R Rᵀ + R Rᵀ Aᵀ + B Bᵀ = 0, found without forming R Rᵀ."""
    T, Z, scale = form
    return scale[:, None] * (Z @ schur_lyapunov_factor(T, Z.T @ (B / scale[:, None])))
