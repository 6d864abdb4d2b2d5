"""The swing model's assumptions, for whatever neither the case nor the user gives."""

import numpy as np

from fastrse._types import Floats
from fastrse.grid.case import Grid

H, MACHINE_DAMPING = 4.0, 2.5  # per unit of Pmax; this damping keeps the default governor's bus passive
DROOP, T_G, T_U = 0.05, 0.01, 0.5  # the valve's lag is T_G / DROOP
LOAD_INERTIA, LOAD_DAMPING, LOAD_STD = 0.02, 1.5, 0.02  # per unit of `load_size`
LOAD_TAU = 10.0  # s
_DEMAND_FLOOR = 0.1  # of the mean


def load_size(grid: Grid) -> Floats:
    """Each bus's |demand|, kept above zero. A case with no demand borrows the scale of its generation."""
    demand = np.abs(grid.demand)
    return np.maximum(demand, _DEMAND_FLOOR * (demand.mean() or grid.capacity.mean() or 1.0))
