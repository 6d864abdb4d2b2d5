"""The parallel driver for tasks that multiply matrices.

A threaded BLAS would compete with the tasks for the cores, and rounds differently for each thread count.
So it is held to one thread while they run, and gets its limit back afterwards.
"""

import os
import threading
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

from fastrse.kernels.threads import R, T, parallel_map

_locks: dict[int, threading.Lock] = {}  # by process: a forked child must not wait for its parent's threads


def product_map(function: Callable[[T], R], tasks: Iterable[T]) -> list[R]:
    """`parallel_map` with one BLAS thread per task. Calls take turns, so a task must not make one."""

    def limited(task: T) -> R:
        with _libraries().limit(limits=1):  # for a BLAS whose limit is per thread
            return function(task)

    turn = _locks.setdefault(os.getpid(), threading.Lock())
    with turn, _libraries().limit(limits=1):  # for one whose limit is per process
        return parallel_map(limited, tasks)


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
