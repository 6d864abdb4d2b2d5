"""One campaign on one process, on two and on Dask: the wall times, and whether the tables agree.

    python -m bench.campaign_scaling [--seeds 5] [--duration 120] [--no-dask]

The defaults give 1,000 scenarios. A time is that of the whole command: start, design, table and plots.
The exit status is 1 if the tables differ in anything but their timings, or if a scenario failed.
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SPEC = """
cases = ["rts24", "ieee118"]
attacks = ["bias", "ramp", "scaling", "replay", "coordinated"]
shares = [0.1, 0.25, 0.5, 0.75, 0.9]
methods = ["cluster", "regression", "redesign", "unprotected"]
seeds = {seeds}
duration = {duration}
"""
WARM_UP = 'cases = ["rts24", "ieee118"]\nduration = 1'  # fills Numba's cache, so that no timed run compiles


def timed(spec: str, *flags: str) -> tuple[float, list[dict[str, str]]]:
    """The seconds that `fastrse campaign` takes, and its table without the timings."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "scaling.toml")).write_text(spec)
        command = [sys.executable, "-m", "fastrse", "campaign", str(path), "--out", folder, *flags]
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - start
        with Path(folder, "results.csv").open(newline="", encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
    return seconds, [{k: v for k, v in row.items() if not k.endswith("_seconds")} for row in rows]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5, help="each gives 200 scenarios (5)")
    parser.add_argument("--duration", type=float, default=120, help="of a scenario, in seconds (120)")
    parser.add_argument("--no-dask", action="store_true", help="leave Dask out")
    args = parser.parse_args()
    spec = SPEC.format(seeds=args.seeds, duration=args.duration)
    timed(WARM_UP)
    runs = {"one process": timed(spec, "--processes", "1"), "two processes": timed(spec, "--processes", "2")}
    if not args.no_dask:
        from distributed import LocalCluster

        local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
        with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
            runs["Dask, two workers"] = timed(spec, "--scheduler", cluster.scheduler_address)
    base, reference = runs["one process"]
    failed = sum(row["status"] == "failed" for row in reference)
    print(f"{len(reference):,} scenarios of {args.duration:g} s, of which {failed} failed\n")
    print("| on | seconds | speed-up | errors |\n| --- | ---: | ---: | --- |")
    for name, (seconds, rows) in runs.items():
        verdict = "reference" if rows is reference else "identical" if rows == reference else "DIFFERENT"
        print(f"| {name} | {seconds:.1f} | {base / seconds:.2f} | {verdict} |")
    return int(failed > 0 or any(rows != reference for _, rows in runs.values()))


if __name__ == "__main__":
    sys.exit(main())
