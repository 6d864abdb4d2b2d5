"""Recordings in NumPy archives and pandas frames."""

import itertools
import math
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np

from fastrse._files import as_path, reading
from fastrse._tables import MISSING, shown
from fastrse._types import Floats, PathLike
from fastrse.errors import FastRSEError, InputError, TooLargeError
from fastrse.recording.columns import Matcher, is_unit
from fastrse.recording.source import Record, Source

_BLOCK = 2**16  # values read at a time
_LARGEST_ROW = 2**26  # bytes, also of a whole list of names


def _block_rows(width: int) -> int:
    return min(max(_BLOCK // max(width, 1), 64), 256)


def _texts(stamps: Any) -> list[str]:
    """Stamps of any type as text."""
    if stamps.dtype.kind == "m":
        stamps = stamps / np.timedelta64(1, "s")
    if stamps.dtype.kind == "M":
        fine = np.datetime_data(stamps.dtype)[0] in ("ms", "us", "ns")
        return np.datetime_as_string(stamps if fine else stamps.astype("M8[s]")).tolist()
    if stamps.dtype.kind == "S":
        return [text.decode(errors="replace") for text in stamps.tolist()]
    return [str(stamp) for stamp in (stamps if stamps.dtype == np.float32 else stamps.tolist())]


class NpzSource(Source):
    """An archive with `t`, a matrix `y` and its columns' names in `sensors`, or with one array per column."""

    def __init__(self, path: PathLike, matcher: Matcher) -> None:
        self._path = as_path(path)
        self.name, self.notes = str(self._path), []
        with self._archive() as archive:
            shapes = {}
            for key in (name[:-4] for name in archive.namelist() if name.endswith(".npy")):
                with archive.open(f"{key}.npy") as file:
                    shapes[key] = _header(file)[0]
            self._keys = [key for key, shape in shapes.items() if len(shape) == 1]
            names: list[str] = []
            units: list[str] = []
            if len(shapes.get("y", ())) == 2:
                self._keys = [key for key in self._keys if matcher.is_time(key)]
                names, units = self._labels(archive, shapes, matcher.model.sensors)
            self._bind(matcher, self._keys + names, [""] * len(self._keys) + units, [], self.name)
            self.time = self.time and self.time[-1:]
            used = [*(self.time or []), *(column.position for column in self.columns)]
            lengths = {self._key(i): shapes[self._key(i)][0] for i in used}
        self._length = min(lengths.values())
        if self._length != max(lengths.values()):
            short, long = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
            raise InputError(
                f"{self.name}: {short} has {lengths[short]} frames, but {long} has {lengths[long]}"
            )

    def records(self, columns: list[int]) -> Iterator[Record]:
        rows, vectors = _block_rows(len(columns)), len(self._keys)
        with self._archive() as archive, ExitStack() as stack:
            keys = dict.fromkeys(self._key(i) for i in columns)
            readers = [self._blocks(archive, key, rows, "fiub", stack) for key in keys]
            clock = self.time and self._blocks(archive, self._key(self.time[0]), rows, "fiuMmSU", stack)
            for start in range(0, self._length, rows):
                count = min(rows, self._length - start)
                values = np.column_stack([np.empty((count, 0)), *map(next, readers)])
                if columns and columns[0] >= vectors:
                    values = values[:, np.subtract(columns, vectors)]
                stamps = _texts(next(clock)) if clock else [""] * count
                yield from map(Record, itertools.count(start), stamps, values)

    def _key(self, position: int) -> str:
        return self._keys[position] if position < len(self._keys) else "y"

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        try:
            with reading(self._path), zipfile.ZipFile(self._path) as archive:
                yield archive
        except FastRSEError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError) as error:
            raise InputError(f"{self.name} is damaged, or is not an .npz file: {error}") from None

    def _labels(
        self, archive: zipfile.ZipFile, shapes: dict[str, tuple[int, ...]], sensors: list[str]
    ) -> tuple[list[str], list[str]]:
        """The names and units of the columns of y."""
        width = shapes["y"][1]

        def texts(key: str) -> list[str]:
            if shapes[key] != (width,):
                raise InputError(f"{self.name}: y has {width} columns, but {key} has shape {shapes[key]}")
            with ExitStack() as stack:
                return [
                    text for block in self._blocks(archive, key, 1024, "SU", stack) for text in _texts(block)
                ]

        key = next((key for key in ("sensors", "names", "columns") if key in shapes), None)
        if key is None and width != len(sensors):
            raise InputError(
                f"{self.name}: y has shape {shapes['y']}, but the model has {len(sensors)} sensors; "
                "time runs down the first axis, and an array 'sensors' names the columns"
            )
        return texts(key) if key else list(sensors), texts("units") if "units" in shapes else [""] * width

    def _blocks(
        self, archive: zipfile.ZipFile, key: str, rows: int, kinds: str, stack: ExitStack
    ) -> Iterator[Any]:
        """An array's rows, some at a time."""
        file = stack.enter_context(archive.open(f"{key}.npy"))
        shape, by_column, dtype = _header(file)
        if dtype.hasobject:
            raise InputError(f"{self.name}: {key} is pickled, and is not read; save it as numbers or as str")
        if dtype.kind not in kinds:
            raise InputError(f"{self.name}: {key} cannot be of type {dtype}")
        size = dtype.itemsize * math.prod(shape[1:])
        if size > _LARGEST_ROW:
            raise TooLargeError(f"{self.name}: a row of {key} is larger than {_LARGEST_ROW >> 20} MiB")
        if archive.getinfo(f"{key}.npy").file_size - file.tell() != size * shape[0]:
            raise EOFError(f"{key} does not have the size that it declares")
        if by_column := by_column and len(shape) == 2:  # a member of an archive cannot seek quickly
            member, file = file, stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(member, file)
        for start in range(0, shape[0], rows):
            count = min(rows, shape[0] - start)
            if not by_column:
                yield np.frombuffer(file.read(count * size), dtype).reshape(count, *shape[1:])
                continue
            block = np.empty((count, shape[1]), dtype)
            for j in range(shape[1]):
                file.seek((j * shape[0] + start) * dtype.itemsize)
                block[:, j] = np.frombuffer(file.read(count * dtype.itemsize), dtype)
            yield block


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


class FrameSource(Source):
    """A pandas frame. Its index counts as the first column."""

    def __init__(self, frame: Any, matcher: Matcher) -> None:
        self._frame, self.name, self.notes = frame, "the frame", []
        labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
        levels = [[str(part).strip() for part in label if str(part).strip()] for label in labels]
        units = [parts.pop() if len(parts) > 1 and is_unit(parts[-1]) else "" for parts in levels]
        names = max(([mark.join(parts) for parts in levels] for mark in ": "), key=matcher.count)
        index = "" if frame.index.name is None else str(frame.index.name)
        counts_rows = frame.index.dtype.kind in "iu" and not (len(frame) and frame.index[0] > 1e8)
        leading = [] if counts_rows else self._stamps(0, slice(2))
        self._bind(matcher, [index, *names], ["", *units], leading, self.name)
        if self.time and self._column(self.time[-1]).dtype.kind in "mM":
            self.time, self.time_unit = self.time[-1:], ""

    def records(self, columns: list[int]) -> Iterator[Record]:
        rows = _block_rows(len(columns))
        for start in range(0, len(self._frame), rows):
            part = slice(start, start + rows)
            values, faults = self._values(self._frame.iloc[part, [i - 1 for i in columns]])
            cells = [self._stamps(i, part) for i in self.time or []] or [[""] * len(values)]
            for i, stamp in enumerate(map(" ".join, zip(*cells, strict=True))):
                yield Record(start + i, stamp, values[i], faults.get(i, ()))

    def _column(self, position: int) -> Any:
        return self._frame.iloc[:, position - 1].array if position else self._frame.index

    def _stamps(self, position: int, part: slice) -> list[str]:
        return _texts(np.asarray(self._column(position)[part]))

    def _values(self, block: Any) -> tuple[Floats, dict[int, list[tuple[int, str]]]]:
        faults: dict[int, list[tuple[int, str]]] = {}
        if all(dtype.kind in "fiub" for dtype in block.dtypes):
            return block.to_numpy(dtype=float, na_value=np.nan), faults
        values = np.full(block.shape, np.nan)
        for (i, j), cell in np.ndenumerate(block.to_numpy(dtype=object)):
            try:
                values[i, j] = float(cell)
            except (TypeError, ValueError, OverflowError):
                if str(cell).strip().lower() not in MISSING:
                    faults.setdefault(i, []).append((j, f"{shown(str(cell))} is not a number"))
        return values, faults
