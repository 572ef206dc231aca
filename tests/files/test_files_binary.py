"""Workbooks, arrays and sound: the right numbers, at a cost that follows what the file holds."""

import io
import struct
import sys
import tracemalloc
import wave
import zipfile
import zlib
from itertools import islice

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.lib import format as npy
from numpy.testing import assert_array_equal
from openpyxl import Workbook
from scipy.io import savemat, wavfile
from scipy.sparse import eye

from vtn_nb import mvmals
from vtn_nb._io.sheets import sheet_rows
from vtn_nb.files import read

pytestmark = pytest.mark.filterwarnings("error")

VALUES = np.array([[1.5, 0.25], [-2, 3], [0.125, -4.5], [7, 8.5]])
U, Y = VALUES.T


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def frugal():
    """Fail a test that ever holds 20 MB."""
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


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


@pytest.mark.parametrize("compressed", [False, True])
def test_every_kind_of_number_among_other_variables(path, compressed):
    numbers = {f"x{kind}": np.arange(3).astype(kind) for kind in "bBhHiIqQfd?"}
    numbers["z"] = np.array([1 + 2j, np.inf, complex(0, np.inf)], "c8")
    others = {"text": "abc", "sparse": eye(3), "none": np.ones((0, 3)), "bare": {}}
    savemat(path, others | numbers, do_compression=compressed)
    table = read(path)
    assert list(table) == list(numbers)
    for name, values in numbers.items():
        assert_array_equal(table[name], values)


def test_structs_are_found_wherever_they_stand_in_a_cell_array(path):
    grid = np.array([[1.0, {"u": U}], ["note", {"y": Y}]], object)
    savemat(path, {"runs": np.array(["note", {"u": U}], object), "grid": grid})
    assert_array_equal(read(path, ["runs[1].u", "grid[3].y"]), VALUES)


def element(kind, data, order="<"):
    return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(mclass, shape, content, order="<"):
    flags, sides = struct.pack(f"{order}II", mclass, 0), struct.pack(f"{order}2i", *shape)
    head = element(6, flags, order) + element(5, sides, order) + element(1, b"x", order)
    return element(14, head + content, order)


def mat(variable, compressed=False, order="<"):
    if compressed:
        packed = zlib.compress(variable)
        variable = struct.pack(f"{order}II", 15, len(packed)) + packed
    return b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}HH", 256, 0x4D49) + variable


def nested(depth):
    content = matrix(6, (4, 1), element(9, U.tobytes()))
    for _ in range(depth):
        content = matrix(1, (1, 1), content)
    return content


def test_big_endian_and_nested_mat_files(path):
    path.write_bytes(
        mat(matrix(6, (4, 1), element(9, U.astype(">f8").tobytes(), ">"), ">"), True, ">")
    )
    assert_array_equal(read(path).x, U)
    path.write_bytes(mat(nested(100)))
    assert_array_equal(read(path).x, U)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "variable, message",
    [
        (matrix(6, (4, 1), element(99, U.tobytes())), "damaged.*impossible type"),
        (matrix(6, (4, 1), element(14, U.tobytes())), "damaged.*impossible type"),
        (matrix(6, (4, 1), struct.pack("<II", 9, 2**32 - 8)), "damaged.*claims"),
        (matrix(6, (2**30, 2**30), element(9, U.tobytes())), "damaged"),
        (matrix(6, (-1, 1), element(9, U.tobytes())), "damaged.*impossible shape"),
        (struct.pack("<II", 14, 2**32 - 8) + bytes(64), "damaged.*claim"),
        (matrix(1, (1000, 1), b""), "damaged.*claims 1,000 items"),
        (matrix(1, (2**30, 1), b""), "over 300,000 arrays"),
        (nested(3000), "nested over 100 deep"),
    ],
    ids=["type", "matrix", "values", "shape", "negative", "size", "cells", "many cells", "deep"],
)
def test_a_mat_file_is_not_believed(path, frugal, variable, message, compressed):
    path.write_bytes(mat(variable, compressed))
    for load in (read, mvmals.load):
        with pytest.raises(ValueError, match=message):
            load(path)


@pytest.mark.parametrize("form", ["npy", "npz", "directory"])
def test_a_numpy_header_is_not_believed(path, frugal, form):
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**8,)})
    path.write_bytes(header.getvalue())
    if form != "npy":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("x.npy", header.getvalue())
            if form == "directory":
                archive.getinfo("x.npy").file_size = 10**9
    with pytest.raises(ValueError, match="damaged.*claims"):
        read(path)


def write_hdf5(file, x):
    with h5py.File(file, "w") as content:
        content.create_dataset("x", data=x, compression="gzip")


@pytest.mark.parametrize(
    "save",
    [
        lambda file, x: savemat(file, {"x": x}, do_compression=True),
        lambda file, x: np.savez_compressed(file, x=x),
        lambda file, x: wavfile.write(file, 8000, x),
        lambda file, x: np.savetxt(file, x, "%d"),
        write_hdf5,
    ],
    ids=["mat", "npz", "wav", "text", "hdf5"],
)
def test_data_too_large_for_the_memory_are_not_called_damaged(path, monkeypatch, save):
    with open(path, "w+b") as file:
        save(file, np.zeros(200_000))
    monkeypatch.setenv("VTN_MEMORY_GB", "0.001")
    with pytest.raises(MemoryError, match="data: this needs about .*VTN_MEMORY_GB"):
        read(path)


def test_running_out_of_memory_is_not_called_damage(path, monkeypatch):
    def exhausted(*args, **options):
        raise MemoryError

    np.save(path, U)
    monkeypatch.setattr(npy, "read_array", exhausted)
    with pytest.raises(MemoryError, match="data.npy: the memory ran out"):
        read(path.with_suffix(".npy"))


def test_only_the_arrays_asked_for_are_read(path, monkeypatch):
    np.savez_compressed(path, u=U, large=np.zeros(10**6))
    with h5py.File(path, "w") as content:
        content["u"], content["large"] = U, np.zeros(10**6)
    monkeypatch.setenv("VTN_MEMORY_GB", "0.001")
    for file in (path, path.with_suffix(".npz")):
        assert_array_equal(read(file, "u").u, U)


def workbook():
    book = Workbook()
    for row in [("u", "y"), *VALUES.tolist()]:
        book.active.append(row)
    return book


@pytest.mark.parametrize("cell", ["XFD1048576", "XFD3"])
def test_a_formatted_empty_cell_adds_no_row_and_no_column(path, cell):
    book = workbook()
    book.active[cell].number_format = "0.00"
    book.save(path)
    assert [len(cells) for _, cells in islice(sheet_rows(path.read_bytes(), None), 9)] == [2] * 5
    assert_array_equal(read(path), VALUES)


def test_a_blank_row_in_a_sheet_is_asked_about(path):
    book = workbook()
    book.active.insert_rows(4)
    book.save(path)
    with pytest.raises(ValueError, match="line 4 is blank"):
        read(path)
    assert_array_equal(read(path, blank_rows="missing"), np.insert(VALUES, 2, np.nan, axis=0))


@pytest.mark.parametrize(
    "rows, message",
    [
        (b'<row r="4000000000"/>', "blank rows"),
        (b"<row/>" * 2_000_000, "over 200 times"),
        (b'<row><c r="XFD6"><v>1</v></c></row>' + b"<row><c><v>1</v></c></row>" * 7000, "spans"),
    ],
    ids=["far", "padded", "wide"],
)
def test_a_workbook_past_a_limit_is_refused(path, rows, message):
    workbook().save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    with pytest.raises(ValueError, match=message):
        read(path)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_integer_sound_has_full_scale_at_one(path, width):
    full = 2 ** (8 * width - 1)
    samples = [-full, full // 2, 0, full - 1]
    stored = [
        (s + 128 if width == 1 else s).to_bytes(width, "little", signed=width > 1) for s in samples
    ]
    with wave.open(str(path), "wb") as file:
        file.setparams((2, width, 44100, 0, "NONE", ""))
        file.writeframes(b"".join(stored))
    table = read(path)
    assert_array_equal(table, [[-1, 0.5], [0, 1 - 1 / full]])
    assert table.attrs["sample_time"] == 1 / 44100


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_float_sound_is_kept_as_it_is_and_a_cut_is_reported(path, dtype):
    wavfile.write(path, 8000, VALUES.astype(dtype))
    assert_array_equal(read(path, [1, 0]), VALUES[:, ::-1])
    path.write_bytes(path.read_bytes()[: -2 * np.dtype(dtype).itemsize])
    with pytest.warns(UserWarning, match="cut short; the 3 samples"):
        assert_array_equal(read(path), VALUES[:3])


def test_hdf5(path, monkeypatch):
    with h5py.File(path, "w") as file:
        file["rig/x"], file["wide"], file["z"] = VALUES, VALUES.T.astype(">f4"), U + 1j * Y
        file["log"] = np.rec.fromarrays([U, Y, np.array([b"a"] * 4)], names="u,y,note")
        file["Ts"], file["note"], file["rig/circle"] = 0.1, ["a", "b"], file["/"]
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/x")
    for columns in ["rig.x", "/rig/x", "x", "wide", ["log.u", "y"]]:
        assert_array_equal(read(path, columns), VALUES)
    assert_array_equal(read(path, "z").z, U + 1j * Y)
    assert read(path).shape == (4, 7)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"vtn_nb\[hdf5\]"):
        read(path)


def test_hdf5_samples_that_are_not_in_the_file_are_refused(path, frugal):
    path.with_name("other").write_bytes(U.tobytes())
    with h5py.File(path, "w") as file:
        file["u"] = U
        file.create_dataset("reserved", (10**11,), float)
        file.create_dataset("begun", (10**11,), float, chunks=(4,))[:4] = U
        file.create_dataset("outside", (4,), float, external=str(path.with_name("other")))
    assert_array_equal(read(path, "u").u, U)
    for name in ["reserved", "begun", "outside"]:
        with pytest.raises(ValueError, match="not all of it is written"):
            read(path, name)


def test_hdf5_nested_too_deep(path):
    with h5py.File(path, "w") as file:
        file["g/" * 500 + "u"] = U
    with pytest.raises(ValueError, match="nested over 100 deep"):
        read(path)


def save_73(path, variables):
    """Write a MAT 7.3 file: a dict is a struct, a list a row of cells, a tuple a row of structs."""

    def references(items):
        made = [put(file.require_group("#refs#"), str(next(counter)), item).ref for item in items]
        return np.array(made, h5py.ref_dtype)[:, None]

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                put(node, field, item)
        elif isinstance(value, tuple):
            node, kind = group.create_group(name), "struct"
            for field in value[0]:
                node[field] = references([each[field] for each in value])
        elif isinstance(value, list):
            node, kind = group.create_dataset(name, data=references(value)), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([*value.encode()], "u2")), "char"
        else:
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            node, kind = group.create_dataset(name, data=value), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    counter = iter(range(1000))
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def test_mat_73_reads_like_mat_7(path):
    square = np.arange(16.0).reshape(4, 4)
    plain = {"note": "abcd", "rig": {"u": U, "z": U + 1j * Y}, "square": square}
    save_73(path, {"cells": ["abcd", {"y": Y}], **plain, "trials": ({"v": U}, {"v": Y})})
    table = read(path)
    cells, trials = np.array(["abcd", {"y": Y}], object), np.array([{"v": U}, {"v": Y}], object)
    savemat(path, {"cells": cells, **plain, "trials": trials})
    pd.testing.assert_frame_equal(table, read(path))
    assert_array_equal(table.filter(like="square"), square)
    assert_array_equal(table[["trials[0].v", "cells[1].y"]], VALUES)


def test_an_mvmals_model_in_mat_73(path):
    cores = [np.arange(12.0).reshape(2, 3, 2), np.arange(6.0).reshape(2, 3)]
    save_73(path, {"TN": {"core": cores, "n": np.array([[1.0, 2, 3, 2], [2, 1, 3, 1]])}})
    model = mvmals.load(path, n_inputs=1)
    assert_array_equal(model.cores[0], cores[0])
    assert_array_equal(model.cores[1][:, :, 0], cores[1])
