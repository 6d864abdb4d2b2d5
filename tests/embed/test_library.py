import ctypes
import io
import zipfile

import numpy as np
import pytest

import fastrse as rse
from fastrse.embed.names import printable
from tests.embed.scenario import (
    EXAMPLES,
    HOSTILE,
    SANITISED,
    STRICT,
    assert_matches,
    attack,
    estimator,
    reference,
    shell,
    under_way,
)


@pytest.fixture(scope="module")
def hosted(tmp_path_factory):
    """Runs an estimator in the example host, under the sanitisers. The runtime is compiled once."""
    shared = tmp_path_factory.mktemp("runtime")
    rse.embed.export(estimator("own"), shared)
    shell("cc", *STRICT, *SANITISED, "-I.", "-c", "fastrse.c", EXAMPLES / "library_host.c", cwd=shared)

    def run(est, Y, trusted):
        folder = tmp_path_factory.mktemp("host")
        rse.embed.export(est, folder)
        shell("cc", *STRICT, *SANITISED, "fastrse_design.c", *shared.glob("*.o"), "-lm", cwd=folder)
        frames = io.StringIO()
        np.savetxt(frames, np.hstack([Y, trusted]), "%.17g")
        return np.loadtxt(io.StringIO(shell(folder / "a.out", input=frames.getvalue())))

    return run


@pytest.mark.parametrize(
    "design", [{}, {"backend": "sparse"}, {"backend": "sparse", "factor": "sketch"}, {"case": "own"}], ids=str
)
def test_the_library_matches_the_estimator_through_any_trusted_set(design, hosted):
    est, random = estimator(**design), np.random.default_rng(2)
    Y, trusted = attack(est.model, frames=400)
    trusted[300:] = random.random(Y[300:].shape) < np.linspace(0, 1, 100)[:, None]
    assert_matches(hosted(est, Y, trusted), reference(est, Y, trusted)[0])


def test_the_library_continues_from_the_estimator(hosted):
    est, Y, trusted, expected = under_way()
    assert_matches(hosted(est, Y, trusted), expected)


def test_the_runtime_has_no_globals_and_never_allocates(tmp_path):
    rse.embed.export(estimator("own"), tmp_path)
    shell("cc", *STRICT, "-O3", "-c", "fastrse.c", cwd=tmp_path)
    symbols = [line.split()[-2:] for line in shell("nm", tmp_path / "fastrse.o").splitlines()]
    assert not [name for kind, name in symbols if kind in "bBdDC" or "alloc" in name]
    assert any(name.endswith("fastrse_step") for _, name in symbols)
    with pytest.raises(AssertionError, match="without -ffast-math"):
        shell("cc", "-ffast-math", "-c", "fastrse.c", cwd=tmp_path)


def test_two_designs_share_a_program_with_their_names_intact_and_wrong_calls_refused(tmp_path):
    rse.embed.export(estimator("own"), tmp_path / "own.zip")
    with zipfile.ZipFile(tmp_path / "own.zip") as archive:
        archive.extractall(tmp_path)
    rse.embed.export(estimator(), tmp_path / "grid")
    shell("cc", "-fPIC", "-DFASTRSE_DESIGN=grid", "-c", "grid/fastrse_design.c", "-o", "grid.o", cwd=tmp_path)
    shell("cc", *STRICT, "-shared", "-fPIC", "fastrse.c", "fastrse_design.c", "grid.o", cwd=tmp_path)
    c, size = ctypes.CDLL(tmp_path / "a.out"), ctypes.c_size_t
    own, grid = (ctypes.byref(ctypes.c_char.in_dll(c, name)) for name in ("fastrse_exported", "grid"))
    c.fastrse_sensor_name.restype = c.fastrse_state_name.restype = ctypes.c_char_p
    c.fastrse_state_size.restype, c.fastrse_dt.restype = size, ctypes.c_double
    names = [c.fastrse_sensor_name(own, size(i)) for i in range(7)]
    assert names == [*(printable(name).encode() for name in HOSTILE), None]
    assert (c.fastrse_state_name(grid, size(2)), c.fastrse_dt(grid)) == (b"omega:3", 1 / 30)

    length = c.fastrse_state_size(own)
    state, y = (ctypes.c_double * (length // 8 + 1))(), (ctypes.c_double * 68)()
    assert c.fastrse_step(own, state, y, size(6), y, size(5)) == 2  # not initialised
    assert [c.fastrse_init(own, state, size(n)) for n in (length - 1, length)] == [3, 0]
    assert c.fastrse_step(grid, state, y, size(48), y, size(68)) == 2
    assert c.fastrse_step(own, state, None, size(6), y, size(5)) == 1
    assert [c.fastrse_step(own, state, y, size(m), y, size(n)) for m, n in [(7, 5), (6, 4), (6, 5)]] == [
        3,
        3,
        0,
    ]
    assert [c.fastrse_set_trust(own, state, y, size(m)) for m in (5, 6)] == [3, 0]
