"""Type aliases."""

import os
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # a NumPy array or a SciPy sparse array
PathLike: TypeAlias = str | os.PathLike[str]
Selection: TypeAlias = str | int | Iterable[str | int] | NDArray[Any]  # names, indices or a mask
Progress: TypeAlias = Callable[[int, int], None]  # called with (done, total)
