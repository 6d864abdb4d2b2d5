"""The machine's measured limits: the rate of a matrix product, and of reading from each level of memory."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from fastrse.kernels.layout import aligned_zeros
from fastrse.kernels.threads import thread_count

from .clock import Job, settle, timed

# Bytes per core: meant to lie within the first, second and third cache levels, and far beyond.
WORKING_SETS = (2**14, 2**18, 2**22, 2**29)


class Machine(NamedTuple):
    """Operations per second by thread count, and bytes per second by thread count and working set."""

    flops: dict[int, float]
    bandwidth: dict[int, dict[int, float]]

    def level(self, threads: int, footprint: float) -> int:
        """The measured working set that is nearest, by ratio, to each thread's part of `footprint` bytes."""
        return min(self.bandwidth[threads], key=lambda size: abs(np.log(size * threads / footprint)))


@numba.njit(nogil=True)
def _read(words: np.ndarray, passes: int) -> int:
    """Integer sums have no latency to hide, so loads alone bound this. Chaining keeps the passes apart."""
    total = 0
    for _ in range(passes):
        seed = total
        for i in range(len(words)):
            total += words[i] ^ seed
    return total


def _best(job: Job, repeats: int = 7) -> float:
    settle()
    return 1 / min(timed(job)[0] for _ in range(repeats))


def product_rate(threads: int, n: int = 2000) -> float:
    A, B, C = np.random.default_rng(0).random((3, n, n))
    with threadpool_limits(threads):
        return _best(Job(lambda: np.matmul(A, B, out=C), 2 * n**3), 5)


def read_rate(threads: int, size: int) -> float:
    arrays, passes = [aligned_zeros(size // 8).view(np.int64) for _ in range(threads)], max(1, 2**30 // size)
    for words in arrays:
        words[:] = 1  # untouched pages would all be one page of zeros
    with ThreadPoolExecutor(threads) as pool:
        return _best(Job(lambda: list(pool.map(_read, arrays, [passes] * threads)), threads * passes * size))


def measure_machine() -> Machine:
    counts = sorted({1, thread_count()})
    return Machine(
        {threads: product_rate(threads) for threads in counts},
        {threads: {size: read_rate(threads, size) for size in WORKING_SETS} for threads in counts},
    )
