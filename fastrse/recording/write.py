"""Series of named values, written a chunk at a time and atomically."""

import csv
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastrse._checks import choice, real_array
from fastrse._files import as_path, writing
from fastrse._tables import guarded
from fastrse._types import Floats, PathLike
from fastrse.errors import InputError
from fastrse.recording.stamps import is_stamp

_Sink: TypeAlias = Callable[[Floats, Floats, Sequence[str]], None]

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_KEYS = {"estimates": ("x", "states"), "recording": ("y", "sensors")}
_STAMP = np.dtype("U48")


class Write(Protocol):
    """Append frames: their times in seconds, their values (frames × names), and their stamps as text."""

    def __call__(self, t: ArrayLike, values: ArrayLike, stamps: Sequence[str] | None = None) -> None: ...


@contextmanager
def writing_series(
    path: PathLike,
    names: Sequence[str],
    *,
    units: str | Sequence[str] = "pu",
    time_unit: str = "s",
    content: str = "estimates",
) -> Iterator[Write]:
    """Yield a function that appends frames to `path`, which appears only if the block ends well.

    Text (.csv, .tsv, .txt) has the stamps, in `time_unit`, or else t, and a column "name [unit]" for each
    name. An .npz has `t`, `stamps`, `units`, and `x` and `states`; or, if `content` is "recording", `y` and
    `sensors`. Every value keeps all its digits.
    """
    suffix = as_path(path).suffix.lower()
    if suffix != ".npz" and suffix not in _SEPARATORS:
        raise InputError(f"cannot write {path}: the name must end in .csv, .tsv, .txt or .npz")
    keys = _KEYS[choice("content", content, list(_KEYS))]
    units = [units] * len(names) if isinstance(units, str) else units
    if len(units) != len(names):
        raise InputError(f"units must be one unit or {len(names)}, not {len(units)}")

    def write(t: ArrayLike, values: ArrayLike, stamps: Sequence[str] | None = None) -> None:
        t, values = real_array("t", t, 1), real_array("values", values, 2, finite=False)
        stamps = list(map(repr, t.tolist())) if stamps is None else stamps
        if values.shape != (len(t), len(names)) or len(stamps) != len(t):
            raise InputError(
                f"{len(t)} frames need as many stamps and values of shape {(len(t), len(names))}, "
                f"not {len(stamps)} and {values.shape}"
            )
        sink(t, values, stamps)

    with writing(path) as scratch:
        if suffix == ".npz":
            target = _archive(scratch, keys, names, units)
        else:
            heads = zip(["time", *names], [time_unit, *units], strict=True)
            target = _text(scratch, _SEPARATORS[suffix], [f"{n} [{u}]" if u else n for n, u in heads])
        with target as sink:
            yield write


@contextmanager
def _text(path: Path, separator: str, header: list[str]) -> Iterator[_Sink]:
    def cell(stamp: str) -> str:
        if is_stamp(stamp) and separator not in stamp and "\n" not in stamp:
            return stamp
        return '"' + guarded(stamp).replace('"', '""') + '"'

    def sink(_: Floats, values: Floats, stamps: Sequence[str]) -> None:
        for stamp, row in zip(stamps, values, strict=True):
            file.write(separator.join([cell(stamp), *map(repr, row.tolist())]) + "\n")

    # Spreadsheets take text without a byte-order mark for their own code page.
    encoding = "utf-8" if all(map(str.isascii, header)) else "utf-8-sig"
    # Another separator within a name would split it in a spreadsheet that expects that one.
    quoting: Any = (
        csv.QUOTE_ALL if any(mark in name for name in header for mark in ",;\t|\r") else csv.QUOTE_MINIMAL
    )
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=separator, lineterminator="\n", quoting=quoting).writerow(
            map(guarded, header)
        )
        yield sink


@contextmanager
def _archive(
    path: Path, keys: tuple[str, str], names: Sequence[str], units: Sequence[str]
) -> Iterator[_Sink]:
    """An array's header states its length, so the rows wait in scratch files beside the target."""
    layout: dict[str, tuple[np.dtype[Any], tuple[int, ...]]] = {
        "t": (np.dtype(float), ()),
        keys[0]: (np.dtype(float), (len(names),)),
        "stamps": (_STAMP, ()),
    }
    frames = 0

    def sink(t: Floats, values: Floats, stamps: Sequence[str]) -> None:
        nonlocal frames
        for spool, array in zip(spools, (t, values, np.array(stamps, _STAMP)), strict=True):
            spool.write(array.tobytes())
        frames += len(t)

    with ExitStack() as stack:
        spools = [stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for _ in layout]
        yield sink
        with zipfile.ZipFile(path, "w") as archive:
            for spool, (key, (dtype, shape)) in zip(spools, layout.items(), strict=True):
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    header = {"descr": dtype.str, "fortran_order": False, "shape": (frames, *shape)}
                    np.lib.format.write_array_header_1_0(member, header)
                    spool.seek(0)
                    shutil.copyfileobj(spool, member)
            for key, texts in ((keys[1], names), ("units", units)):
                with archive.open(f"{key}.npy", "w") as member:
                    np.lib.format.write_array(member, np.array(texts, dtype=str), allow_pickle=False)
