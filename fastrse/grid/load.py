"""load_grid: one door for every source of a grid."""

import warnings
from typing import Any

from fastrse._types import PathLike
from fastrse.errors import FastRSEWarning, UnknownNameError
from fastrse.grid.bundled import NAMES, bundled_cases, read_bundled
from fastrse.grid.case import Grid
from fastrse.grid.repair import repaired
from fastrse.grid.synthetic import synthetic_case

__all__ = ["bundled_cases", "load_grid"]


def load_grid(source: Any, *, dyr: PathLike | None = None) -> Grid:
    """The grid of a bundled name or of "synthetic:N[:SEED]"."""
    if isinstance(source, Grid):
        return source
    if source in NAMES:
        grid = repaired(read_bundled(source))
    elif isinstance(source, str) and source.startswith("synthetic:"):
        grid = repaired(synthetic_case(source))
    else:
        raise UnknownNameError(f"unknown case {source!r}; the bundled cases are {', '.join(NAMES)}")
    for note in grid.notes:
        warnings.warn(f"{grid.name}: {note}", FastRSEWarning, stacklevel=2)
    return grid
