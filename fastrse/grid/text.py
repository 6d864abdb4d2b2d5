"""The text of a case file, however an editor saved it."""

import json
import re
from pathlib import Path

from fastrse._files import reading
from fastrse.errors import FileError, InputError, TooLargeError

_LARGEST = 2**29  # bytes; a case of 80,000 buses takes 2^25


def read_bytes(path: Path) -> bytes:
    """The content of a regular file that is neither empty nor past the limit."""
    with reading(path):
        size = path.stat().st_size
        if not path.is_file():
            raise FileError(f"cannot read {path}: it is not a regular file")
        if size > _LARGEST:
            raise TooLargeError(f"{path} is past the limit of {_LARGEST >> 20} MiB for a case file")
        if size == 0:
            raise InputError("the file is empty")
        return path.read_bytes()


def read_text(path: Path) -> str:
    """The text with plain line ends and spaces. Only numbers matter, so any 8-bit code page will do."""
    data = read_bytes(path)
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError("the file is not text")
    if not text.isascii():
        text = text.replace("\ufeff", "").replace("\xa0", " ").replace("−", "-")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
