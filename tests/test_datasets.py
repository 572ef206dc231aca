"""Where the loaders look, and what they say when they find nothing."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

from vtn_nb import datasets


def write_tanks(folder, value):
    folder.mkdir(parents=True)
    (folder / "dataBenchmark.csv").write_text("uEst,uVal,yEst,yVal\n" + f"{value},2,3,4\n" * 3)
    return folder / "dataBenchmark.csv"


def test_the_tanks_come_from_a_path_then_the_variable_then_the_package(tmp_path, monkeypatch):
    record = SimpleNamespace(u=np.full(3, 30), y=np.ones(3))
    package = SimpleNamespace(Cascaded_Tanks=lambda: (record, record))
    monkeypatch.setitem(sys.modules, "nonlinear_benchmarks", package)
    given = write_tanks(tmp_path / "given", 10)
    write_tanks(tmp_path / "data" / "cascaded_tanks", 20)
    monkeypatch.setenv("VTN_DATA", str(tmp_path / "data"))
    assert datasets.cascaded_tanks(given).train[0][0] == 10
    assert datasets.cascaded_tanks(given.parent).train[0][0] == 10
    assert datasets.cascaded_tanks().train[0][0] == 20
    monkeypatch.delenv("VTN_DATA")
    assert datasets.cascaded_tanks().train[0][0] == 30


@pytest.mark.parametrize(
    "load", [datasets.cascaded_tanks, datasets.coupled_drives, datasets.power_amplifier]
)
def test_missing_data_say_how_to_get_them(load, monkeypatch):
    monkeypatch.delenv("VTN_DATA", raising=False)
    monkeypatch.setitem(sys.modules, "nonlinear_benchmarks", None)
    with pytest.raises(datasets.MissingDataError, match="Get it from .* VTN_DATA"):
        load()


def test_the_published_records_have_their_published_lengths():
    assert len(datasets.cascaded_tanks().test[1]) == 1024
    assert [len(u) for u in datasets.coupled_drives().train[0]] == [400, 400]
    assert [len(u) for u in datasets.power_amplifier().train[0]] == [23040, 7680]
