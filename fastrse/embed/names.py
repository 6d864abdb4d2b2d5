"""What the routes share: the check of their argument, and the names of their signals."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from fastrse.errors import InputError
from fastrse.estimation.estimator import Estimator
from fastrse.model import LinearModel


class Signals(NamedTuple):
    """A name per reading, per trust flag and per estimated state."""

    readings: list[str]
    flags: list[str]
    estimates: list[str]


def require_estimator(estimator: Any) -> Estimator:
    """`estimator`, which must be an Estimator."""
    if not isinstance(estimator, Estimator):
        raise InputError(f"estimator must be an Estimator, not a {type(estimator).__name__}")
    return estimator


def printable(name: str) -> str:
    """`name` with control characters, which XML and C strings cannot hold, spelled as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)


def signals(model: LinearModel, spell: Callable[[str], str]) -> Signals:
    """The model's signals in a host's spelling, in which they must stay distinct."""
    readings = [spell(name) for name in model.sensors]
    flags = [f"trust:{name}" for name in readings]
    estimates = [f"estimate:{spell(name)}" for name in model.states]
    name, times = Counter(readings + flags + estimates).most_common(1)[0]
    if times > 1:
        raise InputError(f"two signals would both be called {name!r}; rename a sensor or a state")
    return Signals(readings, flags, estimates)
