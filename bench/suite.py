"""Time each stage beside its peer, compare the answers, and print the ratios against their targets."""

import argparse
import sys
from pathlib import Path

import pytest

from .problems import checked_case
from .report import RESULTS


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.suite", description=__doc__)
    parser.epilog = "Other options go to pytest, such as -k linkage."
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--peers", action="store_true", help="run the slow peers, not the quick suite")
    which.add_argument("--all", action="store_true", help="run both")
    parser.add_argument("--small", action="store_true", help="shrink the work, to try the suite out")
    parser.add_argument("--case", type=checked_case, help="a case for the stages that use a grid")
    parser.add_argument("--out", type=Path, help="the JSON result; the tables go beside it")
    options, others = parser.parse_known_args()
    name, marks = (
        ("all", "") if options.all else ("peers", "peers") if options.peers else ("quick", "not peers")
    )
    out = options.out or RESULTS / f"{name}{'-small' * options.small}{'-case' * bool(options.case)}.json"
    out.parent.mkdir(parents=True, exist_ok=True)
    arguments = [
        str(Path(__file__).parent),
        "-m",
        marks,
        "-v",
        "--benchmark-quiet",
        f"--benchmark-json={out}",
    ]
    arguments += ["--small"] * options.small + [f"--case={options.case}"] * bool(options.case)
    return int(pytest.main([*arguments, *others]))


if __name__ == "__main__":
    sys.exit(main())
