"""The uniform grid of frames behind a recording's stamps, found in one pass in bounded memory."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fastrse.errors import InputError, TooLargeError
from fastrse.recording.period import frame_period, resolution, simple_period
from fastrse.recording.source import Record, Source, counted
from fastrse.recording.stamps import Clock

LATEST = 100  # frames by which a row may be out of order
_LONGEST_GAP = 10_000  # frames
_HEAD = 1024  # stamps that the period is first taken from
_OFF_GRID = 0.4  # of a period


class Timeline:
    """Frame k of `frames` is at `start + k * dt`; `placed` gives each row its k."""

    def __init__(
        self, source: Source, dt: float | None, day_first: bool | None, max_gap: float | None
    ) -> None:
        self._source, self._max_gap = source, max_gap
        self.notes: list[str] = []
        if source.time is None and dt is None:
            raise InputError(f"{source.name} has no time column; name one 'time', or give dt")
        self._counted = dt if source.time is None else None
        first = next(self._records([]), None)
        if first is None:
            raise InputError(f"{source.name} holds no frames")
        try:
            stamps = (record.stamp for record in self._records([]))
            self.clock = Clock(stamps, source.time_unit, day_first, source.plain if source.time else str)
        except InputError:
            raise
        except ValueError as error:
            raise source.error(first.line, str(error)) from None
        head = np.unique([self._read(record)[0] for record in itertools.islice(self._records([]), _HEAD)])
        if dt is None and len(head) < 2:
            raise source.error(first.line, "one time stamp does not tell the frame period; give dt")
        self._period = frame_period(head) if dt is None else dt
        if self._period < 1e-4 and 2e4 < head[0] < 8e4 and not (source.time_unit or self.clock.dated):
            raise source.error(first.line, "the stamps look like spreadsheet days; head them 'time [d]'")
        if self._period < 1e-9:
            raise source.error(first.line, f"frames {self._period:g} s apart are closer than a nanosecond")
        origin = self._read(first)[0]
        turns = (head[np.argsort(np.abs(head - origin))[:12]] - origin) / self._period
        self._anchor = origin + self._period * float(np.angle(np.exp(2j * np.pi * turns).sum())) / (2 * np.pi)
        self._first = 0
        self._rows: int | None = None
        self._survey(dt is not None, resolution(head))

    def placed(self, columns: list[int]) -> Iterator[tuple[int, float, str, Record]]:
        """Each row's frame, seconds, label and record, in the file's order."""
        period, anchor = self._period, self._anchor
        latest, newest, settled, rows = 0, None, 12, 0
        for record in itertools.islice(self._records(columns), self._rows):
            seconds, label = self._read(record)
            position = (seconds - anchor) / period
            k = round(position)
            if newest and not -LATEST <= k - latest <= 1:
                self._check_jump(k - latest, record, newest)
            if abs(position - k) > _OFF_GRID:
                if k - latest < 10:
                    cause = f"{label} lies between frames {period:.6g} s apart; frames must be evenly spaced"
                    raise self._source.error(record.line, cause)
                settled = 0  # a recorder that starts again has a new phase
            settled += 1
            anchor += (position - k) * period / min(settled, 16)  # follows a clock that drifts
            if k > latest or newest is None:
                latest, newest = k, record
            rows += 1
            yield k - self._first, seconds, label, record
        if self._rows is not None and (rows, latest - self._first + 1) != (self._rows, self.frames):
            raise InputError(f"{self._source.name} changed while it was read")

    def _records(self, columns: list[int]) -> Iterator[Record]:
        records = self._source.records(columns)
        if (dt := self._counted) is None:
            return records
        return (record._replace(stamp=repr(i * dt)) for i, record in enumerate(records))

    def _read(self, record: Record) -> tuple[float, str]:
        try:
            return self.clock.read(record.stamp)
        except ValueError as error:
            raise self._source.error(record.line, str(error)) from None

    def _check_jump(self, jump: int, record: Record, newest: Record) -> None:
        stamps = f"from {newest.stamp.strip()} ({self._source.place(newest.line)}) to {record.stamp.strip()}"
        if jump < 0:
            cause = f"time runs back {stamps}, more than {LATEST} frames; mend the stamp, or sort the rows"
            raise self._source.error(record.line, cause)
        limit = _LONGEST_GAP * self._period if self._max_gap is None else self._max_gap
        if (jump - 1) * self._period > limit * (1 + 1e-9):
            raise TooLargeError(
                f"{self._source.name}, {self._source.place(record.line)}: time jumps {stamps}, a gap of more "
                f"than {limit:.6g} s; mend the stamp, or raise max_gap"
            )

    def _survey(self, given: bool, rounding: float) -> None:
        """Walk through all stamps: count the frames, refine the period and note what is amiss."""
        repeated, late, drift = _Tally(), _Tally(), _Line()
        seen: dict[int, int] = {}  # the latest frame in each slot of a ring
        first, last, previous, stutters = (math.inf, 0.0), (-math.inf, 0.0), None, 0
        gap: tuple[float, int] = (0, 0)
        for k, seconds, _, record in self.placed([]):
            stutters += k == previous
            previous = k
            if seen.get(k % (LATEST + 1)) == k:
                repeated.add(record.line)
                continue
            seen[k % (LATEST + 1)] = k
            if k < last[0]:
                late.add(record.line)
            elif drift.count:
                gap = max(gap, (k - last[0], record.line))
            first, last = min(first, (k, seconds)), max(last, (k, seconds))
            drift.add(k, seconds - self._anchor - k * self._period)
        self._first, self._rows = int(first[0]), drift.count + repeated.count
        self.start, self.end, self.frames = first[1], last[1], int(last[0] - first[0]) + 1
        self._settle_period(drift, given, rounding)

        name, place, lost = self._source.name, self._source.place, self.frames - drift.count
        if stutters > max(5, self._rows / 10):
            raise self._source.error(
                repeated.line,
                f"{stutters} of {self._rows} rows fall in the frame of the row before, with frames "
                f"{self.dt:.6g} s apart; each frame needs one row, and a stamp with enough digits",
            )
        if lost > max(_LONGEST_GAP, 100 * drift.count) and self._max_gap is None:
            raise TooLargeError(
                f"{name}: {drift.count} rows would fill {self.frames} frames {self.dt:.6g} s apart; "
                "check the stamps and dt, or set max_gap"
            )
        for tally, what in (
            (repeated, "dropped {} with a repeated stamp"),
            (late, "sorted {} that ran backward in time"),
        ):
            if tally.count:
                self.notes.append(
                    f"{name}: {what.format(counted(tally.count, 'row'))}, the first at {place(tally.line)}"
                )
        if lost:
            self.notes.append(
                f"{name}: {counted(lost, 'lost frame')} of {self.frames}, read as missing; "
                f"the longest gap ends at {place(gap[1])}"
            )

    def _settle_period(self, drift: "_Line", given: bool, rounding: float) -> None:
        self.dt, name = self._period, self._source.name
        slope = drift.slope()
        if drift.xx and (abs(slope) * self.frames > self.dt or not (given or simple_period(self.dt))):
            error = drift.scatter(slope) / math.sqrt(drift.xx)
            fitted = simple_period(self.dt + slope, 3 * error) or float(f"{self.dt + slope:.11e}")
            if given and abs(slope) > 1e-3 * self.dt:
                raise InputError(f"{name}: the frames are {fitted:.6g} s apart, but dt is {self.dt:.6g}")
            self.dt = self.dt if given else fitted
        scatter = drift.scatter(self.dt - self._period)
        if scatter > max(0.05 * self.dt, 0.4 * rounding if rounding < 0.9 * self.dt else 0):
            self.notes.append(
                f"{name}: the stamps stray by {scatter:.2g} s (rms) from frames {self.dt:.6g} s apart, "
                "and are read as evenly spaced"
            )


class _Tally:
    """How often something happened, and the line where it first did."""

    count = line = 0

    def add(self, line: int) -> None:
        self.line = self.line if self.count else line
        self.count += 1


class _Line:
    """A running least-squares line, by Welford's updates."""

    count = 0
    x = y = xx = xy = yy = 0.0

    def add(self, x: float, y: float) -> None:
        self.count += 1
        dx, dy = x - self.x, y - self.y
        self.x += dx / self.count
        self.y += dy / self.count
        self.xx += dx * (x - self.x)
        self.xy += dx * (y - self.y)
        self.yy += dy * (y - self.y)

    def slope(self) -> float:
        return self.xy / self.xx if self.xx else 0.0

    def scatter(self, slope: float) -> float:
        """The root-mean-square distance from the best line of this slope."""
        return math.sqrt(max(self.yy - 2 * slope * self.xy + slope**2 * self.xx, 0) / self.count)
