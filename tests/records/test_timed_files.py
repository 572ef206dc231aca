"""A file's time column reaches the door, from `files.read` and from the command line."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat, wavfile

import vtn_nb as vtn
from vtn_nb import files
from vtn_nb._cli import commands
from vtn_nb._cli.main import main
from vtn_nb._data.signals import as_data

N, STEP = 150, 2.0
U = np.random.default_rng(0).uniform(-1, 1, N).round(6)
Y = (U + 0.5 * np.r_[0, U[:-1]] ** 2).round(9)
SECONDS = STEP * np.arange(N)
DATES = pd.Timestamp("2026-02-03 23:58") + pd.to_timedelta(SECONDS, unit="s")
FIT = "fit a.csv --input u --output y --save m"
CLOCKS = {
    "seconds": {"time": SECONDS},
    "unit": {"Time (ms)": 1000 * SECONDS},
    "suffix": {"time_min": SECONDS / 60},
    "epoch": {"timestamp": 1_780_000_000 + SECONDS.astype(int)},
    "epoch ms": {"timestamp": 1_780_000_000_000 + 1000 * SECONDS.astype(int)},
    "spreadsheet": {"time": 46000 + SECONDS / 86400},
    "iso": {"when": DATES.strftime("%Y-%m-%dT%H:%M:%SZ")},
    "day first": {"Zeit": DATES.strftime("%d/%m/%Y %H:%M:%S")},
    "month first": {"when": DATES.strftime("%m/%d/%Y %I:%M:%S %p")},
    "month name": {"when": DATES.strftime("%d-%b-%Y %H:%M:%S")},
    "digits": {"time": DATES.strftime("%Y%m%d%H%M%S")},
    "time of day": {"clock": DATES.strftime("%H:%M:%S")},
    "two columns": {"Date": DATES.strftime("%d.%m.%Y"), "Time": DATES.strftime("%H:%M:%S")},
    "batch date": {"made": "2026-01-01", "t": SECONDS},
}


def table(clock="seconds"):
    return pd.DataFrame({**CLOCKS[clock], "u": U, "y": Y})


def write(frame, name="a.csv"):
    frame.to_csv(name, index=False)


@pytest.fixture(autouse=True)
def fits(tmp_path, monkeypatch):
    """The data of each call to `identify`, which a quick fit stands in for."""
    calls = []

    def identify(u, y, **options):
        calls.append(as_data(u, y))
        return vtn.grid_search(u, y, orders=[2], memories=[2], rank=3)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "identify", identify)
    return calls


@pytest.fixture
def run(capsys):
    def call(command, status=0):
        found, output = main(command.split()), capsys.readouterr()
        assert found == status, output.err
        return output

    return call


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_time_column_is_found_obeyed_and_carried_along(run, fits, clock):
    write(table(clock)[::-1])
    assert run(FIT).err == ""
    assert_array_equal(fits[0].records[0].y[:, 0], Y)
    assert vtn.load("m").sample_time == STEP
    predicted = pd.read_csv(io.StringIO(run("predict m a.csv").out), dtype=str)
    assert_allclose(predicted["y"].astype(float), Y[::-1], atol=1e-5)
    name = "Date" if clock == "two columns" else list(CLOCKS[clock])[-1]
    written = pd.read_csv("a.csv", dtype=str)
    assert list(predicted) == ["y", name]
    assert all(map(str.startswith, predicted[name], written[name]))


def test_a_finding_names_the_line_and_is_told_once(run, fits):
    frame = table().drop([40, 41])
    frame.loc[90, "u"] = np.nan
    write(frame)
    lost, empty = run(f"{FIT} --test a.csv").err.splitlines()
    assert "2 missing rows, after line 41 (time 78) of a.csv" in lost
    assert "input is missing in line 90 (time 180) of a.csv" in empty
    assert fits[0].where(0, [100]) == "line 100 (time 200) of a.csv"


def test_time_can_be_named_or_ignored(run, fits):
    write(table().rename(columns={"time": "since start"})[::-1])
    run(f"{FIT} --time 0")
    write(table()[::-1])
    run(f"{FIT} --time none")
    assert_array_equal([data.records[0].u[:, 0] for data in fits], [U, U[::-1]])
    assert [data.channels.sample_time for data in fits] == [STEP, None]
    assert "no column 'hour'" in run(f"{FIT} --time hour", 1).err
    assert "test data" in run(f"{FIT} --t a.csv").out


@pytest.mark.parametrize("name", ["time", "T", "x", "Ts"])
def test_a_measurement_is_not_taken_for_time(run, fits, name):
    values = np.random.default_rng(1).exponential(size=N)
    write(pd.DataFrame({name: values if name == "time" else values.cumsum(), "u": U, "y": Y}))
    assert run(FIT).err == "" and fits[0].channels.sample_time is None


def test_a_count_of_samples_orders_the_rows_but_gives_no_sample_time(run, fits):
    write(pd.DataFrame({"Sample No.": range(N), "u": U, "y": Y})[::-1].drop(9))
    assert "1 missing row" in run(FIT).err and fits[0].channels.sample_time is None
    assert_array_equal(fits[0].records[0].y[10:, 0], Y[10:])


def test_a_spoiled_stamp_is_named(run):
    frame = table("iso")
    frame.loc[70, "when"] = "2026-02-31T00:00:00Z"
    write(frame)
    assert "at '2026-02-31T00:00:00Z', so the rows" in run(FIT).err
    assert "at '2026-02-31T00:00:00Z'" in run(f"{FIT} --time when", 1).err


@pytest.mark.parametrize("blank", ["", ",,"])
def test_time_settles_a_blank_row(run, fits, blank):
    lines = table().to_csv(index=False).splitlines()
    Path("a.csv").write_text("\n".join([*lines[:50], blank, *lines[50:]]))
    assert run(FIT).err == ""
    assert_array_equal(files.read("a.csv", "y")["y"], Y)
    Path("a.csv").write_text("\n".join([*lines[:50], blank, *lines[51:]]))
    for option in ("", "--blank-rows missing"):
        assert "1 missing row" in run(f"{FIT} {option}").err
        assert np.flatnonzero(fits[-1].records[0].filled).tolist() == [49]
    assert files.read("a.csv", "y", blank_rows="missing").attrs["sample_time"] == STEP
    with pytest.raises(ValueError, match="line 51 is blank"):
        files.read("a.csv")


def test_read_keeps_the_rows_and_tells_of_uneven_time():
    write(table("iso")[::-1])
    with pytest.warns(vtn.DataWarning, match="time=True") as caught:
        assert_array_equal(files.read("a.csv")["u"], U[::-1])
    assert caught[0].filename == __file__
    timed = files.read("a.csv", time=True)
    assert_array_equal(as_data(timed["u"], timed["y"]).records[0].u[:, 0], U)
    write(table())
    half = files.read("a.csv")[::2]
    assert as_data(half["u"], half["y"]).channels.sample_time == 2 * STEP


def test_other_formats_have_a_time_too(run, fits):
    savemat("a.mat", {"t": SECONDS[::-1], "ticks": SECONDS / 2, "u": U[::-1], "y": Y[::-1]})
    table("iso").assign(when=DATES)[::-1].to_excel("a.xlsx", index=False)
    wavfile.write("a.wav", 8000, np.c_[U, Y])
    for words in ["a.mat", "a.xlsx", "a.mat --time ticks"]:
        run(f"fit {words} --input u --output y")
    run("fit a.wav --input 0 --output 1")
    assert [data.channels.sample_time for data in fits] == [STEP, STEP, 1, 1 / 8000]
    assert_array_equal([data.records[0].u[:, 0] for data in fits], [U, U, U[::-1], U])


def test_separate_files_are_aligned(run, fits):
    write(table()[["time", "u"]])
    write(table("unit")[["Time (ms)", "y"]][30:], "b.csv")
    assert run("fit a.csv --output-file b.csv").err == ""
    assert_array_equal(fits[0].records[0].y[:, 0], np.r_[np.full(30, np.nan), Y[30:]])


def test_another_rate_is_refused_before_the_fit(run, fits):
    write(table())
    write(table()[::2], "b.csv")
    assert "b.csv is sampled every 4 s" in run(f"{FIT} --test b.csv", 1).err and not fits
    both = run("fit a.csv b.csv --input u --output y", 1).err
    assert "b.csv is sampled every 4 s (0.25 Hz), but a.csv every 2 s (0.5 Hz)" in both
    run(FIT)
    assert "every 4 s" in run("predict m b.csv", 1).err


@pytest.mark.parametrize(
    "headers", [("u,y (V)", "u,y (mV)"), ("u [V],y", "in [mV],y"), ("u,y\nA,V", "u,y\nA,mV")]
)
def test_units_are_not_pooled(run, headers):
    body = table()[["u", "y"]].to_csv(index=False, header=False)
    for name, header in zip(("a.csv", "b.csv"), headers):
        Path(name).write_text(f"{header}\n{body}")
    Path("c.csv").write_text(body)
    for words in ["a.csv b.csv", "c.csv a.csv --test b.csv"]:
        error = run(f"fit {words} --input 0 --output 1", 1).err
        assert "in V but b.csv" in error and "in mV" in error
    run("fit a.csv c.csv --input 0 --output 1 --save m")
    if "[V]" in headers[0]:
        assert "in mV" in run("predict m b.csv --input 0", 1).err
