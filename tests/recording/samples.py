"""A three-bus model, and recordings of it."""

import warnings

import numpy as np

from fastrse.errors import FastRSEWarning
from fastrse.grid.build import swing_model
from fastrse.grid.case import Grid
from fastrse.recording.read import read_recording

GRID = Grid(
    "line",
    100.0,
    np.array([1, 2, 3]),
    np.ones(3),
    np.array([3.0, 0, 0]),
    np.array([[0, 1], [1, 2]]),
    np.ones(2),
)
MODEL = swing_model(GRID, sensors=["omega:1", "omega:3", "power:3"])
T = np.arange(40) * (1 / 30)
Y = np.random.default_rng(0).normal(size=(40, 3)) * [1e-4, 1e-4, 0.1]
HEADER = "time,omega:1,omega:3,power:3\n"


def body(stamps=T, values=Y):
    rows = zip(stamps, np.asarray(values).tolist(), strict=False)
    return "".join(",".join(map(str, [stamp, *row])) + "\n" for stamp, row in rows)


def save(tmp_path, content, name="rec.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(source, model=MODEL, **options):
    """The recording, after checking that it warned of each of its notes, once, and of nothing else."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        recording = read_recording(source, model, **options)
    assert [(w.category, str(w.message), w.filename) for w in caught] == [
        (FastRSEWarning, note, __file__) for note in recording.notes
    ]
    return recording
