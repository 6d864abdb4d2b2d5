"""`lyapunov` and `output_gramian` beside the dense solvers of python-control, SciPy and pyMOR."""

from functools import cache
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.linalg as la

import fastrse as rse
from bench.clock import Job, settle, timed
from bench.equations import covariance_gap, deflated_equation, residual
from bench.problems import grid_model
from bench.ratios import Row, Target

# The peers do not balance A, which costs them digits, most of all in a grid's quietest states.
IN_NORM, BY_ENTRY = 1e-3, 3e-2
QUICK_STATES, MOST_STATES = 1500, 5000

pytestmark = pytest.mark.parametrize(
    "field", ["quick_equation", pytest.param("equation", marks=pytest.mark.peers)]
)


def by_pymor(A, B):
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    return LyapunovEquation.from_matrices(A, None, B).solve()


PEERS = {
    "control": ("`control.lyap` with Slycot", lambda A, Q, B: control.lyap(A, Q, method="slycot")),
    "scipy": ("SciPy's `solve_continuous_lyapunov`", lambda A, Q, B: la.solve_continuous_lyapunov(A, -Q)),
    "pymor": ("pyMOR's default solver", lambda A, Q, B: by_pymor(A, B)),
}


@cache
def equation_of(case):
    return deflated_equation(grid_model(case))


@cache
def solved(peer, case):
    """A peer's seconds and answer. It runs once, whichever rows need it."""
    solve, equation = PEERS[peer][1], equation_of(case)
    solve(-np.eye(2), np.eye(2), np.eye(2))  # its imports are not timed
    copies = [matrix.copy() for matrix in equation]
    settle()
    return timed(Job(lambda: solve(*copies)))


def compared(ours, theirs):
    """Whether two covariances agree, and the words for it."""
    in_norm, by_entry = np.linalg.norm(ours - theirs) / np.linalg.norm(ours), covariance_gap(ours, theirs)
    return in_norm < IN_NORM and by_entry < BY_ENTRY, f"agree to {in_norm:.0e} ({by_entry:.0e} by entry)"


@pytest.fixture
def case(field, sizes, models):
    case, limit = getattr(sizes, field), QUICK_STATES if field == "quick_equation" else MOST_STATES
    if len(models(case).states) > limit:
        pytest.skip(f"the peers take too long past {limit:,} states")
    rse.output_gramian(grid_model("ieee118"))  # kernels are loaded on small problems
    rse.lyapunov(*equation_of("ieee118")[:2])
    return case


def test_lyapunov(race, record, is_full, field, case, request):
    A, Q, B = equation_of(case)
    (ours,) = race(Job(lambda: rse.lyapunov(A, Q)), rounds=3, warm=False)
    wrong = []
    for peer in request.config.getoption("solvers"):
        seconds, theirs = solved(peer, case)
        # pyMOR takes only a Q of the form B Bᵀ, so it gets white loads. The work is the same.
        forcing, X = (B @ B.T, rse.lyapunov(A, B @ B.T)) if peer == "pymor" else (Q, ours.answer)
        (agree, answer), own, other = (
            compared(X, theirs),
            residual(A, forcing, X),
            residual(A, forcing, theirs),
        )
        answer += f"; residual {own:.0e}, the peer's {other:.0e}"
        if not (agree and own <= 10 * max(other, 1e-14)):  # the row stays, since it took minutes
            wrong.append(peer)
            answer = f"**wrong**: {answer}"
        work, target = f"{Path(case).name}, {len(A):,} states", Target(8) if peer == "control" else None
        record(Row("`lyapunov`", work, PEERS[peer][0], ours.seconds, seconds, answer, target, is_full(field)))
    assert not wrong


def test_output_gramian(race, record, is_full, field, case):
    """The peer is charged for its Lyapunov solve alone, and we for everything from the model on."""
    fresh = []
    job = Job(lambda: rse.output_gramian(fresh[-1]), 1, lambda: fresh.append(grid_model(case)))
    (ours,) = race(job, rounds=3, warm=False)
    (seconds, W), C = solved("control", case), fresh[-1].C
    agree, answer = compared(ours.answer, C @ (C @ W).T)
    assert agree, answer
    work, times = f"{Path(case).name}, {len(W):,} states", (ours.seconds, seconds)
    record(Row("`output_gramian`", work, PEERS["control"][0], *times, answer, Target(15), is_full(field)))
