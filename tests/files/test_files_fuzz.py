"""Seeded property tests of the reader."""

import csv
import io
import re
import struct
import zlib

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from scipy.io import savemat, wavfile

from vtn_nb.files import read

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
tables = arrays(
    float,
    st.tuples(st.integers(6, 12), st.integers(1, 4)),
    elements=st.floats(allow_nan=False, allow_infinity=False) | st.integers(-999, 999),
)
styles = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t| "),
        "decimal": st.sampled_from(".,"),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "title": st.sampled_from([[], ["Prüfstand 2"], ["# a, b; c", ""], ["Log of run 7", ""]]),
        "units": st.booleans(),
        "clock": st.booleans(),
        "trailing": st.booleans(),
    }
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "data"


def write(path, values, style, spoil=None):
    """Save `values` in `style`; return the names, and the line of the first sample."""
    names = [f"ch{k}" for k in range(values.shape[1])]
    above = [names] + [["mV"] * len(names)] * style["units"]
    rows = [[f"{v:.17e}".replace(".", style["decimal"]) for v in row] for row in values]
    if spoil:
        spoil(rows)
    if style["clock"]:
        above, rows = [["clock", *r] for r in above], [r and ["12:00:00", *r] for r in rows]
    text = io.StringIO()
    text.writelines(line + style["newline"] for line in style["title"])
    writer = csv.writer(text, delimiter=style["separator"], lineterminator=style["newline"])
    writer.writerows(row and row + [""] * style["trailing"] for row in above + rows)
    path.write_bytes(text.getvalue().encode(style["encoding"]))
    return names, len(style["title"]) + len(above) + 1


@seeded
@given(tables, styles)
def test_every_style_gives_the_same_numbers(path, values, style):
    names, _ = write(path, values, style)
    assert_array_equal(read(path, names), values)


@seeded
@given(tables, styles, st.integers(1, 4), st.sampled_from(["", "oops", "NaN", "1.2.3", None]))
def test_a_spoiled_sample_keeps_its_place_or_is_named(path, values, style, row, cell):
    def spoil(rows):
        rows[row] = [] if cell is None else [cell, *rows[row][1:]]

    names, first = write(path, values, style, spoil)
    try:
        table = read(path, names)
    except ValueError as error:
        assert re.search(rf"line {first + row}\b", str(error))
    else:
        assert cell in ("", "NaN")
        values[row, 0] = np.nan
        assert_array_equal(table, values)


def test_a_spoiled_cell_in_one_column_of_decimal_commas_is_named(path):
    path.write_text("u\n0,5\n1.2.3\n0,25\n1,5\n")
    with pytest.raises(ValueError, match="line 3"):
        read(path, ["u"])


def reads_or_refuses(path, content):
    path.write_bytes(content)
    try:
        table = read(path)
    except ValueError as error:
        assert str(error).startswith(f"{path}: ")
    else:
        assert table.size and all(dtype.kind in "fc" for dtype in table.dtypes)


PIECES = [*'019,;\t |\n\n\r".-+e#%ju(', "1.5", "1,234", "NaN", "12:00", "é", "\0", "\ufeff"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(seeded, max_examples=800)
@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join).map(str.encode) | st.binary())
def test_any_text_is_read_or_refused(path, content):
    reads_or_refuses(path, content)


SETTINGS = [
    "Sample Interval",
    "Delta_X",
    "Source",
    "Vertical Units",
    "X_Dimension",
    "tInc = 1e9999",
]
CELLS = ["", "", "", "0", "2", "1.5", "1e-320", "2j", "CH1", "ms", "time", "12:00", *SETTINGS]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(seeded, max_examples=400)
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=6).map(",".join), max_size=8))
def test_any_settings_are_read_or_refused(path, rows):
    for samples in ([], [",,,1,2.5"] * 3):
        reads_or_refuses(path, "\n".join(rows + samples).encode())


@seeded
@given(
    tables,
    st.permutations(["Model,DS9", "Points,12", "Offset,-0.25", "Sample Interval,5e-4", "Gain,2.5"]),
    st.sampled_from(["above", "left", "right"]),
)
def test_settings_in_any_order_and_place_cost_no_sample(path, values, rows, place):
    values = np.vstack([values, values])
    samples = [",".join(f"{v:.17e}" for v in row) for row in values]
    names, block = [f"ch{k}" for k in range(values.shape[1])], rows + [","] * len(values)
    if place == "above":
        lines = [*rows, ",".join(["time", *names]), *(f"{k},{s}" for k, s in enumerate(samples))]
    else:
        lines = [f"{a},,{b}" if place == "left" else f"{b},,{a}" for a, b in zip(block, samples)]
    path.write_text("\n".join(lines))
    table = read(path, names if place == "above" else None)
    assert_array_equal(table, values)
    assert table.attrs["sample_time"] == 5e-4


def save_hdf5(file, x):
    with h5py.File(file, "w", libver="latest") as content:
        content.create_dataset("rig/x", data=x, compression="gzip")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "save",
    [
        lambda file, x: savemat(file, {"x": x}, do_compression=True),
        lambda file, x: savemat(file, {"x": x}, format="4"),
        lambda file, x: np.savez(file, x=x),
        lambda file, x: np.savez_compressed(file, x=x),
        np.save,
        lambda file, x: wavfile.write(file, 8000, (1000 * x[:4]).astype("i2")),
        save_hdf5,
        lambda file, x: pd.DataFrame(x, columns=["u", "y"]).to_excel(file, engine="openpyxl"),
    ],
    ids=["mat", "mat 4", "npz", "deflated npz", "npy", "wav", "hdf5", "xlsx"],
)
def test_a_damaged_binary_file_is_read_or_refused(path, save):
    rng, file = np.random.default_rng(0), io.BytesIO()
    save(file, rng.normal(size=(20, 2)))
    for _ in range(60):
        content = bytearray(file.getvalue())
        at = rng.integers(len(content))
        reads_or_refuses(path.with_suffix(".mat"), content[:at])
        content[at] ^= rng.integers(1, 256)
        reads_or_refuses(path.with_suffix(".mat"), content)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_mat_file_with_any_wrong_tag_is_read_or_refused(path, compressed):
    """The damage is done before compressing, so that no checksum gives it away."""
    rng, file = np.random.default_rng(0), io.BytesIO()
    savemat(file, {"s": {"z": [1j, 2], "c": np.array(["ab", {"u": [1.0, 2]}], object)}})
    header, variable = file.getvalue()[:128], file.getvalue()[128:]
    for at in range(len(variable)):
        content = bytearray(variable)
        content[at] = rng.choice([0, 1, 2, 5, 14, 15, 128, 255])
        if compressed:
            packed = zlib.compress(content)
            content = struct.pack("<II", 15, len(packed)) + packed
        reads_or_refuses(path, header + content)
