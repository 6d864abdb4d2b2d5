"""When two answers differ, and when one revision is slower than another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

SIGNIFICANCE = 0.02  # one-sided, in the confirmation pass
FEWEST_PAIRS = 6  # fewer cannot reach that significance

Rounds = Sequence[tuple[float, float]]  # one pair of processes: the old and the new time in each round
Pass = Mapping[str, Sequence[Rounds]]  # each workload's pairs


def answer_gap(old: np.ndarray, new: np.ndarray) -> float:
    """The largest difference relative to its column's size; infinite if labels, shapes or NaNs differ."""
    if old.shape != new.shape:
        return np.inf
    if old.dtype.kind != "f" or new.dtype.kind != "f":
        return 0.0 if np.array_equal(old, new) else np.inf
    finite = np.isfinite(old)
    if not (np.array_equal(old[~finite], new[~finite], equal_nan=True) and np.isfinite(new[finite]).all()):
        return np.inf
    old, new = np.where(finite, old, 0.0), np.where(finite, new, 0.0)
    if np.array_equal(old, new):
        return 0.0
    size = np.maximum(np.abs(old), np.abs(new)).max(axis=0)
    return float(np.max(np.abs(new - old) / np.maximum(size, 1e-6 * size.max())))


def pair_ratios(pairs: Sequence[Rounds]) -> np.ndarray:
    """New time over old for each pair of processes, as the median over its rounds.

    Rounds of one pair share its memory layout, so pairs, not rounds, are the independent samples.
    """
    return np.exp([np.median([np.log(new / old) for old, new in rounds]) for rounds in pairs])


def is_above_one(ratios: np.ndarray) -> bool:
    """Wilcoxon's signed-rank test."""
    from scipy.stats import wilcoxon

    logs = np.log(ratios[ratios != 1])
    return len(logs) >= FEWEST_PAIRS and wilcoxon(logs, alternative="greater").pvalue <= SIGNIFICANCE


@dataclass
class Timing:
    """`ratio` is new time over old, and `ratios` has it per pair, both from the last pass that ran."""

    verdict: str
    old: float
    new: float
    ratio: float
    ratios: list[float]
    passes: list[Sequence[Rounds]] = field(repr=False)


def judge(
    names: list[str], measure: Callable[[list[str], bool], Pass], tolerance: float
) -> dict[str, Timing]:
    """Screen all workloads, then decide on the suspects from fresh processes alone.

    `measure(names, confirming)` runs a pass. A suspect is "slower" if it exceeds the tolerance again and its
    pairs agree, and "noisy" if they do not.
    """
    screening = measure(names, False)
    suspects = [name for name in names if np.median(pair_ratios(screening[name])) > 1 + tolerance / 2]
    confirmation = measure(suspects, True) if suspects else {}
    timings = {}
    for name in names:
        passes = [run[name] for run in (screening, confirmation) if name in run]
        ratios = pair_ratios(passes[-1])
        ratio, verdict = float(np.median(ratios)), "same"
        if ratio > 1 + tolerance:
            verdict = "slower" if is_above_one(ratios) else "noisy"
        elif ratio < 1 / (1 + tolerance) and ratios.max() < 1:
            verdict = "faster"
        old, new = np.median([times for rounds in passes[-1] for times in rounds], axis=0).tolist()
        timings[name] = Timing(verdict, old, new, ratio, ratios.tolist(), passes)
    return timings
