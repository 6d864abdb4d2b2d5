"""Timing on a machine whose BLAS thread pools keep spinning after use."""

import gc
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Job(NamedTuple):
    """`run` is timed and does `units` of work. `prepare` comes before it, untimed."""

    run: Callable[[], Any]
    units: int = 1
    prepare: Callable[[], Any] = lambda: None


def settle(patience: float = 2.0) -> None:
    """Wait until no other thread of this process uses the processor."""
    deadline = time.perf_counter() + patience
    while time.perf_counter() < deadline:
        before = time.process_time()
        time.sleep(0.012)  # another thread's time is booked at the scheduler's tick, up to 10 ms late
        if time.process_time() - before < 0.002:
            return


def timed(job: Job) -> tuple[float, Any]:
    """The seconds per unit of work, and the answer."""
    job.prepare()
    collecting = gc.isenabled()
    gc.disable()
    try:
        start = time.perf_counter()
        answer = job.run()
        return (time.perf_counter() - start) / job.units, answer
    finally:
        if collecting:
            gc.enable()


def median_time(job: Job, budget: float = 1.0, least: int = 1) -> float:
    """The median over at least `least` runs, and as many more as fit `budget` seconds."""
    settle()
    deadline, times = time.perf_counter() + budget, list[float]()
    while len(times) < least or time.perf_counter() < deadline:
        times.append(timed(job)[0])
    return statistics.median(times)
