"""Sparse L D Lᵀ with 2 × 2 blocks and no pivoting.

One factorisation serves two kinds of system on a grid's graph: saddle-point systems with two unknowns per
bus, and complex symmetric ones, where a + ib is the block [[a, −b], [−b, −a]] acting on (Re, Im) and the
right-hand side is conjugated. A block is a row of four numbers, row-major. Entry e of L lies at
(rows[e], cols[e]); column j holds the entries starts[j]:starts[j + 1], with ascending rows.
"""

import numpy as np

from fastrse._types import Floats, Ints
from fastrse.kernels.jit import in_place, kernel


@kernel
def elimination_tree(indptr: Ints, indices: Ints) -> Ints:
    """Each column's parent in the elimination of a symmetric pattern, or −1 (Liu's algorithm)."""
    n = len(indptr) - 1
    parent, ancestor = np.full(n, -1), np.full(n, -1)
    for i in range(n):
        for e in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[e])
            while j != -1 and j < i:
                above = ancestor[j]
                ancestor[j] = i
                if above == -1:
                    parent[j] = i
                j = above
    return parent


@kernel
def fill_pattern(indptr: Ints, indices: Ints, parent: Ints, cursor: Ints, rows: Ints) -> None:
    """Advance cursor[j] once per entry of column j of L, storing its row there unless `rows` is empty."""
    seen = np.full(len(parent), -1)
    for i in range(len(parent)):
        for e in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[e])
            while j < i and seen[j] != i:
                seen[j] = i
                if len(rows):
                    rows[cursor[j]] = i
                cursor[j] += 1
                j = parent[j]


@in_place
def factor(starts: Ints, rows: Ints, lower: Floats, pivots: Floats) -> None:
    """Replace a matrix's lower and diagonal blocks with those of L and D⁻¹."""
    for k in range(len(pivots)):
        a, b, d = pivots[k, 0], pivots[k, 1], pivots[k, 3]
        scale = 1.0 / (a * d - b * b)
        a, b, d = d * scale, -b * scale, a * scale
        pivots[k, 0], pivots[k, 1], pivots[k, 2], pivots[k, 3] = a, b, b, d
        for e in range(starts[k], starts[k + 1]):
            j = rows[e]
            m0, m1, m2, m3 = lower[e, 0], lower[e, 1], lower[e, 2], lower[e, 3]
            l0, l1, l2, l3 = m0 * a + m1 * b, m0 * b + m1 * d, m2 * a + m3 * b, m2 * b + m3 * d
            lower[e, 0], lower[e, 1], lower[e, 2], lower[e, 3] = l0, l1, l2, l3
            pivots[j, 0] -= m0 * l0 + m1 * l1
            pivots[j, 1] -= m0 * l2 + m1 * l3
            pivots[j, 3] -= m2 * l2 + m3 * l3
            target = np.int64(starts[j])
            for f in range(e + 1, starts[k + 1]):
                while rows[target] != rows[f]:  # column j holds every later row of column k
                    target += 1
                m0, m1, m2, m3 = lower[f, 0], lower[f, 1], lower[f, 2], lower[f, 3]
                lower[target, 0] -= m0 * l0 + m1 * l1
                lower[target, 1] -= m0 * l2 + m1 * l3
                lower[target, 2] -= m2 * l0 + m3 * l1
                lower[target, 3] -= m2 * l2 + m3 * l3


@in_place
def solve(rows: Ints, cols: Ints, lower: Floats, pivots: Floats, x: Floats) -> None:
    """Replace the right-hand side x (n × 2) with the solution.

    Columns hold three or four entries, so a loop per column would mispredict its end each time:
    both sweeps run over the flat list of entries instead.
    """
    count = len(rows)
    for e in range(count):
        i, j = rows[e], cols[e]
        u, v = x[j, 0], x[j, 1]
        s, t = lower[e, 0] * u + lower[e, 1] * v, lower[e, 2] * u + lower[e, 3] * v
        x[i, 0] -= s
        x[i, 1] -= t
    for k in range(len(pivots)):
        u, v = x[k, 0], x[k, 1]
        s, t = pivots[k, 0] * u + pivots[k, 1] * v, pivots[k, 2] * u + pivots[k, 3] * v
        x[k, 0], x[k, 1] = s, t
    for back in range(count):
        f = np.uint64(count - 1 - back)
        i, j = rows[f], cols[f]
        u, v = x[i, 0], x[i, 1]
        s, t = lower[f, 0] * u + lower[f, 2] * v, lower[f, 1] * u + lower[f, 3] * v
        x[j, 0] -= s
        x[j, 1] -= t
