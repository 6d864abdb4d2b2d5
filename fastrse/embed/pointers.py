"""The estimator for C hosts that have Python in their process: addresses of compiled functions."""

import threading
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numba import carray, types

from fastrse.embed.compiled import NULL_POINTER, try_distrusted, try_set_trust, try_step
from fastrse.kernels.jit import callback, primitive

_once = threading.Lock()  # a function that lost a race to be kept would leave its address dangling


@dataclass(frozen=True)
class CFunctions:
    """Addresses that stay valid while the interpreter lives. With

        #define BLOCKS const double *design, size_t design_length, double *state, size_t state_length

    the functions are

        int step(BLOCKS, const double *y, size_t sensors, double *out, size_t states);
        int set_trust(BLOCKS, const unsigned char *trusted, size_t sensors);
        int distrusted(BLOCKS, unsigned char *out, size_t sensors);

    They act as their namesakes in `fastrse.embed` do, and need no GIL. They return 0, or 1 for a null
    pointer, 2 for a state that is not this design's, 3 for a wrong length and 4 if planning failed.
    """

    step: int
    set_trust: int
    distrusted: int


def c_functions() -> CFunctions:
    """The functions, which serve every estimator's `blocks`. The first call compiles or loads them."""
    with _once:
        return CFunctions(*(function.address for function in _callbacks()))


@primitive
def _is_null(context: Any, pointer: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.icmp_unsigned("==", arguments[0], arguments[0].type(None))

    return types.boolean(pointer), build


def _step(design: Any, a: int, state: Any, b: int, y: Any, m: int, out: Any, n: int) -> int:
    if _is_null(design) or _is_null(state) or _is_null(y) or _is_null(out):
        return NULL_POINTER
    return try_step(carray(design, a), carray(state, b), carray(y, m), carray(out, n))


def _set_trust(design: Any, a: int, state: Any, b: int, trusted: Any, m: int) -> int:
    if _is_null(design) or _is_null(state) or _is_null(trusted):
        return NULL_POINTER
    return try_set_trust(carray(design, a), carray(state, b), carray(trusted, m, np.uint8))


def _distrusted(design: Any, a: int, state: Any, b: int, out: Any, m: int) -> int:
    if _is_null(design) or _is_null(state) or _is_null(out):
        return NULL_POINTER
    return try_distrusted(carray(design, a), carray(state, b), carray(out, m, np.uint8))


@cache
def _callbacks() -> list[Any]:
    numbers, flags = (types.CPointer(types.float64), types.intp), (types.CPointer(types.uint8), types.intp)
    return [
        callback(_step, types.intc(*numbers * 4)),
        callback(_set_trust, types.intc(*numbers * 2, *flags)),
        callback(_distrusted, types.intc(*numbers * 2, *flags)),
    ]
