"""All methods and both baselines with half the buses attacked, as a Markdown table.

    python -m bench.methods [CASE ...] [--share 0.5] [--processes 1]

Both sensors of the attacked buses get a bias of 100 noise deviations from 12 s to 60 s, under ambient
load. The l1 decoder and the unprotected observer are not told which; the others are. A figure is the
median over the draws. All methods of a case are scored on the same frames: a sample of them where the
l1 decoder runs, since it solves a linear programme for each.
"""

import argparse

import fastrse as rse
from fastrse.cli.output import percent, seconds
from fastrse.study.campaign.plots import grouped, quantile, values_of

METHODS = ["cluster", "regression", "drop", "redesign", "wls", "l1", "unprotected"]
CASES = {"rts24": (20, 30), "ieee118": (7, 90), "activsg2000": (5, 1)}  # draws, and frames between scores
ERRORS = ("frequency_error", "power_error", "governor_error")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", metavar="CASE", nargs="*", default=list(CASES))
    parser.add_argument("--share", type=float, default=0.5, help="of the buses that are attacked (0.5)")
    parser.add_argument("--processes", type=int, default=1, help="more than one disturbs the times (1)")
    args = parser.parse_args()
    print("| case | method | told | frequency | power | governor | step | remarks |")
    print("| --- | --- | --- | ---: | ---: | ---: | ---: | --- |")
    for case in args.cases:
        draws, every = CASES.get(case, CASES["ieee118"])
        spec = {"cases": case, "attacks": {"kind": "bias", "size": 100}, "shares": args.share}
        spec |= {"methods": METHODS, "seeds": draws, "duration": 60, "score_every": every}
        heading = f"`{case}`, {draws} draws"
        for method, rows in grouped(rse.run_campaign(spec, processes=args.processes), "method").items():
            told = {True: "yes", False: "no", None: "-"}[rows[0]["informed"]]
            errors = [percent(quantile(values_of(rows, column), 0.5)) for column in ERRORS]
            step = seconds(quantile(values_of(rows, "step_seconds"), 0.5)).replace("us", "µs")
            remarks = [
                group[0]["message"] if status == "failed" else f"{len(group)} of {draws} {status}"
                for status, group in grouped(rows, "status").items()
                if status != "ok"
            ]
            cells = [heading, f"`{method}`", told, *errors, step, "; ".join(remarks)]
            print(f"| {' | '.join(cells)} |", flush=True)
            heading = ""


if __name__ == "__main__":
    main()
