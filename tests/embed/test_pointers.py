import ctypes
from pathlib import Path

import numpy as np
import pytest

from fastrse import embed
from tests.embed.scenario import METHODS, STRICT, assert_matches, attack, estimator, example, reference, shell


def arguments(array):
    return ctypes.c_void_p(array.ctypes.data), ctypes.c_size_t(len(array))


@pytest.fixture(scope="module")
def caller(tmp_path_factory):
    library = tmp_path_factory.mktemp("caller") / "caller.so"
    shell("cc", *STRICT, "-shared", "-fPIC", Path(__file__).with_name("pointer_caller.c"), "-o", library)
    return ctypes.CDLL(library)


@pytest.mark.parametrize("detect", [False, True])
@pytest.mark.parametrize("backend", ["dense", "sparse"])
@pytest.mark.parametrize("method", METHODS)
def test_a_c_loop_matches_the_estimator(method, backend, detect):
    est, functions = estimator(method=method, backend=backend, detect=detect), embed.c_functions()
    Y, trusted = attack(est.model)
    (design, state), X = embed.blocks(est), np.empty((len(Y), 68))
    blocks, host = (design, len(design), state, len(state)), example("c_host.py")["host"]
    assert host(functions.step, functions.set_trust, *blocks, *Y.shape, 68, Y, trusted, X) == 0
    assert_matches(X, reference(est, Y, trusted)[0])


def test_c_gets_the_documented_codes_and_reads_who_is_distrusted(caller):
    functions, est = embed.c_functions(), estimator()
    est.distrust([5])
    design, state = embed.blocks(est)
    before = state.tobytes()
    pointers = map(ctypes.c_void_p, (functions.step, functions.set_trust, functions.distrusted))
    assert caller.first_failing_line(*pointers, *arguments(design), *arguments(state)) == 0
    assert state.tobytes() == before


def test_the_addresses_never_change():
    assert embed.c_functions() == embed.c_functions()
