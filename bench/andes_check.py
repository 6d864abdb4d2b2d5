"""Each method's error against ANDES, an independent nonlinear simulator. docs/validation.md has the method.

    python -m bench.andes_check [CASE ...] [--draws N] [--noise FACTOR] [--backend NAME] [--json]

It needs the `andes` extra. The exit status is 1 if, on some case, no method keeps its frequency error within
10 % in every run.
"""

import argparse
import json
import sys
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

import fastrse as rse
from bench.andes_simulation import DURATION, RATE, START, files, load_step

STEPS = {"ieee14": (10, (3, 4, 14)), "npcc": (300, (11, 55, 131))}  # MW, and the buses that take it in turn
METHODS = ("cluster", "regression", "drop", "redesign")
BIAS = 0.1, 20.0  # Hz and MW, on the attacked sensors from the load step on
TARGET = 0.10


def write_recording(path, truth, grid, noise, attacked, random):
    """What a historian would export: absolute values, with noise, to a fixed number of digits."""
    scale = np.repeat([grid.frequency, grid.base_mva], len(truth.buses))
    values = np.hstack([truth.hz, truth.mw]) + noise * scale * random.standard_normal(
        (len(truth.t), len(scale))
    )
    values += np.outer(truth.t > START, attacked * np.repeat(BIAS, len(truth.buses)))
    names = [f"omega:{bus} [Hz]" for bus in truth.buses] + [f"power:{bus} [MW]" for bus in truth.buses]
    formats = ["%.3f", *np.repeat(["%.5f", "%.3f"], len(truth.buses))]
    np.savetxt(
        path, np.column_stack([truth.t, values]), formats, ",", header=",".join(["time", *names]), comments=""
    )


def errors(truth, grid, estimate):
    """‖truth − estimate‖ / ‖truth‖ of the frequency and power deviations, over all buses and frames."""
    deviations = truth.hz / grid.frequency - 1, (truth.mw - truth.mw[0]) / grid.base_mva
    estimates = np.hsplit(estimate[:, : 2 * len(truth.buses)], 2)
    return [np.linalg.norm(x - e) / np.linalg.norm(x) for x, e in zip(deviations, estimates, strict=True)]


def naive(y, attacked):
    """With no model: the mean trusted frequency at every bus, and zero for an attacked power."""
    estimate, buses = np.where(attacked, 0.0, y), y.shape[1] // 2
    estimate[:, :buses] = y[:, :buses][:, ~attacked[:buses]].mean(axis=1, keepdims=True)
    return estimate


def check(case, args, folder):
    """The median and the worst error of each estimator, over the load steps and the attack draws."""
    raw, dyr = files(case)
    grid = rse.load_grid(raw, dyr=dyr)
    model, count = rse.swing_model(grid), len(grid.buses)
    path, found = Path(folder, "recording.csv"), defaultdict(list)

    def estimator(dt, method, distrusted=()):
        est = rse.Estimator(model, dt, method, args.backend)
        est.distrust(distrusted)
        return est

    megawatts, buses = STEPS[case]
    for bus in buses:
        truth = load_step(case, bus, megawatts, args.cache)
        if not np.array_equal(truth.buses, grid.buses):
            raise RuntimeError(f"ANDES and fastrse order the buses of {case} differently")
        step = rse.LoadStep(bus=bus, size=megawatts / grid.base_mva, start=START)
        alone = rse.simulate(model, [step], duration=DURATION, dt=1 / RATE, ambient=False, noise=False)
        found["model alone"].append(errors(truth, grid, alone.x[: len(truth.t)]))
        for draw in range(args.draws):
            random = np.random.default_rng([bus, draw])
            attacked = np.tile(random.permutation(count) < count // 2, 2)
            recordings = []
            for mask in (np.zeros_like(attacked), attacked):
                noise = np.random.default_rng([bus, draw, 1])
                write_recording(path, truth, grid, args.noise * model.noise_std, mask, noise)
                recordings.append(rse.read_recording(path, model, baseline="first"))
            clean, sent = recordings
            plain = estimator(sent.dt, "drop")
            estimates = {
                "no attack": estimator(clean.dt, "drop").run(clean.y),
                "unprotected": plain.run(sent.y),
                "naive": naive(sent.y, attacked),
                **{method: estimator(sent.dt, method, attacked).run(sent.y) for method in METHODS},
            }
            for name, estimate in estimates.items():
                found[name].append(errors(truth, grid, estimate))
    rows = {
        name: {
            kind: {"median": np.median(values), "worst": np.max(values)}
            for kind, values in zip(("frequency", "power"), np.transpose(runs), strict=True)
        }
        for name, runs in found.items()
    }
    met = any(rows[method]["frequency"]["worst"] <= TARGET for method in METHODS)
    return {"backend": plain.backend, "runs": len(buses) * args.draws, "errors": rows, "met": met}


def show(case, result):
    print(f"{case}: {result['backend']} back end, {result['runs']} runs; error in %, median (worst)")
    print(f"{'':12}{'frequency':>18}{'power':>18}")
    for name, kinds in result["errors"].items():
        cells = (f"{100 * error['median']:.1f} ({100 * error['worst']:.1f})" for error in kinds.values())
        print(f"{name:12}" + "".join(f"{cell:>18}" for cell in cells))
    print(f"A frequency error within {TARGET:.0%} in every run: {'met' if result['met'] else 'MISSED'}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("cases", metavar="CASE", nargs="*", default=list(STEPS), help=" or ".join(STEPS))
    add("--draws", type=int, default=8, help="attacks on each load step (8)")
    add("--noise", type=float, default=1.0, help="the sensors' noise, as a multiple of the model's (1)")
    add("--backend", choices=("auto", "dense", "sparse"), default="auto")
    add("--cache", default=Path.home() / ".cache" / "fastrse-andes", help="for ANDES's code and simulations")
    add("--json", action="store_true")
    args = parser.parse_args()
    if args.draws < 1 or not set(args.cases) <= set(STEPS):
        parser.error(f"--draws must be positive, and a CASE is {' or '.join(STEPS)}")
    warnings.simplefilter("ignore", rse.FastRSEWarning)
    with tempfile.TemporaryDirectory() as folder:
        results = {case: check(case, args, folder) for case in args.cases}
    if args.json:
        print(json.dumps(results, indent=2))
    else:
        for case, result in results.items():
            show(case, result)
    return 0 if all(result["met"] for result in results.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
