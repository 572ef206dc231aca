"""A time index is obeyed: rows are sorted, gaps placed, steps evened out, and rates compared."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vtn_nb as vtn
from vtn_nb import plots
from vtn_nb._data.signals import as_data
from vtn_nb.sklearn import VolterraRegressor

pytestmark = pytest.mark.filterwarnings("error::vtn_nb.DataWarning")

N, STEP = 600, 0.02
U = np.random.default_rng(0).uniform(-1, 1, N)
LOST = [7, 100, 101, 102, 333, 590]
KEPT = np.delete(np.arange(N), LOST)


def plant(u):
    x = np.convolve(u, [0.5, 1.0, -0.3])[: len(u)]
    return x + 0.4 * x**2


Y = plant(U)


def table(index):
    return pd.DataFrame({"drive": U, "level": Y}, index)


def door(frame):
    return as_data(frame["drive"], frame["level"])


def fit(u, y, **options):
    return vtn.grid_search(u, y, orders=[2], memories=[3], rank=4, **options)


def found(match):
    return pytest.warns(vtn.DataWarning, match=match)


SECONDS = STEP * np.arange(N)
DATES = pd.DatetimeIndex(pd.Timestamp("2026-05-04 23:59:55") + pd.to_timedelta(SECONDS, unit="s"))
INDEXES = {
    "dates": DATES,
    "zoned": DATES.tz_localize("Asia/Tokyo"),
    "milliseconds": DATES.round("ms").as_unit("ms"),
    "durations": pd.to_timedelta(SECONDS, unit="s"),
    "periods": pd.period_range("2026-01-01", periods=N, freq="20ms"),
    "named": pd.Index(SECONDS, name="t"),
    "unit": pd.Index(20 * np.arange(N), name="Time [ms]"),
    "epoch": pd.Index(1.78e9 + SECONDS, name="timestamp"),
    "epoch ns": pd.Index(1_780_000_000 * 10**9 + 20_000_000 * np.arange(N), name="time"),
    "text": DATES.round("ms").strftime("%d.%m.%Y %H:%M:%S,%f"),
    "levels": pd.MultiIndex.from_product([["run"], SECONDS], names=["run", "time"]),
}
TIMED = table(INDEXES["named"])


@pytest.fixture(scope="module")
def model():
    return fit(TIMED["drive"], TIMED["level"])


@pytest.mark.parametrize("kind", INDEXES)
def test_rows_are_sorted_in_silence(kind):
    for rows in (slice(None), slice(None, None, -1), np.random.default_rng(1).permutation(N)):
        data = door(table(INDEXES[kind]).iloc[rows])
        assert_array_equal(data.records[0].y[:, 0], Y)
        assert data.channels.sample_time == STEP


@pytest.mark.parametrize("kind", [*INDEXES, "count", "floats"])
def test_lost_rows_become_gaps(kind):
    index = {**INDEXES, "count": None, "floats": SECONDS}[kind]
    with found("6 missing rows, after rows 6") as caught:
        data = door(table(index).iloc[KEPT])
    (record,) = data.records
    assert np.flatnonzero(record.filled).tolist() == LOST
    assert np.flatnonzero(np.isnan(record.y)).tolist() == LOST
    assert_array_equal(record.u[KEPT, 0], U[KEPT])
    assert np.isfinite(record.u).all() and data.findings == (str(caught[0].message),)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("period", [3, 10, 32, 33])
@pytest.mark.parametrize("index", [None, INDEXES["named"], SECONDS + STEP * U / 10])
def test_rows_that_are_lost_at_regular_intervals_are_no_slower_clock(index, period):
    is_lost = np.arange(N) % period == 1
    with found(f"{is_lost.sum()} missing rows"):
        assert_array_equal(door(table(index)[~is_lost]).records[0].filled[:, 0], is_lost)


@pytest.mark.parametrize("rate", [60, 128, 400, 512])
def test_rounded_stamps_give_the_rate(rate):
    stamps = pd.Index(np.round(np.arange(N) / rate, 3), name="time")
    assert door(table(stamps)).channels.sample_time == pytest.approx(1 / rate, rel=2e-3)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("jitter", ["even", "normal", "wandering", "late"])
def test_jitter_is_accepted_and_hides_no_lost_row(jitter, seed):
    rng = np.random.default_rng(seed)
    errors = {
        "even": rng.uniform(-0.3, 0.3, N),
        "normal": rng.normal(0, 0.13, N),
        "wandering": rng.normal(0, 0.03, N).cumsum(),
        "late": rng.exponential(0.1, N).clip(0, 0.9),
    }[jitter]
    frame = table(pd.Index(SECONDS + STEP * errors, name="time"))
    data = door(frame)
    assert_array_equal(data.records[0].u[:, 0], U)
    assert data.channels.sample_time == pytest.approx(STEP, rel=0.005)
    with found("6 missing rows"):
        assert np.flatnonzero(door(frame.iloc[KEPT]).records[0].filled).tolist() == LOST


@pytest.mark.parametrize(
    "steps",
    [
        np.random.default_rng(2).uniform(0.3, 1.7, N),
        1 + 0.3 * np.sin(np.arange(N) / 40),
        np.tile([0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1, 1, 1], N // 10),
        np.r_[np.ones(N // 2), np.full(N // 2, 1.25)],
    ],
)
def test_a_variable_step_is_resampled(steps):
    t = pd.Index(1e-6 * (steps.cumsum() - steps[0]), name="time")
    u = pd.Series(np.sin(2e5 * t), t)
    with found("step varies from .* resampled every"):
        data = as_data(u, u**2)
    (record,) = data.records
    even = np.sin(2e5 * data.channels.sample_time * np.arange(len(record.u)))
    assert_allclose(np.hstack([record.u, record.y])[:-1], np.c_[even, even**2][:-1], atol=0.02)
    with found("resampled"):
        assert_allclose(fit(u, u**2).predict(u)[30:-2], (u**2).iloc[30:-2], atol=0.03)


def test_a_long_hole_splits_the_record(model):
    frame = table(pd.Index(SECONDS + 1e7 * (np.arange(N) >= 200), name="time"))
    emptied = TIMED.copy()
    emptied.iloc[200:300] = np.nan
    for broken, lengths in [(frame, [200, 400]), (emptied, [200, 300])]:
        with found("long gap after row 199"):
            assert [len(record.u) for record in door(broken).records] == lengths
    with found("long gap"):
        predicted = model.predict(frame["drive"], past=U[:5])
    assert_allclose(predicted, np.r_[plant(np.r_[U[:5], U[:200]])[5:], plant(U[200:])], atol=1e-6)


def test_a_clock_change_is_named():
    zoned = pd.date_range("2026-10-24 22:00", periods=N, freq="min", tz="Europe/Berlin")
    assert door(table(zoned)).channels.sample_time == 60
    local = table(zoned.tz_localize(None))
    for frame in (local, local[::-1]):
        with found(r"duplicate time stamps .*02:00:00.* clock change"):
            assert_array_equal(door(frame).records[0].y[:, 0], Y)
    with found("long gap"), found("duplicate time stamps .* clock change"):
        door(local.sort_index())
    spring = pd.date_range("2026-03-28 22:00", periods=N, freq="5min", tz="Europe/Berlin")
    with found("12 missing rows.* clock change"):
        door(table(spring.tz_localize(None)))


def test_duplicate_stamps_are_named():
    with found(r"duplicate time stamps in rows 300 \(t 5\).* equal values"):
        assert_array_equal(door(pd.concat([TIMED[:5.99], TIMED[5.0:]])).records[0].y[:, 0], Y)
    with found("1 missing row"), found("duplicate time stamps in row 600.* different values"):
        (record,) = door(pd.concat([TIMED, TIMED.iloc[[50]] + 1])).records
    assert np.flatnonzero(record.filled).tolist() == [50]
    with found("too coarse"):
        data = door(table(DATES.floor("s")))
    assert_array_equal(data.records[0].y[:, 0], Y)
    assert data.channels.sample_time == pytest.approx(STEP, rel=0.01)
    with pytest.raises(ValueError, match="duplicate time stamps"):
        door(table(pd.Index(np.zeros(N), name="time")))


def test_joined_runs():
    with found("Time starts again at row 600"):
        assert [len(r.u) for r in door(pd.concat([TIMED, -TIMED.iloc[:90]])).records] == [N, 90]
    with found("index starts again at row 600"):
        (record,) = door(pd.concat([table(None), -table(None)])).records
    assert_array_equal(record.u[:, 0], np.r_[U, -U])


def test_a_count_of_rows_never_reorders_them():
    shuffled = table(None).assign(time=SECONDS, level=Y.cumsum()).sample(frac=1, random_state=0)
    with found("out of order"):
        door(shuffled)
    for export in (shuffled, shuffled.sort_index(ascending=False)):
        data = door(export.reset_index(drop=True).sort_values("time"))
        assert_array_equal(data.records[0].u[:, 0], U)
        assert data.channels.sample_time is None


def test_series_are_aligned_on_their_index():
    for frame in (table(None), table(DATES)):
        with found("aligned .* leaves out 20 of the 580"):
            (record,) = as_data(frame["drive"].iloc[:-20], frame["level"].iloc[20:]).records
        assert_array_equal(record.y[:, 0], np.r_[np.full(20, np.nan), Y[20:-20]])
        assert_array_equal(as_data(frame["drive"], frame["level"][::-1]).records[0].y[:, 0], Y)
    late = pd.Series(Y, DATES + pd.Timedelta("1ms"))
    assert_array_equal(as_data(table(DATES)["drive"], late).records[0].y[:, 0], Y)
    assert as_data(U, late).channels.sample_time == STEP
    with pytest.raises(ValueError, match="cannot be aligned"):
        as_data(table(DATES)["drive"], late.shift(freq="1h"))


def test_samples_are_named_by_the_users_rows():
    with found("missing rows"):
        data = as_data([U, TIMED["drive"].iloc[KEPT[::-1]]], [Y, TIMED["level"].iloc[KEPT[::-1]]])
    assert data.where(1, [595]) == "row 4 (t 11.9) of record 1"
    assert data.where(0, [3, 4]) == "rows 3, 4 of record 0"


def test_another_rate_is_refused(model):
    slow = TIMED.iloc[::2]
    u, y, both = slow["drive"], slow["level"], r"0\.04 s \(25 Hz\).* 0\.02 s \(50 Hz\)"
    assert model.sample_time == STEP
    for call in (
        lambda: fit([TIMED["drive"], u], [TIMED["level"], y]),
        lambda: fit(TIMED["drive"], TIMED["level"], validation=(u, y)),
        lambda: model.predict(u),
        lambda: model.predict(U, past=(u, y)),
        lambda: model.predict(U, past=u),
        lambda: model.score(u, y),
    ):
        with pytest.raises(ValueError, match=both):
            call()


def test_a_prediction_has_the_users_rows(model):
    rows = np.random.default_rng(3).permutation(N)
    mean, std = model.predict(TIMED["drive"].iloc[rows], return_std=True)
    assert type(mean) is np.ndarray and std.shape == (N,)
    assert_allclose(mean, Y[rows], atol=1e-6)
    with found("missing rows"):
        errors = model.predict(TIMED["drive"].iloc[KEPT]) - Y[KEPT]
    assert KEPT[abs(errors) > 1e-6].tolist() == [8, 9, 103, 104, 334, 335, 591, 592]


def test_guessed_inputs_do_not_spoil_a_score(model):
    holed = TIMED["drive"].where(~np.isin(np.arange(N), LOST))
    lost = TIMED.iloc[KEPT]
    for u, y in [(holed, Y), (holed.to_numpy(), Y), (lost["drive"], lost["level"])]:
        with found("missing"):
            assert model.score(u, y)["nrmse"].item() < 1e-6
    with found("missing"), found("Nearly every output"):
        model.score(TIMED["drive"].where(np.arange(N) % 3 > 0), Y)


def test_a_stream_warns_of_rows_that_it_cannot_sort(model):
    with found("does not advance evenly"):
        assert len(model.stream().predict(TIMED["drive"].iloc[KEPT])) == len(KEPT)


def test_arrays_are_not_copied():
    (record,) = as_data(U, Y, gaps=True).records
    assert np.shares_memory(record.u, U) and np.shares_memory(record.y, Y)


@pytest.mark.parametrize("rows", range(1, 9))
def test_a_few_rows_are_enough(model, rows):
    assert_allclose(model.predict(TIMED["drive"].iloc[:rows]), Y[:rows], atol=1e-6)
    with warnings.catch_warnings(action="ignore", category=vtn.DataWarning):
        assert len(model.predict(TIMED["drive"].iloc[[0, 1, 3, 4, 5, 9, 500, 501][:rows]])) == rows


@pytest.mark.parametrize("names", [("level (V)", "level (mV)"), ("level_kN", "level_N")])
def test_units_are_not_pooled(names):
    first, second = (pd.Series(Y, name=name) for name in names)
    for ys in ([first, second], [first.to_frame(), second.to_frame()]):
        with pytest.raises(ValueError, match="convert it from (mV to V|N to kN)"):
            as_data([U, U], ys)
    assert as_data([U, U], [first.rename("y (run 1)"), first.rename("y (run 2)")]).findings == ()


def test_equally_long_lists_may_be_records():
    u, y = U.reshape(2, -1).tolist(), Y.reshape(2, -1).tolist()
    with pytest.raises(ValueError, match="transposed.* 2 records, pass a list of arrays"):
        as_data(u, y)
    assert len(as_data(list(np.array(u)), list(np.array(y))).records) == 2


def test_plots_take_a_past_and_show_seconds(model):
    later, past = TIMED.iloc[300:], (U[:300], Y[:300])
    ax = plots.prediction(model, later["drive"], later["level"], past=past, samples=slice(1, 50))
    assert ax.get_xlabel().startswith("time (s)")
    assert_allclose(ax.lines[1].get_xydata(), np.c_[SECONDS[1:50], Y[301:350]], atol=1e-6)
    noisy = later["level"] + 1e-3 * np.random.default_rng(4).normal(size=300)
    curves = [
        plots.residuals(model, later["drive"], noisy, **options)[0].lines[0].get_ydata()
        for options in ({"past": past}, {"past": past, "skip": 0}, {"skip": 0})
    ]
    assert_array_equal(curves[0], curves[1])
    assert not np.allclose(curves[0], curves[2], atol=0.01)
    plt.close("all")


def test_the_regressor_obeys_a_time_index():
    backwards = TIMED.iloc[::-1]
    regressor = VolterraRegressor(2, 3, 4, effort=0.1).fit(backwards[["drive"]], backwards["level"])
    assert regressor.model_.sample_time == STEP
    assert_allclose(regressor.predict(backwards[["drive"]])[:-3], Y[:2:-1], atol=1e-3)
