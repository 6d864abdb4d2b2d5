import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastrse.errors import InputError
from tests.recording.samples import MODEL, T, Y, read

NAMES = MODEL.sensors
COLUMNS = dict(zip(NAMES, Y.T, strict=True))
DATES = pd.Timestamp("2024-05-17") + pd.to_timedelta(T, "s")

ARCHIVES = {
    "the model's order": {"t": T, "y": Y, "x": np.zeros((40, 8))},
    "named columns": {"time": T, "y": Y[:, ::-1].copy(), "sensors": NAMES[::-1], "units": ["pu"] * 3},
    "column-major": {"t": T, "y": np.asfortranarray(Y), "names": np.array(NAMES, "S")},
    "big-endian": {"t": T.astype(">f4"), "y": Y.astype(">f8")},
    "an array per sensor": {**COLUMNS, "t": T},
    "dates": {"t": DATES.to_numpy(), "y": Y},
}
FRAMES = {
    "time column": pd.DataFrame({**COLUMNS, "Time": T}),
    "float index": pd.DataFrame(COLUMNS, T),
    "date index": pd.DataFrame(COLUMNS, DATES),
    "zoned index": pd.DataFrame(COLUMNS, DATES.tz_localize("UTC")),
    "duration index": pd.DataFrame(COLUMNS, pd.to_timedelta(T, "s")),
    "date column": pd.DataFrame({"timestamp": DATES, **COLUMNS}),
    "index of two levels": pd.DataFrame({"t": T, **COLUMNS}, [np.zeros(40), np.arange(40)]),
    "text": pd.DataFrame({"t": T, **COLUMNS}).astype(str),
    "nullable": pd.DataFrame({"t": T, **COLUMNS}).astype("Float64"),
    "levels": pd.DataFrame(Y, T, pd.MultiIndex.from_tuples([(*name.split(":"), "pu") for name in NAMES])),
}


def assert_clean(recording):
    assert (recording.dt, recording.notes) == (1 / 30, ())
    assert_array_equal(recording.y, Y)
    assert_allclose(recording.t - recording.t[0], T, atol=1e-6)


@pytest.mark.parametrize("savez", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("form", ARCHIVES)
def test_every_layout_of_archive_gives_the_same_frames(tmp_path, form, savez):
    savez(tmp_path / "r.npz", **ARCHIVES[form])
    assert_clean(read(tmp_path / "r.npz"))


@pytest.mark.parametrize("order", "CF")
def test_an_archive_of_many_blocks_is_read_in_order(tmp_path, order):
    y = np.random.default_rng(0).normal(size=(2500, 3)).astype(np.float32, order) / 100
    np.savez_compressed(tmp_path / "r.npz", y=y)
    assert_array_equal(read(tmp_path / "r.npz", dt=0.02).y, y)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"t": T, "y": Y.astype(object)}, "y is pickled"),
        ({"t": T, "y": Y, "sensors": np.array(NAMES, object)}, "sensors is pickled"),
        ({"t": T, "y": Y + 0j}, "y cannot be of type complex"),
        ({"t": T, "y": Y.T}, r"y has shape \(3, 40\)"),
        ({"t": T[1:], "y": Y}, "t has 39 frames, but y has 40"),
        ({"t": T, "y": Y, "sensors": NAMES[1:]}, "y has 3 columns"),
        ({"t": T[:0], "y": Y[:0]}, "holds no frames"),
        ({"t": np.where(T > 1, np.nan, T), "y": Y}, "row 31: 'nan' is not a time stamp"),
        ({"y": Y}, "no time column"),
        ({"data": Y}, "no column is named after a sensor"),
    ],
)
def test_a_wrong_archive_is_refused(tmp_path, arrays, cause):
    np.savez(tmp_path / "r.npz", **arrays)
    with pytest.raises(InputError, match=f"r.npz.*{cause}"):
        read(tmp_path / "r.npz")


@pytest.mark.parametrize("savez", [np.savez, np.savez_compressed])
def test_a_damaged_archive_is_refused(tmp_path, savez):
    path = tmp_path / "r.npz"
    savez(path, t=T, y=Y)
    whole = path.read_bytes()
    for damaged in (b"", b"time,omega:1\n", whole[:-30], whole[:900] + b"\xff" * 8 + whole[908:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            read(path)


@pytest.mark.parametrize("form", FRAMES)
def test_every_form_of_frame_gives_the_same_frames_and_is_unchanged(form):
    before = FRAMES[form].copy()
    assert_clean(read(FRAMES[form]))
    pd.testing.assert_frame_equal(FRAMES[form], before)


def test_a_frame_has_missing_cells_and_faulty_ones():
    frame = pd.DataFrame({"t": [0, 1, 2], "power:3": [None, pd.NA, 2], "omega:1": pd.array([None, 0, 0])})
    assert_array_equal(read(frame).y[:, [0, 2]], [[np.nan, np.nan], [0, np.nan], [0, 2]])
    with pytest.raises(InputError, match="row 1: 'x' is not a number"):
        read(frame.assign(**{"omega:3": [0, "x", 0]}))


def test_row_numbers_are_not_time():
    with pytest.raises(InputError, match="no time column"):
        read(pd.DataFrame(COLUMNS).iloc[5:])
    assert_clean(read(pd.DataFrame(COLUMNS), dt=1 / 30))
