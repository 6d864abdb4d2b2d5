"""A median that allocates nothing."""

import numpy as np

from fastrse._types import Floats
from fastrse.kernels.jit import in_place


@in_place
def median(values: Floats) -> float:
    """The upper median, by a quickselect whose partition has no branch to mispredict. Reorders `values`."""
    low, high, k = 0, len(values), len(values) // 2
    while True:
        a, b, c = values[low], values[(low + high) // 2], values[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        split = _partition(values, low, high, pivot)
        if k < split:
            high = split
        elif split > low:
            low = split
        else:  # the pivot is the least value: set its copies aside
            low = _partition(values, low, high, np.nextafter(pivot, np.inf))
            if k < low:
                return pivot


@in_place
def _partition(values: Floats, low: int, high: int, pivot: float) -> int:
    split = np.uint64(low)
    for k in range(np.uint64(low), np.uint64(high)):
        value = values[k]
        values[k] = values[split]
        values[split] = value
        split += np.uint64(value < pivot)
    return int(np.int64(split))
