"""What an estimator works out when its trusted set changes, on the blocks of `kernels.layout`.

A plan depends on the trusted set alone, never on how it came about.
"""

import numpy as np

from fastrse._types import Floats, Ints
from fastrse.kernels.correction import factor_correction
from fastrse.kernels.dense import store_panels
from fastrse.kernels.jit import in_place, kernel
from fastrse.kernels.layout import CLUSTER, DROP, REDESIGN, Fixed, Live, floats, indices, matrix
from fastrse.kernels.riccati import kalman_gain
from fastrse.kernels.surrogates import plan_clusters, plan_regression


@kernel
def plan_surrogates(design: Floats, state: Floats) -> None:
    """The terms that replace the sensors left out, for `cluster` or `regression`."""
    method, status = indices(design, Fixed.METHOD)[0], indices(state, Live.PLANNED)
    phi, samples, noise = (
        matrix(design, Fixed.FACTOR),
        floats(design, Fixed.SAMPLES)[0],
        floats(design, Fixed.NOISE),
    )
    targets, sources = indices(state, Live.TARGETS), indices(state, Live.SOURCES)
    factors = floats(state, Live.FACTORS)
    if method == CLUSTER:
        p, parent = floats(design, Fixed.COEFFICIENT), indices(design, Fixed.PARENT)
        preferred = indices(design, Fixed.PREFERRED)
        count = plan_clusters(phi, samples, noise, p, parent, preferred, status, targets, sources, factors)
    else:
        neighbours = indices(design, Fixed.NEIGHBOURS)
        count = plan_regression(phi, samples, noise, neighbours, status, targets, sources, factors)
    indices(state, Live.TERMS)[0] = count


@kernel
def plan_dense_gain(design: Floats, state: Floats, left_out: Ints) -> None:
    """The Kalman gain for the sensors that are not left out."""
    noise, scale = floats(design, Fixed.NOISE), floats(design, Fixed.SCALE)
    precision = np.empty(len(noise))
    for i in range(len(noise)):
        precision[i] = 0.0 if left_out[i] else 1.0 / noise[i]
    F, Q, C = matrix(design, Fixed.TRANSITION), matrix(design, Fixed.PROCESS), matrix(design, Fixed.OUTPUT)
    K = kalman_gain(F, Q, C, precision)
    for i in range(len(scale)):
        for j in range(len(noise)):
            K[i, j] *= scale[i]
    store_panels(K, floats(state, Live.GAIN))


@in_place
def plan_sparse_gain(design: Floats, state: Floats, left_out: Ints) -> None:
    """The sparse correction for the sensors that are not left out."""
    noise, jitter = floats(design, Fixed.NOISE), floats(design, Fixed.JITTER)
    observed, weights = indices(design, Fixed.OBSERVED), floats(state, Live.WEIGHTS)
    for i in range(len(noise)):
        variance = noise[i] + (jitter[observed[i]] if observed[i] < len(jitter) else 0.0)
        weights[observed[i]] = 0.0 if left_out[i] else 1.0 / variance
    factor_correction(
        indices(design, Fixed.POSITION),
        indices(design, Fixed.STARTS),
        indices(design, Fixed.PLACES),
        indices(design, Fixed.ROWS),
        floats(design, Fixed.COUPLING),
        indices(design, Fixed.REGULATED),
        floats(design, Fixed.PRIOR),
        matrix(design, Fixed.NODE_PRIOR),
        matrix(design, Fixed.RESPONSE),
        weights,
        floats(state, Live.BALANCE),
        matrix(state, Live.LOWER),
        matrix(state, Live.PIVOTS),
    )


@kernel
def replan(design: Floats, state: Floats) -> None:
    """Bring the plan up to date with the sensors' status."""
    status, planned = indices(state, Live.STATUS), indices(state, Live.PLANNED)
    changed = False
    for i in range(len(status)):
        changed |= (status[i] != 0) != planned[i]
        planned[i] = status[i] != 0
    method = indices(design, Fixed.METHOD)[0]
    if not changed or method == DROP:
        return
    if method != REDESIGN:
        plan_surrogates(design, state)
    elif len(floats(state, Live.GAIN)):
        plan_dense_gain(design, state, planned)
    else:
        plan_sparse_gain(design, state, planned)
