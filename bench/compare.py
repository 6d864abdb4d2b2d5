"""Compare two git revisions, or one and the work tree, for speed and for answers.

The exit status is 1 for a slowdown beyond the noise, a changed answer or a workload that broke, and 2 if
the comparison could not be made.
"""

import argparse
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .problems import checked_case
from .report import CHECKOUT, RESULTS, duration, markdown, write_json
from .revisions import CompareError, commit_of, default_cache, export
from .verdict import FEWEST_PAIRS, Pass, Rounds, answer_gap, judge
from .worker import Worker
from .workloads import WORKLOADS

FAILURES = ("slower", "changed", "broken")
_SIDES = ("old", "new")
_SCREENING, _CONFIRMING = 0.2, 1.0  # seconds for each workload in each pair of processes
_FEWEST_ROUNDS = 2


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def compare_answers(
    trees: list[Path], names: list[str], case: str | None, threads: int, tolerance: float
) -> dict[str, dict[str, Any]]:
    """A row per workload. One that cannot be timed, or whose answer changed, has its verdict already."""
    with ExitStack() as stack:
        folders = {tree: Path(stack.enter_context(tempfile.TemporaryDirectory())) for tree in trees}
        workers = {tree: stack.enter_context(Worker(tree, case, threads)) for tree in folders}
        for tree, worker in workers.items():
            worker.send("answers", names, str(folders[tree]))
        replies = {tree: worker.receive() for tree, worker in workers.items()}
        old, new = (replies[tree] for tree in trees)
        rows: dict[str, dict[str, Any]] = {}
        for name in names:
            if name in new["failed"]:
                rows[name] = {"verdict": "broken", "reason": new["failed"][name]}
            elif name in old["failed"]:
                rows[name] = {"verdict": "skipped", "reason": f"the old revision gives {old['failed'][name]}"}
            elif reason := new["skipped"].get(name) or old["skipped"].get(name):
                rows[name] = {"verdict": "skipped", "reason": reason}
            else:
                gap = answer_gap(*(np.load(folders[tree] / f"{name}.npy") for tree in trees))
                rows[name] = {"answer_gap": min(gap, sys.float_info.max)}  # JSON has no infinity
                if gap > tolerance:
                    rows[name]["verdict"] = "changed"
    return rows


def paired_rounds(workers: list[Worker], name: str, seconds: float, first: int) -> Rounds:
    """The two sides take turns in the order AB BA, which cancels a drift."""
    deadline, rounds = time.perf_counter() + seconds, list[tuple[float, float]]()
    while len(rounds) < _FEWEST_ROUNDS or time.perf_counter() < deadline:
        leader = (first + len(rounds)) % 2
        times = {side: workers[side].ask("time", name) for side in (leader, 1 - leader)}
        rounds.append((times[0], times[1]))
    return rounds


def compare(options: argparse.Namespace) -> dict[str, Any]:
    revisions = [options.old, options.new]
    commits = [None if name is None else commit_of(options.repository, name) for name in revisions]
    trees = [export(options.repository, commit, options.cache) for commit in commits]
    cold = [not (tree / "numba").exists() for tree in trees]
    note("compiling, and comparing answers" if any(cold) else "comparing answers")
    start = time.perf_counter()
    rows = compare_answers(trees, options.only, options.case, options.threads, options.answer_tolerance)
    first_use, set_up = time.perf_counter() - start, defaultdict(list)
    names = [name for name, row in rows.items() if "answer_gap" in row]
    if all(row.get("verdict") == "skipped" for row in rows.values()):
        raise CompareError(f"no workload runs on both revisions: {rows[options.only[0]]['reason']}")

    def measure(names: list[str], confirming: bool) -> Pass:
        pairs, results = options.pairs * (2 if confirming else 1), defaultdict(list)
        for pair in range(pairs):
            note(f"{'confirming ' + ', '.join(names) if confirming else 'screening'}: {pair + 1} of {pairs}")
            with ExitStack() as stack:
                workers = [stack.enter_context(Worker(tree, options.case, options.threads)) for tree in trees]
                for worker in workers:
                    worker.send("set_up", names)
                seconds = [worker.receive() for worker in workers]
                for worker in workers if options.threads == 1 else ():
                    worker.ask("pin", pair // 2)
                for name in names:
                    budget = _CONFIRMING if confirming else _SCREENING
                    results[name].append(paired_rounds(workers, name, budget, pair % 2))
                    if not confirming:
                        set_up[name].append([side[name] for side in seconds])
        return results

    for name, timing in (judge(names, measure, options.tolerance) if names else {}).items():
        medians = np.median(set_up[name], axis=0).tolist()
        rows[name] = asdict(timing) | rows[name] | {"set_up": dict(zip(_SIDES, medians, strict=True))}
    return {
        **{
            side: {"revision": revisions[k] or "work tree", "commit": commits[k], "compiled_now": cold[k]}
            for k, side in enumerate(_SIDES)
        },
        **{
            key: getattr(options, key)
            for key in ("case", "threads", "pairs", "tolerance", "answer_tolerance")
        },
        "first_use_seconds": first_use,
        "seconds": time.perf_counter() - start,
        "failures": [name for name, row in rows.items() if row["verdict"] in FAILURES],
        "workloads": rows,
    }


def table(rows: dict[str, dict[str, Any]]) -> str:
    def cells(row: dict[str, Any]) -> list[str]:
        verdict = f"**{row['verdict']}**" if row["verdict"] in FAILURES else row["verdict"]
        if "reason" in row:
            return [""] * 5 + [f"{verdict}: {' '.join(row['reason'].split())}"]
        gap = row["answer_gap"]
        answer = "identical" if gap == 0 else f"{gap:.0e}" if gap <= 2 else "different"
        spread = f"{min(row['ratios']):.2f}–{max(row['ratios']):.2f}"
        return [duration(row["old"]), duration(row["new"]), f"{row['ratio']:.3f}", spread, answer, verdict]

    header = ["workload", "old", "new", "new / old", "range of pairs", "answer", "verdict"]
    return markdown(header, ([name, *cells(row)] for name, row in rows.items()))


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.compare", description=__doc__)
    add = parser.add_argument
    add("old", nargs="?", default="HEAD", help="the revision to compare with (HEAD)")
    add("new", nargs="?", help="the revision under test (the work tree)")
    add("--case", type=checked_case, help="a case for the workloads that use a grid")
    add("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), metavar="NAME", help="%(choices)s")
    add("--tolerance", type=float, default=0.08, help="the slowdown that is let pass (%(default)s)")
    add("--answer-tolerance", type=float, default=1e-6, help="the same for an answer (%(default)s)")
    add("--pairs", type=int, default=5, help="pairs of processes; twice as many confirm (%(default)s)")
    add("--threads", type=int, default=1, help="threads in each process (%(default)s)")
    add("--repository", type=Path, default=CHECKOUT, help="the git repository (this checkout)")
    add("--cache", type=Path, default=default_cache(), help="where revisions and their kernels are kept")
    add("--out", type=Path, default=RESULTS / "compare.json", help="the JSON result")
    options = parser.parse_args(arguments)
    if 2 * options.pairs < FEWEST_PAIRS:
        parser.error(f"--pairs must be at least {FEWEST_PAIRS // 2}, or no slowdown could be confirmed")
    if not (options.threads > 0 and options.tolerance > 0 and options.answer_tolerance >= 0):
        parser.error("--threads and --tolerance must be positive, and --answer-tolerance not negative")
    return options


def main(arguments: list[str] | None = None) -> int:
    options = parse(arguments)
    try:
        result = compare(options)
        print(table(result["workloads"]))
        write_json(options.out, result)
    except (CompareError, OSError) as error:
        note(f"error: {error}")
        return 2
    outcome = f"FAILED: {', '.join(result['failures'])}" if result["failures"] else "passed"
    print(f"\n{result['new']['revision']} against {options.old} {outcome} ({result['seconds']:.0f} s)")
    return 1 if result["failures"] else 0


if __name__ == "__main__":
    sys.exit(main())
