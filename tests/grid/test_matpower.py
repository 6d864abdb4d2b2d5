import json
import re

import numpy as np
import pytest
from scipy.io import savemat

from fastrse.errors import FileError, InputError
from fastrse.grid.load import load_grid
from fastrse.grid.matlab import constant
from tests.grid.reference import as_m, assert_same, quiet_grid, small_case

TEXT = as_m(small_case())
EXPECTED = load_grid(small_case())
SPELLINGS = {
    "commas": re.sub(r"(\d)\t", r"\1, ", TEXT),
    "no semicolons": TEXT.replace(";", ""),
    "one line a table": TEXT.replace(";\n\t", "; "),
    "continued": TEXT.replace("0.25", "... it's a comment\n 0.25"),
    "arithmetic": TEXT.replace("0.25", "1/4").replace("100.0;", "2 * 50;").replace("0.5", "5D-1"),
    "another name": TEXT.replace("mpc", "grid"),
    "script": TEXT.partition("\n")[2],
    "version 1": TEXT.replace("mpc =", "[baseMVA, bus, gen, branch] =").replace("mpc.", ""),
    "short rows": TEXT.replace("\t1\t0\t0;", "\t1;"),
    "block comment": TEXT + "%{\nmpc.branch(3,11) = 0;\n%}\n",
    "false condition": TEXT + "edit = 0;\nif edit\n for k = 1:2\n mpc.bus(k,3) = 0;\n end\nend\nend\n",
    "other fields": TEXT + "mpc.bus_name = {'it''s 50% [';\n'é'};\nmpc.gencost(:, 5) = 0;\n",
}


def load_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "small.m").write_bytes(text.encode(encoding))
    return load_grid(tmp_path / "small.m")


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_of_a_case_gives_the_same_grid(tmp_path, spelling):
    assert SPELLINGS[spelling] != TEXT
    assert_same(load_text(tmp_path, SPELLINGS[spelling]), EXPECTED)


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_encodings_and_line_ends_do_not_matter(tmp_path, encoding, end):
    assert_same(load_text(tmp_path, f"% Cédric\n{TEXT}".replace("\n", end), encoding), EXPECTED)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.branch(3,11) = 0;",
        "x = 1; mpc.gen(1, 9) = 5;",
        "mpc = scale_load(2, mpc);",
        "mpc.baseMVA = 10;",
        "mpc.bus = mpc.bus(1:3, :);",
        "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) * 2;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) * unknown;",
        "mpc.('bus')(1, 3) = 5;",
        "if rand > 0.5",
        "if (rand > 0.5) mpc.bus(1, 3) = 0; end",
        "apply_changes",
    ],
)
def test_a_statement_that_would_change_the_case_is_an_error_with_its_line(tmp_path, statement):
    with pytest.raises(InputError, match=rf"small\.m, line {TEXT.count(chr(10)) + 1}: cannot evaluate"):
        load_text(tmp_path, TEXT + statement)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("];", "] * 2;"), "line 5: cannot evaluate"),
        (TEXT.replace("\t0.25", ""), "line 20: a row of branch has 12 columns, not 13"),
        (TEXT.replace("0.25", "abc"), "line 20: 'abc' is not a number"),
        (TEXT.replace("\t20\t7", "\t20.5\t7"), "line 20: a bus number"),
        (TEXT.replace("\t20\t7", "\t21\t7"), "21"),
        (TEXT[:-20], "cut short"),
        ("x = 1;", "not a MATPOWER case"),
        ("", "empty"),
    ],
    ids=range(8),
)
def test_a_damaged_file_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, text)


def test_a_folder_is_refused(tmp_path):
    (tmp_path / "case.m").mkdir()
    with pytest.raises(FileError, match="not a regular file"):
        load_grid(tmp_path / "case.m")


def test_only_arithmetic_is_evaluated():
    assert constant("-2^2 + sqrt(9) * pf", {"pf": 0.5}) == -2.5
    assert [constant(text, {}) for text in ("exit(1)", "a.b", "1/0", "2^3^2", "9^999", "")] == [None] * 6


@pytest.mark.parametrize("struct", ["mpc", "case4", None])
def test_a_mat_file_holds_a_struct_or_bare_tables(tmp_path, struct):
    savemat(tmp_path / "small.mat", {struct: small_case()} if struct else small_case())
    assert_same(load_grid(tmp_path / "small.mat"), EXPECTED)


def test_bare_tables_with_one_generator_and_no_base_are_read_with_a_note(tmp_path):
    case = small_case()
    savemat(tmp_path / "small.mat", {"bus": case["bus"], "gen": case["gen"][:1], "branch": case["branch"]})
    grid = quiet_grid(tmp_path / "small.mat")
    assert grid.capacity.tolist() == [2, 0, 0, 0]
    assert "100 MVA is assumed" in grid.notes[0]


@pytest.mark.parametrize(
    ("variables", "size", "message"),
    [
        ({"a": small_case(), "b": small_case()}, None, "several cases"),
        ({"x": 1}, None, "lacks baseMVA, bus"),
        ({**small_case(), "gen": "text"}, None, "gen must hold real numbers"),
        ({**small_case(), "branch": np.ones((4, 4))}, None, "at least 11 columns"),
        ({"mpc": small_case()}, 300, "not a readable"),
    ],
)
def test_a_wrong_mat_file_is_refused(tmp_path, variables, size, message):
    path = tmp_path / "small.mat"
    savemat(path, variables)
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match=message):
        load_grid(path)


def test_a_pypower_dict_may_hold_lists_and_come_as_json(tmp_path):
    (tmp_path / "small.json").write_text(json.dumps(small_case(), default=np.ndarray.tolist))
    assert_same(load_grid(tmp_path / "small.json"), EXPECTED)
