"""Greedy clustering: each row joins the first cluster whose every member is within θ of it."""

from fastrse._types import Floats, Ints
from fastrse.kernels.jit import kernel


@kernel
def admit_rows(strip: Floats, top: int, theta: float, labels: Ints, farthest: Floats, bounds: Floats) -> None:
    """Label the rows from `top` on, given their scores against all earlier rows, which have labels.

    `bounds` keeps the largest distance admitted and the smallest refused: every θ from the first up to, but
    not including, the second gives the same labels. `farthest` is scratch, one entry per label.
    """
    count = 0
    for j in range(top):
        count = max(count, labels[j] + 1)
    for r in range(len(strip)):
        row = strip[r]
        for k in range(count + 1):
            farthest[k] = 0.0
        for j in range(top + r):
            if row[j] > farthest[labels[j]]:
                farthest[labels[j]] = row[j]
        k = 0
        while farthest[k] > theta:  # the new, empty cluster at `count` admits anything
            bounds[1] = min(bounds[1], farthest[k])
            k += 1
        bounds[0] = max(bounds[0], farthest[k])
        labels[top + r] = k
        count = max(count, k + 1)
