"""The detector's work on one frame; docs/detection.md has the reasoning.

A sensor is distrusted when it disagrees both with its cluster and with the observer's prediction, in one
direction and for long enough. A real event fails one of the two: the model explains it.
"""

import numpy as np

from fastrse._types import Floats, Ints
from fastrse.kernels.jit import in_place
from fastrse.kernels.layout import BY_DETECTOR

# Entries of `rules`. Durations are in frames.
THRESHOLD, SMOOTHING, SHORT_HOLD, LONG_HOLD, RECOVERY, UNREST = range(6)
# Columns of `spread`, per sensor: p (0 in a loose group, whose reference is zero); the standard deviations,
# on clean data, of the gap to the cluster and of the innovation, raw and smoothed (0 if the group's sum is
# conserved); and that of a loose group's sum.
P, GAP_STD, SMOOTH_GAP_STD, INNOVATION_STD, SMOOTH_INNOVATION_STD, BALANCE_STD = range(6)
# Columns of `evidence`, per sensor: the smoothed scores, the frames for which a verdict has been due, the
# latest gap and innovation (in a loose group, its sum), and the frames of unrest left after its last jump.
GAP_SCORE, INNOVATION_SCORE, STREAK, GAP, INNOVATION, UNREST_LEFT = range(6)
COLUMNS = 6  # of all three

QUORUM = 3  # readings that a median needs
_CLIP = 2.5  # thresholds; a spike cannot keep a smoothed score up for long
_VETO = 0.5  # thresholds; the gap bounds the false alarms, and the innovation only has to agree
_CALM = 0.7  # thresholds; a distrusted sensor whose gap stays below has recovered
# In standard deviations.
_INLIER = 3.5  # from the median: the reading joins the cluster's mean
_JUMP = 25.0  # of a loose sensor in one frame: a load step, after which the grid swings
_WITHHOLD_TIGHT, _WITHHOLD_LOOSE = 6.0, 1e4  # the reading stays out of this frame's update


@in_place
def median(values: Floats) -> float:
    """The upper median, by a quickselect whose partition has no branch to mispredict. Reorders `values`."""
    low, high, k = 0, len(values), len(values) // 2
    while True:
        a, b, c = values[low], values[(low + high) // 2], values[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        split = _partition(values, low, high, pivot)
        if k < split:
            high = split
        elif split > low:
            low = split
        else:  # the pivot is the least value: set its copies aside
            low = _partition(values, low, high, np.nextafter(pivot, np.inf))
            if k < low:
                return pivot


@in_place
def _partition(values: Floats, low: int, high: int, pivot: float) -> int:
    split = np.uint64(low)
    for k in range(np.uint64(low), np.uint64(high)):
        value = values[k]
        values[k] = values[split]
        values[split] = value
        split += np.uint64(value < pivot)
    return int(np.int64(split))


@in_place
def _gather(members: Ints, values: Floats, heard: Ints) -> int:
    """List the members that have a reading in `heard`, and count them. Later loops then never branch on it."""
    count = np.uint64(0)
    for i in members:
        heard[count] = i
        count += np.uint64(not np.isnan(values[i]))
    return int(np.int64(count))


@in_place
def _cluster_variable(heard: Ints, spread: Floats, status: Ints, values: Floats, scratch: Floats) -> float:
    """A robust ẑ: the weighted mean of the trusted readings near their median. NaN without a quorum."""
    count = np.uint64(0)
    for i in heard:
        scratch[count] = values[i] / spread[i, P]
        count += np.uint64(status[i] == 0)
    if count < QUORUM:
        return np.nan
    centre = median(scratch[:count])
    pull = weight = 0.0
    for i in heard:
        scale = 1.0 / spread[i, GAP_STD]
        gap = (values[i] - spread[i, P] * centre) * scale
        slope = spread[i, P] * scale * ((status[i] == 0) & (abs(gap) < _INLIER))
        pull += slope * gap
        weight += slope * slope
    return centre + pull / weight if weight > 0.0 else centre


@in_place
def _balance(members: Ints, heard: Ints, spread: Floats, status: Ints, values: Floats) -> tuple[float, float]:
    """The sum of a loose group's trusted readings, and the variance of those that it lacks."""
    total = lacking = 0.0
    for i in heard:
        total += values[i] * (status[i] == 0)
    for i in members:
        lacking += spread[i, GAP_STD] ** 2 * ((status[i] != 0) | np.isnan(values[i]))
    return total, lacking


@in_place
def _weigh(rules: Floats, evidence: Floats, status: int, gap: float, innovation: float, hold: float) -> bool:
    """Add one frame's scores to a sensor's evidence, and return whether its verdict is to be reversed."""
    threshold, smoothing = rules[THRESHOLD], rules[SMOOTHING]
    limit, veto = _CLIP * threshold, _VETO * threshold
    gap = evidence[GAP_SCORE] + smoothing * (min(max(gap, -limit), limit) - evidence[GAP_SCORE])
    score = evidence[INNOVATION_SCORE]
    score += smoothing * (min(max(innovation, -limit), limit) - score)
    if status & BY_DETECTOR:
        due, hold = abs(gap) < _CALM * threshold, rules[RECOVERY]
    else:
        due = abs(gap) > threshold and abs(score) > veto and gap * score > 0.0
    streak = evidence[STREAK] + 1.0 if due else 0.0
    reverse = streak >= hold
    evidence[GAP_SCORE], evidence[INNOVATION_SCORE], evidence[STREAK] = gap, score, 0.0 if reverse else streak
    return reverse


@in_place
def inspect(
    rules: Floats,
    members: Ints,
    groups: Ints,
    spread: Floats,
    expected: Floats,
    evidence: Floats,
    status: Ints,
    values: Floats,
    scratch: Floats,
    listed: Ints,
) -> bool:
    """Weigh one frame, and return whether `status` changed. Wild readings in `values` become NaN.

    Group k is members[groups[k]:groups[k + 1]], and the loose groups come first.
    """
    unrest, changed, veto = False, False, _VETO * rules[THRESHOLD]
    for k in range(len(groups) - 1):
        group = members[groups[k] : groups[k + 1]]
        tight, balance_std = spread[group[0], P] != 0.0, spread[group[0], BALANCE_STD]
        heard = listed[: _gather(group, values, listed)]
        z = total = lacking = 0.0
        if tight:
            z = _cluster_variable(heard, spread, status, values, scratch)
            if np.isnan(z):
                continue
        else:
            total, lacking = _balance(group, heard, spread, status, values)
        # What the absent members would have said upsets the balance, and the others' innovations.
        imbalance, slack = _VETO * total / np.sqrt(balance_std**2 + lacking), np.sqrt(lacking / len(group))
        direction = np.sign(total)
        hold = rules[SHORT_HOLD] if tight and not unrest else rules[LONG_HOLD]
        wild = _WITHHOLD_TIGHT if tight else _WITHHOLD_LOOSE
        for i in heard:
            gap, innovation = values[i] - spread[i, P] * z, values[i] - expected[i]
            if abs(gap) > wild * spread[i, GAP_STD] and abs(innovation) > wild * spread[i, INNOVATION_STD]:
                values[i] = np.nan
            score = innovation / (spread[i, SMOOTH_INNOVATION_STD] + slack)
            if not tight:
                # No load step upsets a conserved sum, however slowly the observer follows the step.
                conserved = spread[i, SMOOTH_INNOVATION_STD] == 0.0
                agreed = (abs(total) > 0.5 * abs(gap)) & (conserved | (score * direction > veto))
                score = imbalance * agreed
                surprise = min(abs(gap - evidence[i, GAP]), abs(innovation))
                jumped = status[i] == 0 and surprise > _JUMP * spread[i, INNOVATION_STD]
                left = rules[UNREST] if jumped else max(evidence[i, UNREST_LEFT] - 1.0, 0.0)
                evidence[i, UNREST_LEFT] = left
                unrest |= left > 0.0
            evidence[i, GAP], evidence[i, INNOVATION] = gap, innovation if tight else total
            if _weigh(rules, evidence[i], status[i], gap / spread[i, SMOOTH_GAP_STD], score, hold):
                status[i] ^= BY_DETECTOR
                changed = True
    return changed
