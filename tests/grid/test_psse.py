import re

import numpy as np
import powerio
import pytest

from fastrse.errors import InputError
from tests.grid.reference import SAMPLE_RAW, assert_same, laplacian, quiet_grid

TEXT = SAMPLE_RAW.read_text()
EXPECTED = quiet_grid(SAMPLE_RAW)
STEP_UP = "2,2,1,0.0,0.0,2,'STEP-UP     ',1,1,1.0\n0.0,0.12,400.0\n420.0,0.0"


def load_text(tmp_path, text):
    (tmp_path / "case.RAW").write_text(text)
    return quiet_grid(tmp_path / "case.RAW")


def between(grid, start, end):
    flow = (grid.buses == start) * 1.0 - (grid.buses == end)
    return flow @ np.linalg.pinv(laplacian(grid), 1e-12) @ flow


def as_version(version):
    """The sample as another program writes it."""
    module = powerio.parse(TEXT.replace("4,-6", "4,6").encode(), format="psse")
    return powerio.emit(module, f"psse{version}").text


def test_the_sample_has_its_loads_machines_and_transformers():
    assert (EXPECTED.frequency, EXPECTED.buses.tolist()) == (50, [1, 2, 3, 4, 5, 6])
    assert EXPECTED.demand.tolist() == [0, 0, 1.2, 0, 0, 0.8]
    assert EXPECTED.capacity.tolist() == [3, 0, 0, 0.8, 0, 0]
    pairs = {(1, 2): 0.03 * 1.05, (2, 3): 0.02, (4, 6): 0.08, (3, 4): 0.05, (4, 5): 0.09, (5, 3): 0.1}
    assert {pair: between(EXPECTED, *pair) for pair in pairs} == pytest.approx(pairs)


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace(" 33, 0", " 32, 0"),
        re.sub("0 / END.*", "0", TEXT),
        TEXT.replace(",", " "),
        TEXT.replace("0.002,0.02,0.1,0.0,0.0,0.0,0.0,0.0,0.0,0.0,1,1,0.0,1,1.0", ",0.02"),
        TEXT.replace("\n0.0,0.12,400.0", "\n,0.12,400.0"),
        TEXT.replace(STEP_UP, "2,3,1\n2e7,0.13,400.0\n420.0,0.0"),
        TEXT.replace(STEP_UP, "2,1,1\n0.0,0.03\n420.0,0.0"),
        TEXT.replace(STEP_UP, "3,2,1\n0,0.12,400\n1.0,420.0").replace("\n20.0,0.0", "\n1.0,0.0"),
        "@!IC,SBASE\n" + TEXT.replace("GENERATOR DATA\n", "GENERATOR DATA\n@! I,'ID'\n\n"),
        TEXT.partition("0 / END OF TRANSFORMER")[0] + "Q",
    ],
    ids=[
        "v32",
        "bare ends",
        "blanks",
        "defaults",
        "empty first",
        "CZ 3",
        "CZ 1",
        "CW 3",
        "comments",
        "early Q",
    ],
)
def test_each_spelling_gives_the_same_grid(tmp_path, text):
    assert text != TEXT
    assert_same(load_text(tmp_path, text), EXPECTED)


@pytest.mark.parametrize("version", [34, 35])
def test_later_versions_are_read_with_their_switches(tmp_path, version):
    text = as_version(version)
    assert_same(load_text(tmp_path, text), EXPECTED)
    system_wide = 'GENERAL, THRSHZ=0.0001\nRATING, 1, "RATE1"\n0 / END OF SYSTEM-WIDE'
    assert_same(load_text(tmp_path, text.replace("0 / END OF SYSTEM-WIDE", system_wide)), EXPECTED)
    switches = "".join(f"4,6,'@{on}',0.02,{'0,' * 12}{on},1,1,2,'BREAKER'\n" for on in (0, 1))
    grid = load_text(tmp_path, text.replace("0 / END OF SYSTEM SW", switches + "0 / END OF SYSTEM SW"))
    assert between(grid, 4, 6) == pytest.approx(0.016)


@pytest.mark.parametrize(("status", "pair", "x"), [(2, (3, 5), 0.1), (3, (3, 4), 0.05), (4, (4, 5), 0.09)])
def test_one_winding_can_be_out_of_service(tmp_path, status, pair, x):
    grid = load_text(tmp_path, TEXT.replace("'THREE       ',1", f"'THREE',{status}"))
    assert len(grid.reactance) == 4
    assert between(grid, *pair) == pytest.approx(x)


def test_dc_lines_in_service_are_noted(tmp_path):
    links = "".join(f"'DC{mode}',{mode},5.0,100.0\n2,2,20.0\n6,2,20.0\n" for mode in (0, 1))
    grid = load_text(tmp_path, TEXT.replace("0 / END OF TWO", links + "0 / END OF TWO"))
    assert "1 DC line held at constant power" in grid.notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            TEXT.replace(" 33, 0", " 30, 0"),
            "line 1: RAW versions 32 to 35 are read, but this file is of version 30",
        ),
        (TEXT.replace("0, 100.00", "1, 100.00"), "changes to another case"),
        (TEXT.partition("4,-6")[0], "cut short"),
        (TEXT.replace("0.01,0.08", "0.01,O.08"), "line 23: field 5 must be a number"),
        (TEXT.replace("4,-6", "4,66"), "line 23: bus 66 is not in the bus data"),
        (TEXT.replace("'1 ',2,2,1", "'1 ',2,7,1"), "line 25: a transformer's CW and CZ"),
        ("\n\n", "empty"),
    ],
    ids=range(7),
)
def test_a_wrong_file_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, text)
