"""The zero modes of a semistable matrix."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from fastrse._checks import real_array, require_memory
from fastrse._types import Floats, Matrix
from fastrse.errors import UnstableError

_LAPACK_BALANCES = 512  # states


class ZeroModes(NamedTuple):
    """Right and left null vectors as columns: A U = 0, Vᵀ A = 0 and Vᵀ U = I. A Hurwitz A has none."""

    U: Floats
    V: Floats


def balanced(A: Floats) -> tuple[Floats, Floats]:
    """diag(s)⁻¹ A diag(s), whose rows and columns have like norms, and the powers of two s."""
    scale = la.lapack.dgebal(A, scale=True)[3] if len(A) <= _LAPACK_BALANCES else _osborne_scale(A)
    scaled = A * scale
    scaled /= scale[:, None]
    return scaled, scale


def _osborne_scale(A: Floats) -> Floats:
    """Osborne's iteration, with half a step for all states at once: LAPACK's strides miss the cache."""
    squares = A / (max(A.max(), -A.min()) or 1.0)
    squares *= squares
    weight = np.ones(len(A))  # the scale's square
    for _ in range(40):
        rows, columns = squares @ weight / weight, (1 / weight) @ squares * weight
        ratio = np.divide(rows, columns, out=np.ones(len(A)), where=np.minimum(rows, columns) > 0)
        weight = np.clip(weight * ratio**0.25, 1e-100, 1e100)
        if ratio.min() > 0.5 and ratio.max() < 2:
            break
    return 2.0 ** np.round(np.log2(weight) / 2)


def zero_modes(A: Matrix, known: ZeroModes | None = None) -> ZeroModes:
    """The zero modes of A (`known`, if given), after checking that every other mode decays."""
    n = A.shape[0]
    require_memory(f"the stability check of {n} states", 8 * 7 * n * n)
    scaled, scale = balanced(real_array("A", A))
    norm = np.linalg.norm(scaled, 1)
    tolerance = 8 * np.sqrt(n) * np.finfo(float).eps * norm
    if known is None:
        left, values, right = la.svd(scaled)
        null = values <= tolerance
        U, V = right[null].T, left[:, null]
        if null.any() and la.svdvals(V.T @ U).min() < 1e-7:
            raise UnstableError("A is unstable: its zero eigenvalue is defective, so a state grows with time")
        V = la.solve(V.T @ U, V.T).T if null.any() else V
    else:
        U, V = known.U / scale[:, None], known.V * scale[:, None]
    eigenvalues = la.eigvals(scaled - (np.abs(scaled).max() or 1.0) * U @ V.T)
    worst = eigenvalues[np.argmax(eigenvalues.real)]
    if worst.real >= -tolerance:
        fault = "unstable" if worst.real > tolerance else "not semistable"
        raise UnstableError(f"A is {fault}: its eigenvalue {worst:.4g} does not decay")
    return ZeroModes(U * scale[:, None], V / scale[:, None])
