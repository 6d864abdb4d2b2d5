"""An attack as it acts on a stream of simulated readings."""

import numpy as np

from fastrse._checks import require_memory
from fastrse._types import Floats, Mask
from fastrse.model import LinearModel
from fastrse.plant import Plant
from fastrse.study.events import Attack, size_of
from fastrse.study.targets import fictitious_load


class Attacker:
    """One attack on the sensors in `mask` during the frames in `window`, for one pass over a simulation."""

    def __init__(self, model: LinearModel, dt: float, attack: Attack, mask: Mask, window: range) -> None:
        self._kind, self._size, self._dt, self._window = attack.kind, size_of(attack), dt, window
        self._taken = taken = np.flatnonzero(mask)
        self._noise = model.noise_std[taken]
        if self._kind == "replay":
            delay = max(round(min(self._size / dt, window.stop)), 1)
            require_memory(f"a replay of {self._size:g} s", 8 * delay * len(taken), "shorten the delay")
            self._past = np.zeros((delay, len(taken)))  # a ring; before time zero the grid was at rest
        if self._kind == "coordinated":
            self._twin, self._C = Plant(model, dt, False, None), model.C[taken]
            self._load = self._size * np.eye(1, len(model.inputs), fictitious_load(model, attack, mask))

    def falsify(self, first: int, y: Floats) -> None:
        """Change the frames from `first` on, in place. They lie all inside the window or all outside."""
        active = first in self._window
        if self._kind == "replay":
            self._replay(first, y, active)
        elif active:
            y[:, self._taken] = self._sent(first - self._window.start, y[:, self._taken])

    def _replay(self, first: int, y: Floats, active: bool) -> None:
        for k, frame in enumerate(y, first):
            slot, reading = k % len(self._past), frame[self._taken]
            if active:
                frame[self._taken] = self._past[slot]
            self._past[slot] = reading

    def _sent(self, elapsed: int, y: Floats) -> Floats | float:
        match self._kind:
            case "bias":
                return y + self._size * self._noise
            case "ramp":
                return y + np.outer((elapsed + np.arange(len(y))) * self._dt, self._size * self._noise)
            case "scaling":
                return self._size * y
            case "freeze":
                if elapsed == 0:
                    self._held: Floats = y[0]
                return self._held
            case "coordinated":
                loads = np.broadcast_to(self._load, (len(y), self._load.size))
                return y + self._twin.advance(len(y), loads) @ self._C.T
        return np.nan
