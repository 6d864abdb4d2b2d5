"""simulate: a whole scenario as arrays."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fastrse._checks import require_memory
from fastrse._types import Floats, Mask
from fastrse.model import LinearModel
from fastrse.study.events import Attack, LoadStep
from fastrse.study.simulation import Simulation


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A simulation, with time down the first axis.

    `t` is in seconds, `x` holds the true states, and `y` the readings as they arrive, with noise and
    attacks. `attacked` has the shape of `y`, and is True where a sensor is under attack.
    """

    t: Floats
    x: Floats
    y: Floats
    attacked: Mask

    def __repr__(self) -> str:
        return f"<Run: {len(self.t)} frames, {self.x.shape[1]} states, {self.y.shape[1]} sensors>"


def simulate(
    model: LinearModel,
    events: Iterable[LoadStep | Attack] = (),
    duration: float = 300,
    dt: float = 1 / 30,
    ambient: bool = True,
    noise: bool = True,
    seed: int = 0,
) -> Run:
    """Play `events` on `model` from rest, with a frame at 0, dt, 2 dt, … before `duration` seconds.

    `ambient` adds the model's random loads and `noise` its sensor noise. Loads, noise and each attack's
    choice of buses have random streams of their own, so switching one leaves the others as they were.
    """
    simulation = Simulation(model, events, duration, dt, ambient, noise, seed)
    frames, n, m = simulation.frames, len(model.states), len(model.sensors)
    require_memory(f"a run of {frames} frames", frames * (8 + 8 * n + 9 * m), "shorten the duration")
    run = Run(np.empty(frames), np.empty((frames, n)), np.empty((frames, m)), np.empty((frames, m), bool))
    for chunk in simulation.chunks():
        rows = slice(chunk.first, chunk.first + len(chunk.t))
        run.t[rows], run.x[rows], run.y[rows], run.attacked[rows] = chunk.t, chunk.x, chunk.y, chunk.attacked
    return run
