"""The JIT policy: kernels compile lazily, are cached on disk and release the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compiled(function: F, **options: Any) -> F:
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write a cache: compile in each process instead
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile with fused multiply-adds and otherwise strict arithmetic: NaN and infinity keep meaning."""
    return _compiled(function, fastmath={"contract"})


def reduction(function: F) -> F:
    """Like `kernel`, but sums may be reordered, which lets a dot product use SIMD."""
    return _compiled(function, fastmath={"contract", "reassoc"})
