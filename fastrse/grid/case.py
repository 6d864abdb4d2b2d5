"""The numbers of a case that the swing model needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fastrse._types import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A case after its repairs, per unit on `base_mva`. `load_grid` makes one.

    `buses` holds the case's own bus numbers; `demand` and `capacity` (the summed Pmax in service) follow
    its order. Each row of `branches` is a pair of positions in `buses`, and `reactance` is that branch's
    x·tap, always positive. `parameters` maps a keyword of `swing_model` to one value per bus, NaN where
    the case gives none. `notes` says what was repaired, approximated or ignored.
    """

    name: str
    base_mva: float
    buses: Ints
    demand: Floats
    capacity: Floats
    branches: Ints
    reactance: Floats
    frequency: float = 60.0
    parameters: Mapping[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Grid {self.name}: {len(self.buses)} buses, {len(self.reactance)} branches>"
