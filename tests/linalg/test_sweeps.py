import numpy as np
import pytest
import scipy.linalg as la

from fastrse.linalg.sweeps import Blocks, Coupled, swept_solution
from tests.linalg.systems import stable


def problem(s, f, strength):
    """A coupled system and a constant term, in blocks and as dense matrices."""
    rng = np.random.default_rng([s, f])
    T, w, d = la.schur(stable(s))[0], rng.uniform(1, 20, f), rng.uniform(1, 3, f)
    w[: f // 2] = 5  # equal frequencies
    B, C, F, delta = (rng.standard_normal(shape) for shape in [(s, 3), (3, s), (3, f), 3])
    F *= strength
    among = F.T @ (delta[:, None] * F)
    np.fill_diagonal(among, -d)
    A = np.block(
        [
            [T, B @ F, np.zeros((s, f))],
            [F.T @ C, among, -np.diag(w)],
            [np.zeros((f, s)), np.diag(w), np.zeros((f, f))],
        ]
    )
    half = rng.standard_normal(A.shape)
    half[s + f :] = 0
    Q = half + half.T
    blocks = Blocks(Q[:s, :s].copy(), Q[:s, s:].copy(), half[s : s + f, s:].copy())
    return Coupled(T, B, C, F, delta, d, w), blocks, A, Q


@pytest.mark.parametrize(
    ("s", "f", "strength"), [(1, 1, 0.05), (6, 0, 0), (9, 70, 0), (45, 70, 0.005), (5, 4, 0.1)]
)
def test_sweeps_reach_the_solution_of_the_whole_equation(s, f, strength):
    system, blocks, A, Q = problem(s, f, strength)
    X, zz = swept_solution(system, blocks)
    found = np.block([[X.slow, X.cross], [X.cross[:, :f].T, X.fast], [X.cross[:, f:].T, X.fast[:, f:].T, zz]])
    np.testing.assert_allclose(found, la.solve_continuous_lyapunov(A, -Q), atol=1e-9)


def test_strong_coupling_gives_no_answer():
    assert swept_solution(*problem(9, 12, 3.0)[:2]) is None
