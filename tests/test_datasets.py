"""Where the loaders look, what they return, and what they say when they find nothing."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from vtn_nb import datasets

DOWNLOADS = {
    "Cascaded_Tanks": (datasets.cascaded_tanks, datasets._tanks_files),
    "Silverbox": (datasets.silverbox, datasets._silverbox_files),
    "WienerHammerBenchMark": (datasets.wiener_hammerstein, datasets._wiener_hammerstein_files),
    "EMPS": (datasets.emps, datasets._emps_files),
}
LOADERS = [load for load, _ in DOWNLOADS.values()]
LOADERS += [datasets.coupled_drives, datasets.power_amplifier, datasets.mirror]


@pytest.fixture(autouse=True)
def no_download(monkeypatch):
    monkeypatch.setitem(sys.modules, "nonlinear_benchmarks", None)


@pytest.fixture
def offer(monkeypatch):
    """Put a stand-in for `nonlinear-benchmarks` in the place of the local data."""

    def install(name, download):
        monkeypatch.delenv("VTN_DATA", raising=False)
        monkeypatch.setitem(
            sys.modules, "nonlinear_benchmarks", SimpleNamespace(**{name: download})
        )

    return install


def as_downloaded(records):
    train, *tests = (SimpleNamespace(u=u, y=y) for u, y in records)
    return train, tuple(tests) if len(tests) > 1 else tests[0]


def write_tanks(folder, value):
    folder.mkdir(parents=True)
    (folder / "dataBenchmark.csv").write_text("uEst,uVal,yEst,yVal\n" + f"{value},2,3,4\n" * 3)
    return folder / "dataBenchmark.csv"


def test_a_path_comes_before_the_variable_and_both_before_a_download(tmp_path, monkeypatch, offer):
    offer("Cascaded_Tanks", pytest.fail)
    given = write_tanks(tmp_path / "given", 10)
    write_tanks(tmp_path / "data" / "cascaded_tanks", 20)
    monkeypatch.setenv("VTN_DATA", str(tmp_path / "data"))
    assert datasets.cascaded_tanks(given).train[0][0] == 10
    assert datasets.cascaded_tanks(given.parent).train[0][0] == 10
    assert datasets.cascaded_tanks().train[0][0] == 20
    with pytest.raises(datasets.MissingDataError):
        datasets.cascaded_tanks(tmp_path / "elsewhere")


@pytest.mark.parametrize("load", LOADERS)
def test_missing_data_say_how_to_get_them(load, monkeypatch):
    monkeypatch.delenv("VTN_DATA", raising=False)
    with pytest.raises(datasets.MissingDataError, match="Get it from .* VTN_DATA"):
        load()


@pytest.mark.parametrize("name", DOWNLOADS)
@pytest.mark.parametrize("failure", [ValueError, OSError, Exception])
def test_a_download_that_fails_is_missing_data(name, failure, offer):
    def offline():
        raise failure("no route")

    offer(name, offline)
    with pytest.raises(datasets.MissingDataError, match="VTN_DATA.*download failed: no route"):
        DOWNLOADS[name][0]()


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_is_taken_only_if_it_is_the_published_data(name, offer):
    load, from_files = DOWNLOADS[name]
    local, records = load(), [(u.copy(), y.copy()) for u, y in from_files(None)]
    offer(name, lambda: as_downloaded(records))
    np.testing.assert_equal(vars(load()), vars(local))
    records[-1][1][-1] += 1e-9
    with pytest.raises(ValueError, match="checksum"):
        load()


def test_the_splits_and_units(tmp_path):
    ramp = np.arange(188_000.0)
    savemat(tmp_path / "SNLS80mV.mat", {"V1": ramp, "V2": -ramp})
    np.savez(tmp_path / "WienerHammerBenchMark.npz", uBenchMark=ramp, yBenchMark=-ramp)
    savemat(tmp_path / "DATA_EMPS.mat", {"vir": ramp[:5], "qm": -ramp[:5]})
    savemat(tmp_path / "DATA_EMPS_PULSES.mat", {"vir": ramp[5:9], "qm": -ramp[5:9]})
    box, diode = datasets.silverbox(tmp_path), datasets.wiener_hammerstein(tmp_path)
    drive = datasets.emps(tmp_path / "DATA_EMPS.mat")
    records = [box.train, *zip(*box.test), diode.train, diode.test, drive.train, drive.test]
    spans = [(40650, 105712), (105712, 127400), (100, 40575), (100, 32100)]
    spans += [(5200, 105200), (105200, 184000), (0, 5), (5, 9)]
    for (u, y), span in zip(records, spans, strict=True):
        assert_array_equal(u, np.arange(*span))
        assert_array_equal(y, -1000 * u)
    assert (box.skip, diode.skip, drive.skip) == (50, 50, 20)


def test_a_file_too_short_for_the_split_is_refused(tmp_path):
    savemat(tmp_path / "other.mat", {"V1": np.ones(9), "V2": np.ones(9)})
    with pytest.raises(ValueError, match="has 9 samples"):
        datasets.silverbox(tmp_path / "other.mat")


def test_the_mirrors_periods_are_joined_and_its_records_ordered_by_amplitude(tmp_path):
    array = np.random.default_rng(0).normal(size=(5, 3, 4, 2))
    for level in (100, 200, 300):
        for part, values in {"train": level * array, "test": -level * array[:, :, :2]}.items():
            np.save(tmp_path / f"u_{level}mV_{part}.npy", values)
            np.save(tmp_path / f"y_{level}mV_{part}.npy", values * 1e-6)
    data = datasets.mirror(tmp_path)
    assert (len(data.train[0]), len(data.test[0]), data.skip) == (12, 6, 5)
    joined = np.vstack([array[:, :, 1, 0], array[:, :, 1, 1]])
    assert_allclose([side[5] for side in data.train], [200 * joined] * 2)
    assert_allclose([side[5] for side in data.test], [-300 * joined] * 2)


def test_the_published_records_have_their_published_lengths():
    assert len(datasets.cascaded_tanks().test[1]) == 1024
    assert [len(u) for u in datasets.coupled_drives().train[0]] == [400, 400]
    assert [len(u) for u in datasets.power_amplifier().train[0]] == [23040, 7680]
    assert len(datasets.emps().test[1]) == 24841
    assert [np.shape(y) for _, y in (datasets.mirror().train, datasets.mirror().test)] == [
        (18, 16384, 3),
        (9, 16384, 3),
    ]
