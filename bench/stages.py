"""Time and memory of each stage on one case, as JSON. `bench.scaling` starts one such process per case."""

import ctypes
import gc
import json
import re
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import fastrse as rse
from fastrse.clustering.factor import EXACT_LIMIT

from .clock import Job, median_time, settle, timed
from .problems import distrusting, grid_model, half_the_sensors, noise_frames, stepping

STAGES = {
    "model": "model",
    "exact": "exact factor",
    "sketch": "sketched factor",
    "clustering": "clustering",
    "design": "observer design",
    "distrust": "distrust",
    "step": "step",
}

Measure = Callable[[str, Job], Any]


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _new_peak() -> int | None:
    """Return freed memory to the system and restart the peak from the present size. Linux only."""
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    return _resident("VmRSS")


def set_up(case: str, measure: Measure, backend: str = "auto") -> Any:
    """The stages up to a designed estimator. The design finds its factor known, so that counts once."""
    model = measure("model", Job(lambda: grid_model(case)))
    if len(model.states) <= EXACT_LIMIT:
        measure("exact", Job(lambda: rse.gramian_factor(model, factor="exact")))
    measure("sketch", Job(lambda: rse.gramian_factor(model, factor="sketch")))
    measure("clustering", Job(lambda: rse.cluster_outputs(model, theta=0.05)))
    return measure("design", Job(lambda: rse.Estimator(model, method="cluster", backend=backend)))


def in_operation(estimator: Any) -> dict[str, Job]:
    """`distrust` leaves half the sensors distrusted, and the steps are taken so."""
    model = estimator.model
    Y = noise_frames(model, max(30, 200_000 // len(model.sensors)))
    return {"distrust": distrusting(estimator, half_the_sensors(model)), "step": stepping(estimator, Y)}


def measure_case(case: str, budget: float = 1.0) -> dict[str, Any]:
    """Set-up is repeated while `budget` seconds last. Memory is that of the first time."""
    for small, backend in (("rts24", "dense"), ("ieee118", "sparse")):  # loads or compiles the kernels
        for job in in_operation(set_up(small, lambda _, job: job.run(), backend)).values():
            timed(job)
    times, memory = defaultdict(list), dict[str, dict[str, int | None]]()

    def measure(stage: str, job: Job) -> Any:
        settle()
        start = None if stage in memory else _new_peak()
        seconds, answer = timed(job)
        peak = None if start is None else _resident("VmHWM")
        memory.setdefault(stage, {"added_bytes": start and peak and max(peak - start, 0), "peak_bytes": peak})
        times[stage].append(seconds)
        return answer

    deadline = time.perf_counter() + budget
    estimator = set_up(case, measure)
    while time.perf_counter() < deadline:
        estimator = set_up(case, measure)
    for stage, job in in_operation(estimator).items():
        measure(stage, job)
        times[stage] = [median_time(job, budget, least=5)]
    return {
        "case": case,
        "buses": sum(name.startswith("omega:") for name in estimator.model.states),
        "states": len(estimator.model.states),
        "backend": estimator.backend,
        "factor": estimator.factor,
        "stages": {stage: {"seconds": statistics.median(times[stage]), **memory[stage]} for stage in times},
    }


if __name__ == "__main__":
    print(json.dumps(measure_case(sys.argv[1])))
