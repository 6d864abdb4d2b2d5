"""Which attacks the detector catches, and what it does on clean data: python -m bench.detection"""

import warnings

import numpy as np

import fastrse as rse
from bench.report import RESULTS, markdown, write_json

CASES = ("rts24", "ieee118")
DRAWS, START, WATCHED = 20, 40.0, 30.0
PAPERS_STEP = rse.LoadStep(bus=3, size=0.1, start=20, stop=200)
# (label, kind, share, the kind of sensor, size)
ATTACKS = [
    ("bias of 20 σ, frequency", "bias", 0.4, "omega", 20),
    ("bias of 5 σ, frequency", "bias", 0.4, "omega", 5),
    ("bias of 20 σ, power", "bias", 0.4, "power", 20),
    ("bias of 100 σ, both", "bias", 0.4, None, 100),
    ("bias of 100 σ, both, 75 % of buses", "bias", 0.75, None, 100),
    ("ramp of 1 σ/s, frequency", "ramp", 0.4, "omega", 1),
    ("ramp of 1 σ/s, frequency, 75 % of buses", "ramp", 0.75, "omega", 1),
    ("ramp of 1 σ/s, power", "ramp", 0.4, "power", 1),
    ("scaling by 2, frequency", "scaling", 0.4, "omega", 2),
    ("scaling by 2, power", "scaling", 0.4, "power", 2),
    ("freeze, frequency", "freeze", 0.4, "omega", None),
    ("freeze, power", "freeze", 0.4, "power", None),
    ("replay by 10 s, both", "replay", 0.4, None, 10),
    ("coordinated, 0.1 pu", "coordinated", 0.4, None, 0.1),
    ("coordinated, 0.1 pu, all buses", "coordinated", 1.0, None, 0.1),
]


def convictions(estimator: rse.Estimator, y: np.ndarray) -> dict[str, float]:
    """When each sensor was first distrusted."""
    estimator.reset()
    estimator.run(y)
    return {alarm.sensor: alarm.time for alarm in reversed(estimator.alarms) if alarm.distrusted}


def under_attack(estimator: rse.Estimator, attack: rse.Attack) -> list[str]:
    delays, wrong = [], 0
    for seed in range(DRAWS):
        run = rse.simulate(estimator.model, [PAPERS_STEP, attack], duration=attack.start + WATCHED, seed=seed)
        found = convictions(estimator, run.y)
        names = [estimator.model.sensors[i] for i in np.flatnonzero(run.attacked.any(axis=0))]
        delays += [found.get(name, np.inf) - attack.start for name in names]
        wrong += len(found.keys() - set(names))
    shares = (f"{100 * np.mean(np.array(delays) < limit):.1f}" for limit in (1, np.inf))
    return [" / ".join(shares), f"{wrong / DRAWS:.2g}"]


def on_clean_data(model: rse.LinearModel) -> list[str]:
    """Wrong verdicts in an hour at several set rates, then load steps at each bus that draw an alarm."""
    runs = [rse.simulate(model, [PAPERS_STEP], duration=600, seed=100 + seed).y for seed in range(6)]
    cells = []
    for rate in (0.1, 1e3, 1e6):
        estimator = rse.Estimator(model, detect=True, false_alarm_rate=rate)
        cells.append(str(sum(len(convictions(estimator, y)) for y in runs)))
    estimator = rse.Estimator(model, detect=True)
    for size in (0.1, 0.5, 2.0):
        steps = (rse.LoadStep(load, size, 5, 12) for load in model.inputs)
        alarms = [bool(convictions(estimator, rse.simulate(model, [step], duration=20).y)) for step in steps]
        cells.append(f"{sum(alarms)} of {len(alarms)}")
    return cells


def main() -> None:
    warnings.simplefilter("ignore", rse.FastRSEWarning)
    estimators = [rse.Estimator(rse.swing_model(rse.load_grid(case)), detect=True) for case in CASES]
    attacks = {
        label: rse.Attack(kind, share=share, only=only, size=size, start=START)
        for label, kind, share, only, size in ATTACKS
    }
    attacks["bias of 20 σ, frequency, from the frame of the load step"] = rse.Attack(
        "bias", share=0.4, only="omega", size=20, start=PAPERS_STEP.start
    )
    rows = [
        [label, *(cell for estimator in estimators for cell in under_attack(estimator, attack))]
        for label, attack in attacks.items()
    ]
    header = [
        "attack",
        *(f"{case}: {what}" for case in CASES for what in ("found in 1 s / 30 s, %", "wrong")),
    ]
    clean = [
        [case, *on_clean_data(estimator.model)] for case, estimator in zip(CASES, estimators, strict=True)
    ]
    clean_header = ["case", "rate 0.1", "rate 1,000", "rate 1,000,000", "0.1 pu", "0.5 pu", "2 pu"]
    print(markdown(header, rows), markdown(clean_header, clean), sep="\n\n")
    write_json(RESULTS / "detection.json", {"attacks": [header, *rows], "clean": [clean_header, *clean]})


if __name__ == "__main__":
    main()
