"""Seeded inputs and jobs. They use the public interface only, so that any revision can run them."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import fastrse as rse

from .clock import Job


def grid_model(case: str) -> Any:
    """A new model, with nothing cached for it, and without the notes on the case's repairs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rse.FastRSEWarning)
        return rse.swing_model(rse.load_grid(case))


def checked_case(case: str) -> str:
    """An argparse type: a case that loads, as a name or a path that holds in any directory."""
    try:
        grid_model(case)
    except rse.FastRSEError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return str(Path(case).resolve()) if Path(case).is_file() else case


def half_the_sensors(model: Any) -> list[str]:
    """The names of all sensors at a random half of the buses."""
    buses = list(dict.fromkeys(name.partition(":")[2] for name in model.sensors))
    chosen = {buses[i] for i in np.random.default_rng(0).permutation(len(buses))[: len(buses) // 2]}
    return [name for name in model.sensors if name.partition(":")[2] in chosen]


def noise_frames(model: Any, frames: int) -> np.ndarray:
    """Readings of a grid at rest. Unlike a simulation, they are the same in every revision."""
    return model.noise_std * np.random.default_rng(1).standard_normal((frames, len(model.sensors)))


def stepping(estimator: Any, Y: np.ndarray) -> Job:
    """One call of `step` per frame, from rest. The answer is the last estimate."""
    frames, step = list(Y), estimator.step

    def run() -> np.ndarray:
        for y in frames:
            x = step(y)
        return x

    return Job(run, len(frames), estimator.reset)


def running(estimator: Any, Y: np.ndarray) -> Job:
    """One call of `run`, from rest."""
    return Job(lambda: estimator.run(Y), len(Y), estimator.reset)


def distrusting(estimator: Any, names: list[str]) -> Job:
    """One call of `distrust`, from the state in which all sensors are trusted."""
    return Job(lambda: estimator.distrust(names), 1, lambda: estimator.trust(names))


def score_rows(m: int, k: int, twins: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Random Φ and p, in which row m − 1 − i depends on row i to 1e-9 for each i below `twins`."""
    random = np.random.default_rng(2)
    phi, p = random.standard_normal((m, k)), random.uniform(0.5, 2.0, m) * random.choice([-1, 1], m)
    for i in range(twins):
        phi[-1 - i] = p[-1 - i] / p[i] * phi[i] + 1e-9 * phi[-1 - i]
    return phi, p
