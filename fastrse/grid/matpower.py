"""MATPOWER cases."""

from pathlib import Path

import numpy as np

from fastrse.grid.repair import RawCase


def read_m(path: Path) -> RawCase:
    """The case in a MATPOWER .m file."""
    import powerio

    ppc = powerio.parse(path).value.to_ppc()
    bus = ppc["bus"]
    bus = np.column_stack([bus[:, 0], bus[:, 1] != 4, bus[:, 2]])
    gen, branch = ppc["gen"][:, [0, 7, 8, 1, 6]], ppc["branch"][:, [0, 1, 10, 3, 8]]
    return RawCase(path.stem, ppc["baseMVA"], bus, gen, branch)
