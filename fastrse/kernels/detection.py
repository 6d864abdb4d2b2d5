"""The detector's work on one frame; docs/detection.md has the reasoning.

A sensor is distrusted when it disagrees both with its cluster and with the observer's prediction, in one
direction and for long enough. A real event fails one of the two: the model explains it.
"""

import numpy as np

from fastrse._types import Floats, Ints
from fastrse.kernels.jit import in_place
from fastrse.kernels.layout import BY_DETECTOR, BY_USER

# Entries of `rules`. Durations are in frames.
THRESHOLD, SMOOTHING, HOLD_TIGHT, HOLD_LOOSE, RECOVERY = range(5)
# Columns of `spread`, per sensor: p (0 in a loose group, whose reference is zero) and the standard
# deviations, on clean data, of the distance from the cluster and of the innovation, raw and smoothed.
P, GAP_STD, SMOOTH_GAP_STD, INNOVATION_STD, SMOOTH_INNOVATION_STD = range(5)
# Columns of `evidence`, per sensor: the smoothed scores, the frames for which a verdict has been due,
# and the latest raw residuals.
GAP_SCORE, INNOVATION_SCORE, STREAK, GAP, INNOVATION = range(5)
COLUMNS = 5  # of both

QUORUM = 3  # readings that a median needs
_INLIER = 3.5  # standard deviations from the median within which a reading joins the mean
_CLIP = 2.5  # thresholds; a spike cannot keep a smoothed score up for long
_WITHHOLD_TIGHT, _WITHHOLD_LOOSE = 6.0, 1e4  # standard deviations; a loose sensor may see a real jump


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
def _cluster_variable(members: Ints, spread: Floats, status: Ints, values: Floats, scratch: Floats) -> float:
    """A robust ẑ: the weighted mean of the trusted readings near their median. NaN without a quorum."""
    count = 0
    for i in members:
        if status[i] == 0 and not np.isnan(values[i]):
            scratch[count] = values[i] / spread[i, P]
            count += 1
    if count < QUORUM:
        return np.nan
    centre = median(scratch[:count])
    pull = weight = 0.0
    for i in members:
        scale = 1.0 / spread[i, GAP_STD]
        gap, slope = (values[i] - spread[i, P] * centre) * scale, spread[i, P] * scale
        if status[i] == 0 and abs(gap) < _INLIER:
            pull += slope * gap
            weight += slope * slope
    return centre + pull / weight if weight > 0.0 else centre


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
) -> bool:
    """Weigh one frame, and return whether `status` changed. Wild readings in `values` become NaN.

    Group k is members[groups[k]:groups[k + 1]].
    """
    threshold, smoothing = rules[THRESHOLD], rules[SMOOTHING]
    limit, convicted, changed = _CLIP * threshold, False, False
    for k in range(len(groups) - 1):
        group = members[groups[k] : groups[k + 1]]
        tight, z, slack = spread[group[0], P] != 0.0, 0.0, 0.0
        if tight:
            z = _cluster_variable(group, spread, status, values, scratch)
            if np.isnan(z):
                continue
        else:  # what the absent members would have said ends up in the others' innovations
            for i in group:
                slack += spread[i, GAP_STD] if status[i] else 0.0
            slack /= len(group)
        hold = rules[HOLD_TIGHT] if tight else rules[HOLD_LOOSE]
        wild = _WITHHOLD_TIGHT if tight else _WITHHOLD_LOOSE
        for i in group:
            if status[i] & BY_USER or np.isnan(values[i]):
                continue
            gap, innovation = values[i] - spread[i, P] * z, values[i] - expected[i]
            gap_score = min(max(gap / spread[i, SMOOTH_GAP_STD], -limit), limit)
            score = min(max(innovation / (spread[i, SMOOTH_INNOVATION_STD] + slack), -limit), limit)
            gap_score = evidence[i, GAP_SCORE] + smoothing * (gap_score - evidence[i, GAP_SCORE])
            score = evidence[i, INNOVATION_SCORE] + smoothing * (score - evidence[i, INNOVATION_SCORE])
            if status[i] & BY_DETECTOR:
                due, wait = abs(gap_score) < 0.5 * threshold, rules[RECOVERY]
            else:
                due, wait = min(gap_score, score) > threshold or max(gap_score, score) < -threshold, hold
            streak = evidence[i, STREAK] + 1.0 if due else 0.0
            if streak >= wait:
                status[i] ^= BY_DETECTOR
                convicted |= (status[i] & BY_DETECTOR) != 0 and tight
                streak, score, changed = 0.0, 0.0, True
            evidence[i, GAP_SCORE], evidence[i, INNOVATION_SCORE], evidence[i, STREAK] = (
                gap_score,
                score,
                streak,
            )
            evidence[i, GAP], evidence[i, INNOVATION] = gap, innovation
            if abs(gap) > wild * spread[i, GAP_STD] and abs(innovation) > wild * spread[i, INNOVATION_STD]:
                values[i] = np.nan
    if convicted:  # the culprits have been bending the prediction, so the loose suspects start afresh
        for i in range(len(status)):
            if spread[i, P] == 0.0 and status[i] == 0:
                evidence[i, STREAK] = 0.0
    return changed
