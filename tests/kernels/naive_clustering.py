"""Slow, obvious twins of the clustering kernels."""

from decimal import Decimal, localcontext

import numpy as np
from scipy.spatial.distance import squareform

POOL = {"complete": np.max, "average": np.mean, "single": np.min}


def scores(phi, p):
    """The square matrix of scores, straight from the definition."""
    out = np.empty((len(p), len(p)))
    for i in range(len(p)):
        both_zero = (p == 0) & (p[i] == 0)
        p_i, p_j = np.where(both_zero, 1, p[i]), np.where(both_zero, 1, p)
        length = np.hypot(p_i, p_j)
        out[i] = np.linalg.norm(np.outer(p_j / length, phi[i]) - (p_i / length)[:, None] * phi, axis=1)
    return out


def precise_score(x, y, p_x, p_y):
    """One score in 60-digit arithmetic."""
    with localcontext(prec=60):
        a, b = Decimal(p_y), Decimal(p_x)
        total = sum((a * Decimal(u) - b * Decimal(v)) ** 2 for u, v in zip(x, y, strict=True))
        return float((total / (a * a + b * b)).sqrt())


def greedy(square, theta):
    """Take the first free row, then every free row within theta of all members so far; repeat."""
    labels = np.full(len(square), -1)
    while (labels < 0).any():
        members = []
        for i in np.flatnonzero(labels < 0):
            if all(square[i, j] <= theta for j in members):
                members.append(i)
        labels[members] = labels.max() + 1
    return labels


def check_linkage(Z, s, method):
    """Replay Z: each merge must join a closest pair of clusters, so any tie-break passes."""
    square = squareform(s)
    clusters = {i: [i] for i in range(len(square))}
    assert Z.shape == (len(square) - 1, 4)

    def distance(a, b):
        return POOL[method](square[np.ix_(clusters[a], clusters[b])])

    known = {(a, b): square[a, b] for b in clusters for a in range(b)}
    for node, (a, b, height, size) in enumerate(Z, len(square)):
        assert np.isclose(height, known[a, b], rtol=1e-12, atol=0)
        assert height <= min(known.values()) * (1 + 1e-12)
        clusters[node] = clusters.pop(a) + clusters.pop(b)
        assert size == len(clusters[node])
        known = {pair: value for pair, value in known.items() if a not in pair and b not in pair}
        known |= {(other, node): distance(other, node) for other in clusters if other != node}


def sides(children, leaves):
    """The leaves on either side of each merge."""
    below = [[i] for i in range(leaves)]
    for a, b in children:
        yield below[a], below[b]
        below.append(below[a] + below[b])
