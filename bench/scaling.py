"""Time and peak memory per stage from 24 to 25,000 buses, each size in a process of its own."""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .problems import checked_case
from .report import CHECKOUT, RESULTS, amount, duration, environment, markdown, write_json
from .scaling_plot import plot
from .stages import STAGES

# The larger grids are of one family, so that an exponent shows the size and not the kind of grid.
CASES = {"rts24": 24, "ieee118": 118, "ieee300": 300}
CASES |= {f"synthetic:{buses}": buses for buses in (1000, 2000, 4000, 10_000, 25_000)}
FIT_FROM, STEP_EXPONENT = 1000, 1.2


def exponent(results: list[dict[str, Any]], stage: str) -> float | None:
    """The least-squares slope of log time against log buses from FIT_FROM buses on, if there is one."""
    sized = [r for r in results if r["buses"] >= FIT_FROM and stage in r["stages"]]
    if len({r["buses"] for r in sized}) < 2:
        return None
    buses, seconds = [r["buses"] for r in sized], [r["stages"][stage]["seconds"] for r in sized]
    return float(np.polyfit(np.log(buses), np.log(seconds), 1)[0])


def tables(results: list[dict[str, Any]], exponents: dict[str, float | None]) -> str:
    def cells(result: dict[str, Any], key: str, show: Any) -> list[str]:
        values = (result["stages"].get(stage, {}).get(key) for stage in STAGES)
        return ["" if value is None else show(value) if value else "0" for value in values]

    def peak(result: dict[str, Any]) -> str:
        most = max(stage["peak_bytes"] or 0 for stage in result["stages"].values())
        return amount(most) if most else ""

    names = [Path(r["case"]).name for r in results]
    times = [
        [name, f"{r['states']:,}", f"{r['backend']}, {r['factor']}", *cells(r, "seconds", duration)]
        for name, r in zip(names, results, strict=True)
    ]
    memory = [
        [name, *cells(r, "added_bytes", amount), peak(r)] for name, r in zip(names, results, strict=True)
    ]
    parts = []
    if (step := exponents["step"]) is not None:
        times.append(["exponent", "", "", *("" if e is None else f"{e:.2f}" for e in exponents.values())])
        buses = [r["buses"] for r in results if r["buses"] >= FIT_FROM]
        parts.append(
            f"From {min(buses):,} to {max(buses):,} buses a step's time grows as N^{step:.2f}: "
            f"the target of at most N^{STEP_EXPONENT} is {'met' if step <= STEP_EXPONENT else '**missed**'}."
        )
    time_table = markdown(["time", "states", "back end, factor", *STAGES.values()], times)
    return "\n\n".join(
        [time_table, markdown(["added memory", *STAGES.values(), "whole process"], memory), *parts]
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.scaling", description=__doc__)
    parser.add_argument("--case", nargs="+", type=checked_case, help="these cases, not the standard ones")
    parser.add_argument("--up-to", type=int, default=25_000, metavar="BUSES", help="leave out larger ones")
    parser.add_argument(
        "--out", type=Path, default=RESULTS / "scaling.json", help="tables and plot go beside it"
    )
    parser.add_argument("--redraw", action="store_true", help="measure nothing: take the results in --out")
    options = parser.parse_args()
    cases = options.case or [case for case, buses in CASES.items() if buses <= options.up_to]
    if not cases:
        parser.error(f"--up-to must be at least {min(CASES.values())}")
    if options.redraw and not options.out.is_file():
        parser.error(f"{options.out}: no such file")
    if options.redraw:
        saved = json.loads(options.out.read_text())
    else:
        saved = {"environment": environment(), "cases": [], "failed": []}
        for case in cases:
            print(f"measuring {case}", file=sys.stderr)
            run = subprocess.run(
                [sys.executable, "-m", "bench.stages", case], cwd=CHECKOUT, stdout=subprocess.PIPE
            )
            if run.returncode:
                print(f"{case} failed with status {run.returncode}", file=sys.stderr)
                saved["failed"].append(case)
            else:
                saved["cases"].append(json.loads(run.stdout))
    results = sorted(saved["cases"], key=lambda result: result["buses"])
    exponents = {stage: exponent(results, stage) for stage in STAGES}
    write_json(options.out, saved | {"exponents": exponents})
    if results:
        print(text := tables(results, exponents))
        options.out.with_suffix(".md").write_text(text + "\n", encoding="utf-8")
        plot(results, exponents, saved["environment"], options.out.with_suffix(".png"))
    return 1 if saved["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
