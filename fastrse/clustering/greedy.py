"""Greedy clusters at a given θ, and the search for θ by count or by trusted sensors."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastrse._types import Floats, Ints, Mask
from fastrse.clustering.dendrogram import in_order, members_of
from fastrse.clustering.groups import sensor_groups
from fastrse.clustering.scores import ALL_PAIRS, Scores, spans
from fastrse.kernels.blas import product_map
from fastrse.kernels.greedy import admit_rows
from fastrse.model import LinearModel

_STRIP = 256  # rows


class Pass(NamedTuple):
    """Labels from 0, which every θ with diameter ≤ θ < refused gives."""

    labels: Ints
    diameter: float
    refused: float


class GreedyGroup:
    """Greedy passes over the rows of one group. Scores are kept between passes if they are few."""

    def __init__(self, phi: Floats, p: Floats) -> None:
        self._scores = Scores(phi, p)
        self._kept = list(self._strips()) if len(p) <= ALL_PAIRS else None

    def at(self, theta: float) -> Pass:
        """The pass at `theta`."""
        m = len(self._scores)
        labels, farthest, bounds = np.empty(m, np.int64), np.empty(m + 1), np.array([0, np.inf])
        for top, strip in self._kept or self._strips():
            admit_rows(strip, top, float(theta), labels, farthest, bounds)
        return Pass(labels, float(bounds[0]), float(bounds[1]))

    def _strips(self) -> Iterator[tuple[int, Floats]]:
        for rows in spans(0, len(self._scores), _STRIP):
            yield rows.start, self._strip(rows)

    def _strip(self, rows: slice) -> Floats:
        strip = np.empty((rows.stop - rows.start, rows.stop))

        def fill(columns: slice) -> None:
            strip[:, columns] = self._scores.tile(rows, columns)

        product_map(fill, spans(0, rows.stop))
        return strip


class Greedy:
    """Greedy clusters of a model's sensors, with the three cuts of a `Forest`."""

    def __init__(self, model: LinearModel, phi: Floats) -> None:
        groups = sensor_groups(model, phi)
        self.p, self.group = groups.p, groups.label
        self._members = members_of(groups.label)
        self._groups = [GreedyGroup(*groups.rows(phi, members)) for members in self._members]

    def at_height(self, theta: float) -> tuple[Ints, float]:
        """The labels at `theta`, and the largest score within a cluster."""
        return self._at(theta)[:2]

    def at_count(self, count: int) -> tuple[Ints, float]:
        """The labels of `count` clusters, and a bound on the scores within them."""
        labels, theta, _ = _lowest(self._at, lambda labels: labels.max() < count)
        # The count can jump past its target. A subset keeps the bound, so late joiners leave again.
        joiners = np.setdiff1d(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
        missing = count - labels.max() - 1
        labels[joiners[::-1][:missing]] = np.arange(count - missing, count)
        return in_order(labels), theta

    def covering(self, trusted: Mask) -> tuple[Ints, float]:
        """Labels that leave a trusted sensor in each cluster, from a search per group, and the largest θ."""

        def search(group: GreedyGroup, mask: Mask) -> Pass:
            return _lowest(group.at, lambda labels: len(np.unique(labels[mask])) > labels.max())

        passes = [
            search(group, trusted[rows]) for group, rows in zip(self._groups, self._members, strict=True)
        ]
        return self._joined(passes)[:2]

    def _at(self, theta: float) -> Pass:
        return self._joined([group.at(theta) for group in self._groups])

    def _joined(self, passes: list[Pass]) -> Pass:
        labels = np.empty(len(self.p), np.int64)
        for members, result in zip(self._members, passes, strict=True):
            labels[members] = members[result.labels]  # distinct between groups
        return Pass(in_order(labels), max(x.diameter for x in passes), min(x.refused for x in passes))


def _lowest(run: Callable[[float], Pass], enough: Callable[[Ints], bool]) -> Pass:
    """A pass that is `enough` while the one just below it is not, by bisection. θ = ∞ must be enough."""
    low = run(0.0)
    if enough(low.labels):
        return low
    high = run(np.inf)
    while low.refused < high.diameter:
        middle = np.sqrt(low.refused) * np.sqrt(high.diameter)  # scores span many decades
        trial = run(middle if low.refused < middle < high.diameter else low.refused)
        low, high = (low, trial) if enough(trial.labels) else (trial, high)
    return high
