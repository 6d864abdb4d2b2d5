"""fastrse run: play the paper's scenario under attack, and compare the methods."""

import argparse
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fastrse._checks import choice, number
from fastrse._types import Mask
from fastrse.cli import figures, options
from fastrse.cli.cluster import draw_clusters
from fastrse.cli.output import note, output_folder, print_json, progress, say
from fastrse.cli.report import report
from fastrse.errors import FileError, InputError
from fastrse.estimation.blueprint import METHODS
from fastrse.estimation.estimator import Estimator
from fastrse.model import LinearModel
from fastrse.study import contest, scenario
from fastrse.study.contest import Entry
from fastrse.study.events import ATTACKS, Attack, LoadStep, site_of, size_of
from fastrse.study.loop import checked_gain
from fastrse.study.metrics import predicted_relative, unrecoverable
from fastrse.study.player import at_rest
from fastrse.study.simulation import Simulation
from fastrse.study.timing import Stopwatch

# At the library's 20 noise deviations, a believed power sensor is still better than none.
_SIZES = {kind: size for kind, (size, _) in ATTACKS.items()} | {"bias": 100.0}
_SHARE, _SHARE_TO_DETECT = 0.5, 0.4  # a detector needs an honest majority


def register(subparsers: Any) -> None:
    text = "simulate a sensor attack and compare the methods"
    parser = subparsers.add_parser("run", help=text, description=f"{text.capitalize()}.")
    options.add_case_options(parser, "rts24")
    add = parser.add_argument
    add("--methods", metavar="LIST", help=f"the first is drawn and saved ({','.join(METHODS)})")
    add("--out", metavar="FOLDER", default="fastrse-out", help="where the figures go (fastrse-out)")
    add("--save", metavar="FILE", help="store the first method's estimator, at rest")
    options.add_json_option(parser)
    options.add_estimator_options(parser, without=["method"])

    add = parser.add_argument_group("scenario").add_argument
    add("--duration", metavar="SECONDS", type=float, default=scenario.DURATION, help="of the run (300)")
    add("--seed", metavar="N", type=int, default=0, help="of the loads, the noise and the attacked buses (0)")
    add("--step-bus", metavar="BUS", help="where the load steps (3, or the largest load)")
    add("--step-size", metavar="PU", type=float, default=scenario.STEP_SIZE, help="0 for no step (0.1)")
    add("--closed-loop", action="store_true", help="let each estimate drive a droop at the generators")

    group = parser.add_argument_group("attack")
    add, targets = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add(
        "--attack", metavar="KIND", choices=list(ATTACKS), default="bias", help=f"{', '.join(ATTACKS)} (bias)"
    )
    targets("--share", type=options.fraction, help="of the buses, drawn at random (0.5; 0.4 with --detect)")
    targets("--attacked", metavar="LIST", action="append", help=f"or these sensors: {options.SENSOR_LIST}")
    add("--connected", action="store_true", help="the buses form one region")
    add("--bus", help="the region's centre, or where a coordinated attack pretends a load change")
    add("--only", metavar="KIND", help="one kind of sensor: omega or power")
    sizes = "; ".join(f"{kind}: {ATTACKS[kind][1]} ({size:g})" for kind, size in _SIZES.items() if size)
    add("--size", type=float, help=sizes)
    add("--start", metavar="SECONDS", type=float, help="when the attack starts (a fifth into the run)")
    add("--stop", metavar="SECONDS", type=float, default=math.inf, help="when it stops (never)")
    parser.set_defaults(handler=_run)


def _run(args: argparse.Namespace) -> None:
    whole = Stopwatch()
    with whole:
        result = _study(args)
    result["seconds"] = {"total": whole.seconds + whole.compiling, "compiling": whole.compiling}
    if args.json:
        print_json(result)
    else:
        say(report(result))


def _study(args: argparse.Namespace) -> dict[str, Any]:
    case = options.open_case(args)
    model, methods = case.model, _methods(args, case)
    simulation, step = _scenario(args, case)
    attack, attacked, window = simulation.attacks[0]
    folder = output_folder(args.out)
    if args.save is not None and (Path(args.save).is_dir() or not Path(args.save).parent.is_dir()):
        raise FileError(f"cannot write {args.save}: it is a folder, or its folder does not exist")

    estimators, setup = _estimators(args, case, methods)
    if args.save is not None:
        estimators[0].save(args.save)
    entries = contest.line_up(estimators, setup)
    gain = checked_gain(model, simulation.dt, entries[0].player.estimator, None) if args.closed_loop else None
    plain, shown = entries[1:3]
    for entry in (entries[0], *entries[2:]):
        with progress(f"predicting the error of {entry.name}") as tick:
            contest.predict(entry, attacked & (entry is not entries[0]), entry is shown, tick)
    panels = figures.choose_panels(model, simulation.dt, attacked, shown.std)
    with progress("simulating", "frames") as tick:
        contest.play(simulation, entries, window, [state for state, _ in panels], gain, tick)

    span = window.start * simulation.dt, window.stop * simulation.dt
    buses = len({site_of(model.sensors[i]) for i in np.flatnonzero(attacked)})
    title = f"{case.name}: a {attack.kind} attack on {buses:,} of {len(model.inputs):,} buses"
    paths = [
        figures.save(figures.estimates(model, title, span, panels, plain, shown), folder / "estimate.png")
    ]
    factor = next((estimator.factor for estimator in estimators if estimator.factor), None)
    clusters = None
    if factor is not None and case.saved is None:  # else the Gramian would be solved for the figures alone
        with progress("error against the number of clusters") as tick:
            found = scenario.survey(model, scenario.model_cuts(model, factor), factor, tick, bus=step.bus)
        paths += draw_clusters(case.name, model, found, folder)
        clusters = {
            "count": found.n_clusters,
            "step_error": found.step_error,
            "ambient_error": found.ambient_error,
        }
    return {
        "case": case.name,
        "buses": len(model.inputs),
        "states": len(model.states),
        "sensors": len(model.sensors),
        "duration": args.duration,
        "dt": simulation.dt,
        "seed": args.seed,
        "backend": estimators[0].backend,
        "factor": factor,
        "detect": estimators[0].detect,
        "closed_loop": args.closed_loop,
        "load_step": asdict(step) | {"bus": site_of(str(step.bus))},
        "attack": {
            "kind": attack.kind,
            "size": size_of(attack) if ATTACKS[attack.kind][0] else None,
            "start": span[0],
            "stop": span[1],
            "buses": buses,
            "sensors": [model.sensors[i] for i in np.flatnonzero(attacked)],
        },
        "prediction_accuracy": contest.ACCURACY if contest.is_sampled(shown) else None,
        "estimators": {entry.name: _row(model, entry, attacked, window) for entry in entries},
        "clusters": clusters,
        "figures": paths,
        "saved": args.save,
    }


def _methods(args: argparse.Namespace, case: options.Case) -> list[str]:
    if args.methods is None:
        return list(METHODS) if case.saved is None else [case.saved.method]
    methods = list(dict.fromkeys(choice("--methods", m.strip(), METHODS) for m in args.methods.split(",")))
    if case.saved is not None and methods != [case.saved.method]:
        raise InputError(
            f"--methods cannot change the saved estimator {args.case}, with method = {case.saved.method}; "
            "leave it out, or give the case itself"
        )
    return methods


def _scenario(args: argparse.Namespace, case: options.Case) -> tuple[Simulation, LoadStep]:
    duration = number("--duration", args.duration, above=0)
    dt = case.saved.dt if case.saved is not None else 1 / 30 if args.dt is None else args.dt
    step = scenario.paper_step(case.model, duration, args.step_bus, number("--step-size", args.step_size))
    start = min(duration, max(args.stop, 0.0)) / 5 if args.start is None else args.start
    share, sensors = args.share, None
    if args.attacked is not None:
        sensors = options.sensor_list(case.model, args.attacked)
    elif share is None:
        share = _SHARE_TO_DETECT if args.detect or (case.saved and case.saved.detect) else _SHARE
    size = _SIZES[args.attack] if args.size is None else args.size
    where = {"share": share, "connected": args.connected, "bus": args.bus, "only": args.only}
    attack = Attack(args.attack, sensors, size=size, start=start, stop=args.stop, **where)
    simulation = Simulation(case.model, [step, attack], duration, dt, seed=args.seed)
    if not simulation.attacks[0][2]:
        raise InputError(
            f"the attack from {start:g} s covers no frame of a run of {duration:g} s at dt = {dt:g} s"
        )
    return simulation, step


def _estimators(
    args: argparse.Namespace, case: options.Case, methods: list[str]
) -> tuple[list[Estimator], dict[str, float]]:
    if case.saved is not None:
        estimator = at_rest(case.saved)
        if estimator.distrusted:
            note("the run uses the saved design, but starts from rest with every sensor trusted")
            estimator.trust(estimator.distrusted)
        return [estimator], {}
    if len(case.model.states) > 1000:
        note(f"designing the estimators for {len(case.model.states):,} states")
    with progress("sketching the Gramian") as tick:
        return contest.design_methods(case.model, methods, tick, **options.estimator_keywords(args))


def _row(model: LinearModel, entry: Entry, attacked: Mask, window: range) -> dict[str, Any]:
    player, estimator = entry.player, entry.player.estimator
    row: dict[str, Any] = {
        "error": entry.errors.relative(),
        "stable": entry.stable,
        "predicted_error": None,
        "unrecoverable": None,
        "setup_seconds": entry.setup,
        "switch_seconds": None if player.switching is None else player.switching.seconds,
        "step_seconds": player.stepping.seconds / player.frames,
    }
    if entry.std is not None:
        row["predicted_error"] = predicted_relative(model, estimator.dt, entry.std)
        lost = unrecoverable(model, estimator.dt, entry.std)
        row["unrecoverable"] = [model.states[i] for i in np.flatnonzero(lost)]
    if entry.moved is not None:
        row["plant_moved"] = entry.moved.relative()
    if estimator.detect:
        row["detection"] = contest.alarm_summary(estimator, attacked, window)
        row["alarms"] = [asdict(alarm) for alarm in estimator.alarms]
    return row
