"""The output Gramian of a semistable model, and an exact factor of it."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from fastrse._checks import choice, real_array, require_memory
from fastrse._types import Floats, Matrix
from fastrse.errors import InputError
from fastrse.linalg.lyapunov import solution, solution_factor, stable_schur
from fastrse.linalg.semistable import balanced
from fastrse.model import LinearModel, require_model

GRAMIANS = ("controllability", "observability")
_HAMMARLING_LIMIT = 500  # states, loads included


def output_gramian(model: LinearModel, *, gramian: str = "controllability") -> Floats:
    """G = C W Cᵀ, sensors × sensors."""
    _check(model, gramian)
    A, B = _stable_system(model, gramian)
    n = len(model.states)
    G = model.C @ (model.C @ solution(stable_schur(A), B @ B.T)[:n, :n]).T
    return np.ascontiguousarray((G + G.T) / 2)


def exact_factor(model: LinearModel, gramian: str = "controllability") -> Floats:
    """Φ, one row per sensor, with Φ Φᵀ = G."""
    _check(model, gramian)
    n = len(model.states)
    if n + len(model.inputs) > _HAMMARLING_LIMIT:
        return _pivoted_cholesky(output_gramian(model, gramian=gramian))
    A, B = _stable_system(model, gramian)
    phi = model.C @ solution_factor(stable_schur(A), B)[:n]
    return np.ascontiguousarray(np.linalg.qr(phi.T, mode="r").T)


def _check(model: LinearModel, gramian: str) -> None:
    n = len(require_model(model).states)
    choice("gramian", gramian, GRAMIANS)
    require_memory(f"the exact Gramian of {n} states", 8 * 8 * n * n)
    if gramian == "observability" and not _selects_states(model.C):
        raise InputError("gramian='observability' needs sensors that each measure one state")


def _selects_states(C: Matrix) -> bool:
    return bool((sp.csr_array(C != 0).sum(axis=1) == 1).all())


def _stable_system(model: LinearModel, gramian: str) -> tuple[Floats, Floats]:
    A, (U, V) = real_array("A", model.A), model._zero_modes
    A = A - (np.abs(balanced(A)[0].diagonal()).mean() or 1.0) * U @ V.T
    if gramian == "observability":
        C = real_array("C", model.C)
        return A.T, (C - C @ U @ V.T).T
    B = real_array("B", model.B) * model.load_std
    B -= U @ (V.T @ B)
    if not model._coloured:
        return A, B
    A = np.block([[A, B], [np.zeros(B.T.shape), np.diag(-1 / model._tau)]])
    return A, np.vstack([np.zeros(B.shape), np.diag(np.sqrt(2 / model._tau))])


def _pivoted_cholesky(G: Floats) -> Floats:
    norms = np.sqrt(np.maximum(G.diagonal(), 0))
    inverse = np.divide(1, norms, out=np.zeros(len(G)), where=norms > 0)
    L, order, rank, _ = la.lapack.dpstrf((G * inverse * inverse[:, None]).T, lower=True, overwrite_a=True)
    phi = np.empty((len(G), max(rank, 1)))
    phi[order - 1] = np.tril(L[:, : max(rank, 1)])
    phi *= norms[:, None]
    return phi
