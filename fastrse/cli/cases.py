"""fastrse cases: the bundled cases."""

import argparse
from dataclasses import asdict
from typing import Any

from fastrse.cli.options import add_json_option
from fastrse.cli.output import print_json, say, table
from fastrse.grid.bundled import bundled_cases


def register(subparsers: Any) -> None:
    text = "list the bundled cases"
    parser = subparsers.add_parser("cases", help=text, description=f"{text.capitalize()}.")
    add_json_option(parser)
    parser.set_defaults(handler=_cases)


def _cases(args: argparse.Namespace) -> None:
    cases = bundled_cases()
    if args.json:
        print_json([asdict(case) for case in cases])
        return
    rows = [
        (c.name, f"{c.buses:,}", f"{c.generators:,}", f"{c.states:,}", c.licence, c.source) for c in cases
    ]
    say(table(["case", "buses", "generator\nbuses", "states", "licence", "source"], rows, left=(0, 4, 5)))
    say("\nCASE may also be synthetic:N (N buses), a .m, .mat, .raw or .json file, or a saved estimator.")
    say("--json adds each case's credit.")
