"""The cases that ship with the package. cases/README.md describes their files."""

import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from fastrse._files import reading
from fastrse._types import Floats
from fastrse.grid.repair import RawCase, repaired

NAMES = (
    "rts24",
    "ieee39",
    "ieee118",
    "ieee300",
    "activsg500",
    "pegase1354",
    "activsg2000",
    "pegase2869",
    "activsg10k",
)


@dataclass(frozen=True)
class BundledCase:
    """A bundled case's size and origin. `generators` counts the buses with generation in service."""

    name: str
    buses: int
    generators: int
    states: int
    source: str
    credit: str
    licence: str


@cache
def bundled_cases() -> tuple[BundledCase, ...]:
    """The bundled cases, smallest first."""
    cases = []
    for name in NAMES:
        header, grid = _parts(name)[0], repaired(read_bundled(name))
        N, g = len(grid.buses), int(np.count_nonzero(grid.capacity))
        cases.append(
            BundledCase(name, N, g, 2 * (N + g), header["source"], header["credit"], header["licence"])
        )
    return tuple(cases)


def read_bundled(name: str) -> RawCase:
    """The numbers of the bundled case `name`."""
    header, tables = _parts(name)
    return RawCase(name, float(header["base_mva"]), *tables)


def _parts(name: str) -> tuple[dict[str, str], tuple[Floats, Floats, Floats]]:
    package = Path(__file__).parents[1]
    folder = package / "_cases" if (package / "_cases").is_dir() else package.parent / "cases"
    with reading(folder / f"{name}.txt") as path:
        header, *blocks = path.read_text(encoding="utf-8").split("\n\n")
    bus, gen, branch = (np.loadtxt(block.splitlines(), ndmin=2) for block in blocks)
    return tomllib.loads(header), (bus, gen, branch)
