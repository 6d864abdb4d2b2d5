"""The Lyapunov equation of a dense slow system that is weakly coupled, through r ports, to f oscillators.

    x' = T x + B y      q' = −d q − w z + Fᵀ (C x + δ y) − own·q      z' = w q      y = F q

T is in real Schur form. `own` is the diagonal of Fᵀ δ F, which d already holds. Without the coupling, the
solution's three blocks (slow, cross, fast) are direct solves; block Gauss–Seidel sweeps add its effect.
"""

from typing import NamedTuple

import numpy as np

from fastrse._types import Floats
from fastrse.kernels.sylvester import oscillator_lyapunov
from fastrse.linalg.lapack import add_symmetric, multiply, product, subtract_product
from fastrse.linalg.triangular import solve_lyapunov, solve_oscillators

_TOLERANCE = 1e-12  # of the next sweep's change, relative to each block
_SWEEPS = 30


class Coupled(NamedTuple):
    """The system above. B is s × r, C is r × s and F is r × f."""

    T: Floats
    B: Floats
    C: Floats
    F: Floats
    delta: Floats
    d: Floats
    w: Floats


class Blocks(NamedTuple):
    """The blocks (x, x), (x, q z) and (q, q z) of a symmetric matrix."""

    slow: Floats
    cross: Floats
    fast: Floats


def swept_solution(system: Coupled, Q: Blocks) -> tuple[Blocks, Floats] | None:
    """The solution X and its (z, z) block, or None if the sweeps do not converge.

    The constant term is Q, except that its fast block is Q.fast plus the transpose. Q is overwritten.
    Each sweep solves for a change in X, forced by the changes before it.
    """
    T, B, C, F, delta, d, w = system
    f, own = len(w), delta @ F**2
    X, zz = Blocks(*(np.zeros(block.shape) for block in Q)), np.zeros((f, f))
    slow, cross, forcing = -Q.slow, -Q.cross, Q.fast
    fast, previous = np.empty(forcing.shape), 1.0
    for sweep in range(_SWEEPS):
        oscillator_lyapunov(d, w, forcing, fast, zz)
        port_fast = product(F, fast)
        subtract_product(cross, B, port_fast)
        solve_oscillators(T, d, w, cross)
        port_slow = product(cross[:, :f], F.T)
        add_symmetric(slow, B, port_slow, -1.0)
        solve_lyapunov(T, slow)
        change = 0.0
        for total, step in zip(X, (slow, cross, fast), strict=True):
            total += step
            change = max(change, _size(step) / (_size(total) or 1.0))
        if f == 0 or change * change <= _TOLERANCE * previous:
            return X, zz
        if sweep > 3 and not change < previous:
            break
        previous = change
        np.multiply(own[:, None], fast, out=forcing)
        multiply(forcing, F.T, product(C, cross) + delta[:, None] * port_fast, beta=-1.0)
        cross[:, :f] *= own
        subtract_product(cross[:, :f], product(slow, C.T) + port_slow * delta, F)
        cross[:, f:] = slow[:] = 0
    return None


def _size(block: Floats) -> float:
    return float(np.sqrt(np.einsum("ij,ij->", block, block)))
