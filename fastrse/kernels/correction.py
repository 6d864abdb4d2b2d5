"""The sparse observer's measurement update; docs/method.md derives it.

The correction (ω, P) and a multiplier μ solve, with u = 1 / (1 + v W_P) per node,

    (W_ω + a² u W_P) ω − (a u + h K) μ = g_ω − a u g_P
    −(a u + h K) ω − (v u + ε + c K) μ = −v u g_P          P = u (v (g_P − μ) − a ω)

W are the sensors' weights, and g their weighted innovations. `prior` is (h, c); a row of `node_prior` holds
the columns named below; a row of `response` is a governor's (P_T, a) per unit of ω. The lower right block
is negative definite and the upper left one semidefinite, so the 2 × 2 pivots exist in any order.
"""

from fastrse._types import Floats, Ints
from fastrse.kernels import ldl
from fastrse.kernels.jit import in_place

ADMITTANCE, VARIANCE, LOAD_SHARE, LOSS, STIFFNESS = range(5)  # a, v, the load's share of v, ε and K_ii


@in_place
def factor_correction(
    position: Ints,
    starts: Ints,
    places: Ints,
    rows: Ints,
    coupling: Floats,
    regulated: Ints,
    prior: Floats,
    node_prior: Floats,
    response: Floats,
    weights: Floats,
    balance: Floats,
    lower: Floats,
    pivots: Floats,
) -> None:
    """Factor the system for `weights`, one per state and zero where unmeasured; `balance` receives u."""
    N, g, h, c = len(position), len(regulated), prior[0], prior[1]
    for i in range(N):
        a, v, k = node_prior[i, ADMITTANCE], node_prior[i, VARIANCE], node_prior[i, STIFFNESS]
        u = balance[i] = 1.0 / (1.0 + v * weights[N + i])
        j = position[i]
        pivots[j, 0] = weights[i] + a * a * u * weights[N + i]
        pivots[j, 1] = pivots[j, 2] = -(a * u + h * k)
        pivots[j, 3] = -(v * u + node_prior[i, LOSS] + c * k)
    for i in range(g):
        extra = weights[2 * N + i] * response[i, 0] ** 2 + weights[2 * N + g + i] * response[i, 1] ** 2
        pivots[position[regulated[i]], 0] += extra
    for e in range(len(rows)):
        lower[e, 0], lower[e, 3] = 0.0, -c * coupling[e]
        lower[e, 1] = lower[e, 2] = -h * coupling[e]
    ldl.factor(starts, places, rows, lower, pivots)


@in_place
def correct(
    position: Ints,
    rows: Ints,
    cols: Ints,
    regulated: Ints,
    node_prior: Floats,
    response: Floats,
    jitter: Floats,
    weights: Floats,
    balance: Floats,
    lower: Floats,
    pivots: Floats,
    pull: Floats,
    work: Floats,
    x: Floats,
) -> None:
    """Add the correction to x. `pull` is each state's weighted innovation.

    `jitter` is the variance of the part of ω that dies out within a frame. The network solve treats it
    as noise, and a bus's own sensor then restores its share.
    """
    N, g = len(position), len(regulated)
    pull_power, pull_turbine, pull_valve = pull[N:], pull[2 * N :], pull[2 * N + g :]
    power, turbine, valve, load = x[N:], x[2 * N :], x[2 * N + g :], x[2 * (N + g) :]
    for i in range(N):
        shared = balance[i] * pull_power[i]
        work[position[i], 0] = pull[i] - node_prior[i, ADMITTANCE] * shared
        work[position[i], 1] = -node_prior[i, VARIANCE] * shared
    for i in range(g):
        work[position[regulated[i]], 0] += pull_turbine[i] * response[i, 0] + pull_valve[i] * response[i, 1]
    ldl.solve(rows, cols, lower, pivots, work)
    for i in range(N):
        omega, mu = work[position[i], 0], work[position[i], 1]
        swing = node_prior[i, ADMITTANCE] * omega
        P = balance[i] * (node_prior[i, VARIANCE] * (pull_power[i] - mu) - swing)
        x[i] += omega + jitter[i] * (pull[i] - weights[i] * omega)
        power[i] += P
        load[i] -= node_prior[i, LOAD_SHARE] * (swing + P)
    for i in range(g):
        omega = work[position[regulated[i]], 0]
        turbine[i] += response[i, 0] * omega
        valve[i] += response[i, 1] * omega
