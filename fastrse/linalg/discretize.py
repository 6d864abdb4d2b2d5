"""Exact discretisation, and the discrete Lyapunov equation, both by doubling."""

from typing import NamedTuple

import numpy as np

from fastrse._types import Floats
from fastrse.linalg.semistable import balanced

_TERMS = 12  # of a Taylor series with ‖A h‖ ≤ 1/8; the covariance's, at twice that norm, is exact too


class Discrete(NamedTuple):
    """x⁺ = F x + G u + w, where u is held over the step and w has covariance Q."""

    F: Floats
    G: Floats
    Q: Floats


def discretize(A: Floats, B: Floats, noise: Floats, dt: float) -> Discrete:
    """x' = A x + B u + noise·ξ over a step dt, for unit white noise ξ.

    Van Loan's block exponential overflows when ‖A‖ dt is large, so a series covers a short step, which is
    then doubled.
    """
    A, scale = balanced(A)
    B, noise = B / scale[:, None], noise / scale[:, None]
    doublings = int(np.ceil(np.log2(max(8 * dt * np.linalg.norm(A, 1), 1.0))))
    h = dt / 2**doublings
    power, spread = np.eye(len(A)), h * noise @ noise.T
    integral, Q = power.copy(), spread.copy()
    for k in range(2, _TERMS + 1):
        power, spread = h / k * A @ power, h / k * A @ spread
        spread = spread + spread.T
        integral += power
        Q += spread
    F, G = np.eye(len(A)) + h * A @ integral, h * integral @ B
    for _ in range(doublings):
        F, G, Q = F @ F, G + F @ G, Q + F @ Q @ F.T
    return Discrete(F * scale[:, None] / scale, G * scale[:, None], (Q + Q.T) / 2 * np.outer(scale, scale))


def stein(F: Floats, G: Floats, Q: Floats) -> Floats:
    """X = F X Gᵀ + Q, by Smith's doubling. A mode on the unit circle must be one that Q does not excite."""
    X, same = Q, F is G
    for _ in range(32):
        X = X + F @ X @ G.T
        F = F @ F
        G = F if same else G @ G
        if np.abs(F).max() * np.abs(G).max() < 1e-18:
            break
    return X
