"""Import, compilation, set-up and steady state, timed apart in new processes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from bench.ratios import Phases
from bench.report import CHECKOUT

PROBE = """
import json, sys, time

start = time.perf_counter()
import fastrse as rse
result = {"import": time.perf_counter() - start, "set_up": []}

from bench.clock import median_time
from bench.problems import grid_model, half_the_sensors, noise_frames, stepping

for _ in range(int(sys.argv[2])):
    start = time.perf_counter()
    model = grid_model(sys.argv[1])
    estimator = rse.Estimator(model)
    estimator.distrust(half_the_sensors(model))
    result["estimate"] = estimator.step(noise_frames(model, 1)[0]).tolist()
    result["set_up"].append(time.perf_counter() - start)
result["step"] = median_time(stepping(estimator, noise_frames(model, 100)), 0.3)
print(json.dumps(result | {"backend": estimator.backend}))
"""


@pytest.mark.parametrize("field", ["dense", "sparse"])
def test_phases(benchmark, record, sizes, field, tmp_path):
    """Three set-ups differ by one cost each: with an empty cache, with a full one, and repeated."""
    case = getattr(sizes, field)
    if field == "sparse" and case == sizes.dense:
        pytest.skip("the same case")

    def probe(set_ups):
        command = [sys.executable, "-c", PROBE, case, str(set_ups)]
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return json.loads(subprocess.check_output(command, cwd=CHECKOUT, env=variables))

    cold = benchmark.pedantic(probe, args=(1,), rounds=1)
    compiled = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    warm = probe(2)
    assert compiled
    assert compiled == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}, "compiled again"
    assert warm["estimate"] == pytest.approx(cold["estimate"], rel=1e-6)
    (compiling,), (loading, set_up) = cold["set_up"], warm["set_up"]
    costs = compiling - loading, max(loading - set_up, 0.0), set_up, warm["step"]
    record(Phases(f"{Path(case).name}, `cluster`, {warm['backend']}", warm["import"], *costs))
