"""Calendars are regular steps, logs that are written on change are held, and resampling filters."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from vtn_nb._data.signals import Channels, as_data, as_input_data, in_rows

pytestmark = pytest.mark.filterwarnings("error::vtn_nb.DataWarning")

N, DAY = 100, 86400
MONTH = 365.25 / 12 * DAY
U = np.random.default_rng(0).normal(size=N)
offsets = pd.offsets


def dates(freq, start="1990-01-01", **options):
    return pd.date_range(start, periods=N, freq=freq, **options)


def without_freq(index):
    return pd.DatetimeIndex(list(index))


def door(index, step=None, u=U):
    signal = pd.Series(u[: len(index)], index)
    return as_data(signal, signal, Channels(1, 1, True, sample_time=step))


def found(match):
    return pytest.warns(UserWarning, match=match)


CALENDARS = {
    "month starts": (dates("MS"), MONTH),
    "month ends": (dates(offsets.MonthEnd()), MONTH),
    "business month ends": (dates(offsets.BMonthEnd()), MONTH),
    "third Fridays": (dates("WOM-3FRI"), MONTH),
    "zoned months": (dates("MS", tz="Europe/Berlin"), MONTH),
    "quarters": (dates("QS"), 3 * MONTH),
    "years": (dates("YS"), 12 * MONTH),
    "weeks": (dates("W"), 7 * DAY),
    "thirty days": (dates("30D"), 30 * DAY),
    "business days": (dates("B"), 1.4 * DAY),
    "Sunday to Thursday": (dates(offsets.CDay(weekmask="Sun Mon Tue Wed Thu")), 1.4 * DAY),
    "clock change": (dates("D", "2026-03-26", tz="Europe/Berlin"), DAY),
    "clock change in UTC": (
        dates("B", "2026-03-26", tz="Europe/London").tz_convert(None),
        1.4 * DAY,
    ),
}
SLICES = [slice(k, k + n) for k in range(6) for n in (1, 2, 3, 9)] + [slice(40), slice(9, 2, -1)]


@pytest.mark.parametrize("form", [pd.DatetimeIndex, without_freq])
@pytest.mark.parametrize("kind", CALENDARS)
def test_a_calendar_has_one_step_and_so_has_every_slice(kind, form):
    index, step = CALENDARS[kind]
    data = door(form(index))
    assert data.channels.sample_time == pytest.approx(step, rel=1e-9)
    assert_array_equal(data.records[0].u[:, 0], U)
    for part in SLICES:
        assert len(door(form(index)[part], step).records[0].u) == len(index[part])


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("1990-01", periods=N, freq="M"),
        dates(offsets.BusinessHour()),
        dates(offsets.SemiMonthBegin()),
        dates(offsets.CDay(holidays=["1990-01-03", "1990-01-08"])),
    ],
)
def test_a_frequency_makes_the_rows_consecutive(index):
    step = door(index).channels.sample_time
    for part in SLICES:
        assert len(door(index[part], step).records[0].u) == len(index[part])


@pytest.mark.parametrize("kind", ["month ends", "quarters", "business days", "clock change"])
def test_a_lost_row_of_a_calendar_is_one_gap(kind):
    index, step = CALENDARS[kind]
    with found("1 missing row"):
        assert np.flatnonzero(door(index.delete(30)).records[0].filled).tolist() == [30]
    with found("1 missing row"):
        assert len(door(index[[29, 31]], step).records[0].u) == 3


def test_another_calendar_is_not_accepted_in_silence():
    for index, step in [("QS", MONTH), ("MS", DAY), ("MS", 3 * MONTH), ("D", 1.4 * DAY)]:
        with pytest.raises(ValueError, match="resample it"):
            door(without_freq(dates(index))[:12], step)
    with found("38 missing rows"):
        door(without_freq(dates("B")), DAY)


def test_a_short_record_takes_the_calendar_of_a_long_one():
    signal = pd.Series(U, without_freq(dates("B")))
    records = [signal[:4], signal[4:6], signal[6:]]
    assert as_data(records, records).channels.sample_time == 7 * DAY / 5


def test_a_model_that_took_the_mean_step_of_its_rows_still_takes_them():
    index = dates("B")[:30]
    door(index, (index[-1] - index[0]).total_seconds() / 29)


@pytest.mark.parametrize(
    "index, step",
    [
        (pd.Index(dates("D").strftime("%Y%m%d").astype(int)), DAY),
        (pd.Index(dates("D").strftime("%Y%m%d")), DAY),
        (pd.Index(dates("MS").strftime("%b %Y")), MONTH),
        (pd.Index(np.arange(1900, 2000), name="year"), 12 * MONTH),
        (pd.Index((dates("MS") - pd.Timestamp(0)).total_seconds(), name="time"), MONTH),
        (pd.Index(740000 + np.arange(N) / 24, name="t"), 3600),
        (pd.Index(740000 + np.arange(N), name="datenum"), DAY),
        (pd.Index(740000 + np.arange(N) / 10, name="t"), 0.1),
        (pd.Index(20120101 + np.arange(N), name="time"), 1),
    ],
)
def test_numbers_and_text_in_an_index(index, step):
    assert door(index).channels.sample_time == pytest.approx(step)


def test_an_index_that_is_named_like_time_is_not_ignored_in_silence():
    with found("'date' cannot be read as time"):
        door(pd.Index([f"week {k}" for k in range(N)], name="date"))
    with found("may be MATLAB's datenum"):
        door(pd.Index(740000 + np.arange(N), name="time"))


@pytest.mark.parametrize(
    "index, step",
    [
        (pd.RangeIndex(0, 2 * N, 2), 0.2),
        (2.0 * np.arange(N), 2),
        (0.5 * np.arange(N), 0.5),
        (pd.Index(10 * np.arange(N), name="counter"), None),
        (dates("min"), 60),
    ],
)
def test_a_stated_sample_time_holds_only_for_a_count_of_rows(index, step):
    signal = pd.Series(U, index)
    signal.attrs["sample_time"] = 0.1
    assert as_data(signal, signal).channels.sample_time == step


def room(seed=0):
    """A valve and a slow temperature in tenths of a degree, every 30 s."""
    rng = np.random.default_rng(seed)
    valve = np.repeat(rng.permutation(20) * 5.0, rng.integers(40, 160, 20))
    level = np.round(15 + lfilter([0, 0.002], [1, -0.97], valve), 1)
    stamps = pd.date_range("2026-01-01", periods=len(valve), freq="30s")
    return pd.DataFrame({"u": valve, "y": level}, stamps)


@pytest.mark.parametrize("form", ["full rows", "only the changed cell", "a third column"])
def test_a_log_that_is_written_on_change_is_held(form):
    truth = room()
    changed = truth.diff() != 0
    third = (np.random.default_rng(1).random(len(truth)) < 0.05) & (form == "a third column")
    log = (truth.where(changed) if "only" in form else truth)[changed.any(axis=1) | third]
    with found("written on change") as caught:
        data = as_data(log["u"], log["y"])
    (record,) = data.records
    assert data.channels.sample_time == 30 and len(caught) == 1
    assert_array_equal(record.u[:, 0], truth["u"][: len(record.u)])
    known = ~np.isnan(record.y[:, 0])
    assert known.mean() > 0.9
    assert_array_equal(record.y[known, 0], truth["y"][: len(known)][known])
    with found("written on change"):
        inputs = as_input_data(log["u"], data.channels)
    assert_allclose(in_rows(inputs, [inputs.records[0].u[:, 0]])[0], log["u"].ffill(), atol=1e-9)


def test_any_slice_of_such_a_log_is_accepted():
    truth = room()
    log = truth[(truth.diff() != 0).any(axis=1)]["u"]
    for rows in (2, 5, 20, 60):
        for start in range(0, len(log) - rows, 23):
            with warnings.catch_warnings(action="ignore"):
                as_input_data(log[start : start + rows], Channels(1, 1, True, sample_time=30))


@pytest.mark.parametrize("output", ["coarse", "noisy", "ramp"])
def test_a_log_that_loses_rows_is_not_held(output):
    truth = room()
    rng = np.random.default_rng(2)
    if output == "noisy":
        truth["y"] += 0.1 * rng.normal(size=len(truth))
    if output == "ramp":
        truth["y"] = np.sign(truth["u"] - 48).cumsum()
    log = truth[rng.random(len(truth)) > 0.2]
    with found("missing rows"):
        assert np.isnan(as_data(log["u"], log["y"]).records[0].y).any()


def test_resampling_to_a_coarser_step_filters_first():
    t = np.r_[0, np.random.default_rng(3).uniform(0.02, 0.18, 2000).cumsum()]
    hum = 0.5 * np.sin(2 * np.pi * 0.9 * t)  # would fold to 0.1 Hz
    with found("resampled every 1 s"):
        (record,) = door(pd.Index(t, name="time"), 1.0, np.sin(0.2 * t) + hum).records
    assert_allclose(record.u[5:-5, 0], np.sin(0.2 * np.arange(len(record.u)))[5:-5], atol=0.02)
