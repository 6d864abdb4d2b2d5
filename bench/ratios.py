"""The rows of the suite's table, and whether each meets its target."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from .report import duration, figure, markdown


class Target(NamedTuple):
    """With `at_most`, a bound on our time over the peer's; otherwise the least speed-up."""

    value: float
    at_most: bool = False


@dataclass(frozen=True)
class Row:
    """Seconds for us and for the peer. `judged` is False where the work is not the target's own."""

    stage: str
    work: str
    peer: str
    ours: float
    theirs: float
    answer: str
    target: Target | None = None
    judged: bool = True

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs if self.target and self.target.at_most else self.theirs / self.ours

    @property
    def met(self) -> bool | None:
        if self.target is None or not self.judged:
            return None
        return self.ratio <= self.target.value if self.target.at_most else self.ratio >= self.target.value


def ratio_table(rows: Iterable[Row]) -> str:
    def cells(row: Row) -> list[str]:
        ratio, target = f"{figure(row.ratio)}×", ""
        if row.target is not None and row.met is not None:
            target = f"{'≤' if row.target.at_most else '≥'} {row.target.value:g}×"
        ratio += " its time" if row.target and row.target.at_most else " as fast"
        met = {None: "", True: "yes", False: "**no**"}[row.met]
        times = [duration(row.ours), duration(row.theirs)]
        return [row.stage, row.work, row.peer, *times, ratio, target, met, row.answer]

    header = ["stage", "work", "peer", "ours", "peer's", "ratio", "target", "met", "answers"]
    return markdown(header, map(cells, rows))


@dataclass(frozen=True)
class Phases:
    """One estimator's costs in seconds, from an empty kernel cache to the steady state."""

    work: str
    importing: float
    compiling: float
    loading: float
    set_up: float
    step: float


def phase_table(rows: Iterable[Phases]) -> str:
    header = ["estimator", "import", "compilation, once", "loading kernels", "set-up", "a step"]
    times = ((r.work, r.importing, r.compiling, r.loading, r.set_up, r.step) for r in rows)
    return markdown(header, ([work, *map(duration, rest)] for work, *rest in times))
