"""The reader gives the numbers of a clean file, or an error that names the cause and the line."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from openpyxl import Workbook
from scipy.io import savemat

from vtn_nb import datasets
from vtn_nb.files import read

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "u,y\n1.5,0.25\n-2,3\n0.125,-4.5\n7,8.5\n"
VALUES = np.array([[1.5, 0.25], [-2, 3], [0.125, -4.5], [7, 8.5]])
BODY = CLEAN.removeprefix("u,y\n")
nan = np.nan


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def prefixed(name, cell, text=CLEAN, separator=","):
    head, *rows = text.splitlines()
    return "\n".join([name + separator + head, *(cell + separator + row for row in rows)])


SAME = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    },
    "code page": prefixed("Gerät", "Prüfstand").encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mac lines": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "double spaced": CLEAN.replace("\n", "\n\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligning tabs": CLEAN.replace(",", "\t").replace("-2\t", "-2\t\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "comma and space": CLEAN.replace(",", ", "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 'u,y\n"1,5","0,25"\n-2,3\n"0,125","-4,5"\n7,"8,5"',
    "excel's separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Rig 2, Monday\n\n" + CLEAN,
    "padded title": "Rig v1.5,\n,\n" + CLEAN,
    "settings": "Rate,100\nGain,2.5\n" * 10 + CLEAN,
    "settings over dates": "Rate,100,2\n" + prefixed("day", "2024-05-01"),
    "comments": "# made by rig 2\n% 4, 5\n" + CLEAN.replace("-2,", "# valve opened\n-2,"),
    "savetxt header": "# " + CLEAN.replace(",", " "),
    "units": "u,y\nV,m/s\n" + BODY,
    "odd units": "u,y\nfurlong,firkin\n" + BODY,
    "blank rows around": "\n\nu,y\n\n" + BODY + "\n,\n\n",
    "footer": CLEAN + "\nEnd of data\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "text column": prefixed("note", '"a, b;\nc"'),
    "numbered labels": prefixed("run", "#1"),
    "dates": prefixed("when", "May 5 2024 12:00"),
    "dates among spaces": prefixed("when", "2024-05-01 12:00:00", CLEAN.replace(",", " "), " "),
    "index column": prefixed("", "0"),
    "upper case": CLEAN.upper(),
    "other spellings": "u,y\n+1.5,.25\n−2,3.\n1.25D-1,-45E-1\n7,８．５",
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_reads_like_the_clean_one(saved, form):
    assert_array_equal(read(saved(SAME[form]), ["u", "y"]), VALUES)


@pytest.mark.parametrize("above", ["", "A title\n", "A title,\n", "sep=,\n"])
def test_without_a_header_columns_go_by_position(saved, above):
    table = read(saved(above + BODY))
    assert list(table) == [0, 1]
    assert_array_equal(table, VALUES)


def test_columns_come_in_the_order_asked_under_the_files_names(saved):
    path = saved("day,u,U,Force (N)\nMon,1,2,3\nTue,4,5,6")
    assert list(read(path)) == ["u", "U", "Force (N)"]
    table = read(path, ["force (n)", "U", 1, 1])
    assert list(table) == ["Force (N)", "U", "u", "u"]
    assert_array_equal(table, [[3, 2, 1, 1], [6, 5, 4, 4]])
    assert list(read(path, "u")) == ["u"]


@pytest.mark.parametrize(
    "text, names",
    [
        ("t,force\ns,N\n", ["t", "force"]),
        ("Rig 2, Monday\nV,A\n", ["V", "A"]),
        ("x-axis,1\nsecond,Volt\n", ["x-axis", "1"]),
        ("2.4 GHz,5.8 GHz\n", ["2.4 GHz", "5.8 GHz"]),
        (",0\n", [0, "0"]),
    ],
)
def test_names_are_told_from_units_and_titles(saved, text, names):
    assert_array_equal(read(saved(text + BODY), names), VALUES)


@pytest.mark.parametrize("gap", ["", "NaN", "NA", "#N/A", " "])
@pytest.mark.parametrize("row", range(4))
@pytest.mark.parametrize("column", range(2))
def test_a_gap_is_nan_in_its_place(saved, gap, row, column):
    cells, expected = VALUES.astype(str), VALUES.copy()
    cells[row, column], expected[row, column] = gap, nan
    text = "u,y\n" + "\n".join(map(",".join, cells))
    assert_array_equal(read(saved(text)), expected)


@pytest.mark.parametrize(
    "text, line",
    [
        ("u\n1\n\n2\n3", 3),
        ('u\n1\n""\n2\n3', 3),
        ("u\n\n1\n2\n3", 2),
        ("1\n\n2\n3", 2),
        ("u,y\n1,1\n\n2,2\n3,3", 3),
        ("u,y\n1,1\n2,2\n,\n3,3", 4),
        ("u y\n1 1\n  \n2 2\n3 3", 3),
        ("u,y\n1,1\n# 9,9\n2,2\n3,3", 3),
    ],
)
def test_a_blank_row_in_the_record_is_never_guessed_at(saved, text, line):
    path = saved(text)
    with pytest.raises(ValueError, match=f"line {line} is blank.*blank_rows"):
        read(path)
    assert read(path, 0, blank_rows="skip").iloc[:, 0].tolist() == [1, 2, 3]
    at = line - 1 - text.startswith("u")
    assert_array_equal(
        read(path, 0, blank_rows="missing").iloc[:, 0], np.insert([1.0, 2, 3], at, nan)
    )


@pytest.mark.parametrize(
    "content, message",
    [
        ("u\n1\n\n2\n\n3\n\n4\n\n5", "line 3 is blank"),
        (CLEAN.replace("\n", "\n,\n"), "line 4 is blank"),
        (CLEAN.replace("-2", "-2x"), "line 3, column 'u': '-2x' is not a number"),
        (CLEAN.replace("-2", "1_2"), "line 3, column 'u'"),
        (CLEAN.replace("1.5", "error"), "line 2, column 'u'"),
        (CLEAN.replace("8.5", "error"), "line 5, column 'y'"),
        ("u\n#DIV/0!\n1\n2", "line 2"),
        ("u,y\n1.5 V,2.5 V\n1.5 V,2.5 V\n" + BODY, "line 2"),
        ("u\nabout 1.5\n1\n2", "line 2"),
        ("about 1.5,2\n" + BODY, "line 1"),
        (CLEAN.replace("-2,3", "-2"), "line 3 has 1 cell"),
        (CLEAN.replace("-2,3", "-2,3,5"), "line 3 has 3 cell"),
        (CLEAN.replace(",", " ").replace("-2 3", "3"), "line 3 has 1 cell"),
        (CLEAN.replace("-2,3", "sensor lost"), "line 3 holds text"),
        (CLEAN + CLEAN, "line 6"),
        (prefixed("day", "Mon") + "\nTotal,6.6,7.2", "line 6 is a summary"),
        ('u,note\n1,ok\n2,"\n3,"\n4,ok', "line 3 has an unclosed quote"),
        (CLEAN.replace("-2", "\0\0\0-2"), "line 3 is binary"),
        ("u\ty\n1,234\t1\n2,345\t2", "line 2.*1.234 or 1234; set decimal"),
        ("u;y\n0,5;1\n2.345;2", "line 3.*set decimal"),
        ("", "no rows of numbers"),
        ("u,y\n", "no rows of numbers"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old or encrypted Excel"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
        (b"PK\x03\x04" + bytes(99), "zip archive"),
    ],
)
def test_a_damaged_or_ambiguous_file_is_refused(saved, content, message):
    with pytest.raises(ValueError, match=f"data.csv: .*{message}"):
        read(saved(content))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"columns": ["v"]}, "no column 'v'; the columns are 'day', 'u', 'u', 'spare'"),
        ({"columns": [4]}, "positions run from 0 to 3"),
        ({"columns": ["u"]}, "choose by position"),
        ({"columns": ["day"]}, "'Mon' is not a number"),
        ({"columns": ["spare"]}, "'spare' is empty"),
        ({"columns": [-1]}, "at least 0"),
        ({"columns": []}, "columns is empty"),
        ({"decimal": ";"}, "decimal must be"),
        ({"blank_rows": True}, "blank_rows must be"),
        ({"encoding": "morse"}, "'morse' is unknown"),
    ],
)
def test_a_bad_request_is_refused(saved, options, message):
    with pytest.raises(ValueError, match=message):
        read(saved("day,u,u,spare\nMon,1,2,\nTue,3,4,"), **options)


def test_the_decimal_mark(saved):
    path = saved("u\ty\n1,234\t1\n2,345\t2")
    assert read(path, "u", decimal=",").u.tolist() == [1.234, 2.345]
    assert read(path, "u", decimal=".").u.tolist() == [1234, 2345]
    assert read(saved("u;y\n1,234;1\n2,345;2")).u.tolist() == [1.234, 2.345]
    assert read(saved("u\n1,5\n2,25")).u.tolist() == [1.5, 2.25]
    assert read(saved("u\ty\n" + "1\t1\n" * 1500 + "0,5\t1")).u.iloc[-1] == 0.5


def test_bare_pairs_of_whole_numbers_may_be_decimals(saved):
    path = saved("1,5\n2,25")
    assert_array_equal(read(path, [0, 1]), [[1, 5], [2, 25]])
    assert_array_equal(read(path, 0, decimal=","), [[1.5], [2.25]])
    with pytest.warns(UserWarning, match="set decimal"):
        read(path, 0)


def test_a_header_that_does_not_fit_is_reported(saved):
    with pytest.warns(UserWarning, match="line 1 .* 2 names for 4 columns"):
        read(saved("u,y\n1,5,2,5\n3,5,4,5"), [0, 1])


def test_a_header_of_numbers_is_suspected(saved):
    with pytest.warns(UserWarning, match="line 1 is read as a sample"):
        read(saved("0,1\n0.5,0.25\n1.5,2.5"))


def test_one_column_may_have_a_name_of_several_words(saved):
    assert read(saved("channel 1\n1.5\n2"))["channel 1"].tolist() == [1.5, 2]


def test_a_guessed_code_page_is_owned_up_to(saved):
    path = saved("ток,y\n1,2\n3,4".encode("cp1251"))
    assert list(read(path, "ТОК", encoding="cp1251")) == ["ток"]
    with pytest.raises(ValueError, match="set encoding"):
        read(path, "ток")
    with pytest.warns(UserWarning, match="set encoding"):
        read(path)


def test_complex_numbers(saved):
    table = read(saved("z,x\n(1+2j),1\n-1.5e-1 - 2i,2\n3j,3\n4,4\n(1+-2j),5"))
    assert table.z.tolist() == [1 + 2j, -0.15 - 2j, 3j, 4, 1 - 2j]
    assert table.x.dtype == float


def test_workbooks(tmp_path, monkeypatch):
    path, book = tmp_path / "data.xlsx", Workbook()
    book.active.append(["Notes on run", 2])
    sheet = book.create_sheet("Run")
    for row in [
        ["Rig 2"],
        [],
        ["day", "u", "y"],
        *([pd.Timestamp(2024, 5, 1), *v] for v in VALUES),
    ]:
        sheet.append(row)
    book.save(path)
    assert_array_equal(read(path), VALUES)

    book.copy_worksheet(sheet)["B5"] = "oops"
    book.save(path)
    for choice in ["run", 1]:
        assert_array_equal(read(path, sheet=choice), VALUES)
    for choice, message in [(None, "set sheet"), (2, "line 5, column 'u'"), ("x", "no sheet 'x'")]:
        with pytest.raises(ValueError, match=message):
            read(path, sheet=choice)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"vtn_nb\[excel\]"):
        read(path)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_vectors_and_matrices(tmp_path, suffix):
    path = tmp_path / f"data{suffix}"
    variables = {"Ts": 0.1, "x": VALUES, "wide": VALUES.T, "n": np.arange(4, dtype="int16")[None]}
    variables |= {"note": "text", "short": np.ones(3)}
    savemat(path, variables) if suffix == ".mat" else np.savez(path, **variables)
    for columns in ["X", "wide", [0, 1], ["x[0]", "wide[1]"]]:
        assert_array_equal(read(path, columns), VALUES)
    assert read(path, "n").n.tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="n has 4, short has 3"):
        read(path, ["n", "short"])


def test_structs_and_cells(tmp_path):
    path, (u, y) = tmp_path / "data.mat", VALUES.T
    runs = np.array([{"v": u}, {"v": y}], object)
    savemat(path, {"rig": {"u": u, "out": {"y": y * 1j}}, "runs": runs})
    assert_array_equal(read(path, ["rig.u", "Y"]), VALUES * [1, 1j])
    assert_array_equal(read(path, ["runs[0].v", "runs[1].v"]), VALUES)
    with pytest.raises(ValueError, match="all called 'v'"):
        read(path, "v")


@pytest.mark.parametrize(
    "at, byte", [(176, 99), (176, 14), (145, 8)], ids=["type", "nested", "complex"]
)
def test_a_mat_file_that_would_crash_scipy_is_refused(tmp_path, at, byte):
    path = tmp_path / "data.mat"
    savemat(path, {"x": VALUES, "z": VALUES})
    content = bytearray(path.read_bytes())
    content[at] = byte
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read(path)


def test_other_array_files(tmp_path):
    np.save(tmp_path / "plain.npy", VALUES)
    np.savez(tmp_path / "records.npz", t=np.rec.fromarrays(VALUES.T), pickled=np.array([{}, {}]))
    savemat(tmp_path / "old.mat", {"x": VALUES}, format="4")
    np.savetxt(tmp_path / "ascii.mat", VALUES)
    for path in tmp_path.iterdir():
        assert_array_equal(read(path), VALUES)


@pytest.mark.parametrize(
    "folder, names, rows",
    [
        ("cascaded_tanks", ["dataBenchmark.csv", "dataBenchmark.mat"], 1024),
        ("coupled_drives", ["DATAUNIF.csv", "DATAUNIF.MAT"], 500),
    ],
)
def test_the_published_files_agree(folder, names, rows):
    text, binary = (read(datasets._find(None, folder, [name], ""), range(4)) for name in names)
    assert len(text) == rows
    pd.testing.assert_frame_equal(text, binary, rtol=1e-4)
