import math

import numpy as np
import pytest

from fastrse._tables import TextTable, guarded, read_table, unguarded
from fastrse.errors import FileError, InputError, MissingFileError, TooLargeError

CLEAN = "bus,H,name\n1,4.5,Süd\n2,0.25,Nord\n"


def table(tmp_path, content, **options):
    path = tmp_path / "side.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, ["bus"], ["H", "name"], **options)


FORMS = {
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "DOS end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=^\n" + CLEAN.replace(",", "^"),
    "quotes": '"bus","H","name"\n"1","4,5","Süd"\n"2", "0,25","Nord"\n',
    "title": "Inertia, by bus\nMay, 2024\n\n" + CLEAN.replace(",", ";"),
    "comments": '# a "remark\n' + CLEAN + "# another\n",
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "order and case": "NAME,h,Bus\nSüd,4.5,1\nNord,.25,2",
    "repeated header": CLEAN.replace("\n2", "\nbus,H,name\n2"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(tmp_path, form):
    rows = table(tmp_path, FORMS[form]).rows
    assert [(r["bus"], r.number("H"), r["name"]) for r in rows] == [("1", 4.5, "Süd"), ("2", 0.25, "Nord")]


def test_rows_keep_the_line_numbers_of_the_file(tmp_path):
    rows = table(tmp_path, 'title\n\nbus,name\n1,"two\nlines"\n# note\n2,x\n').rows
    assert [(row.line, row["name"]) for row in rows] == [(4, "two\nlines"), (7, "x")]


def test_guesses_and_ignored_columns_are_noted(tmp_path):
    notes = table(tmp_path, "bus,Trägheit\n1,2\n".encode("cp1252")).notes
    assert "Windows-1252" in notes[0]
    assert "ignored 'Trägheit'" in notes[1]


def test_aliases_defaults_and_headerless_files(tmp_path):
    assert table(tmp_path, "Node,H\n7,NA\n", aliases={"node": "bus"}).rows[0].number("H", 3.0) == 3
    assert table(tmp_path, "7,2\n8\n", headerless=True).rows[0].number("H") == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("H\n1\n", "needs a header row that names bus"),
        ("", "needs a header row"),
        ("bus,H,h\n1,2,3\n", "line 1: the column H appears more than once"),
        ("bus,H\n1,4,5\n", "line 2: 3 cells"),
        ("bus,H\n1,four\n", "line 2: H: 'four' is not a number"),
        ("bus,H\n1,1_0\n", "line 2: H: '1_0' is not a number"),
        ("bus,H\n1,inf\n", "line 2: H must be a finite number"),
        ("bus,H\n1,\n", "line 2: H must be a finite number"),
        ("bus\tH\n1\t1,234\n", "line 2: H: '1,234' may be a fraction or thousands"),
        ("bus;H\n1;0,5\n2;1.234\n", "line 3: H: '1.234' may be a fraction or thousands"),
        ('bus,H\n1,"2\n2,3\n', "line 2: a quote opens"),
        ("bus,H\n1,2\0\n", "line 2: a NUL"),
        (b"PK\x03\x04...", "workbook"),
    ],
)
def test_errors_name_file_line_and_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"side.csv.*{cause}"):
        [row.number("H") for row in table(tmp_path, content).rows]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "2,345.5"], [1234, 2345.5]),
        (["1.234", "2.345,5", "1,234"], [1234, 2345.5, 1.234]),
        (["1.234", "1 234.5", "1'234", "−2e-3"], [1.234, 1234.5, 1234, -0.002]),
    ],
)
def test_other_numbers_in_the_file_settle_what_a_mark_means(tmp_path, cells, values):
    rows = table(tmp_path, "bus\tH\n" + "".join(f"1\t{cell}\n" for cell in cells)).rows
    assert [row.number("H") for row in rows] == values


@pytest.mark.parametrize("sample", ["0.5", "0,5", "1.234,5", "1,234.5"])
def test_the_quick_reader_agrees_with_the_careful_one_or_declines(tmp_path, sample):
    (tmp_path / "a").write_text(f"a\tb\n1\t{sample}\n")
    source, rng, answered = TextTable(tmp_path / "a"), np.random.default_rng(0), 0
    for _ in range(3000):
        cell = "".join(rng.choice(list("0112345.,-e_ "), rng.integers(7)))
        try:
            quick = source.numbers([cell])[0]
        except ValueError:
            continue
        answered += 1
        assert quick == source.number(cell) or (math.isnan(quick) and math.isnan(source.number(cell)))
    assert answered > 500


@pytest.mark.parametrize("text", ["=1+1", "@a", "-x", "+x", " =x", "\tx", "'=x", "'tis", "omega:3"])
def test_guarded_text_is_no_formula_and_comes_back(text):
    assert guarded(text).lstrip(" ")[0] not in "=+-@\t"
    assert unguarded(guarded(text)) == text


def test_unreadable_and_oversized_files_are_refused(tmp_path):
    with pytest.raises(MissingFileError):
        TextTable(tmp_path / "absent.csv")
    with pytest.raises(FileError, match="not a regular file"):
        TextTable(tmp_path)
    with pytest.raises(TooLargeError, match="line 1: longer"):
        table(tmp_path, "x" * 2**24)
