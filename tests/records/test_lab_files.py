"""`vtn fit` on a lab's troubled files: the saved model is right, or the user is told why not."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import vtn_nb as vtn
from vtn_nb._cli import commands
from vtn_nb._cli.main import main

N = 300
RNG = np.random.default_rng(0)
U, NEW = RNG.uniform(2, 6, (2, N))
NOISE = 0.003 * RNG.normal(size=N)


def plant(u):
    x = u - 4
    return 10 + x + 0.4 * np.r_[0, x[:-1]] ** 2


def log():
    time = pd.date_range("2026-05-04 06:00", periods=N, freq="30s")
    return pd.DataFrame({"time": time, "valve": U, "flow": plant(U) + NOISE})


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Write a table and fit it. Gives the saved model, and the warnings that were printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "identify", partial(vtn.identify, effort=0.05, basis="lags"))

    def call(table):
        table.to_csv("log.csv", index=False)
        command = "fit log.csv --input valve --output flow --order 2 --memory 2 --save m"
        status, output = main(command.split()), capsys.readouterr()
        assert status == 0, output.err
        return vtn.load("m"), output.err.replace("vtn: warning: ", "").splitlines()

    return call


def error(model):
    """The NRMSE on a new input."""
    return model.score(NEW, plant(NEW)).nrmse.item()


def test_a_healthy_log_is_fitted_in_silence(fit):
    model, said = fit(log()[::-1])
    assert said == [] and error(model) < 0.003


@pytest.mark.parametrize("column", ["valve", "flow"])
def test_a_marker_is_named_by_its_line_past_a_gap_in_a_reversed_file(fit, column):
    table = log()
    table.loc[200, column] = -9999
    model, (gap, outliers, *_) = fit(table.drop([100, 250])[::-1])
    assert "2 missing rows" in gap and f"{column!r} has an outlier" in outliers
    assert gap in repr(model) and outliers in repr(model)
    with open("log.csv") as file:
        line = file.readlines()[int(re.search(r"line (\d+)", outliers)[1]) - 1]
    assert "-9999" in line and line.split(",")[0] in outliers
    assert error(model) < 0.01


def test_a_drift_is_taken_out_and_its_span_told(fit):
    model, (said,) = fit(log().assign(flow=lambda table: table.flow + np.linspace(-2, 2, N)))
    assert float(re.search(r"drift.*spanning ([\d.]+),", said)[1]) == pytest.approx(4, rel=0.1)
    assert error(model) < 0.02


def test_the_shift_that_is_advised_mends_an_early_output(fit):
    early = log().assign(flow=lambda table: table.flow.shift(-4)).dropna()
    _, (said,) = fit(early)
    shift = int(re.search(r"leads the input by at least (\d+)", said)[1])
    model, said = fit(early.assign(flow=early.flow.shift(shift)).dropna())
    assert shift == 4 and said == [] and error(model) < 0.003


def test_the_wrong_column_is_told(fit):
    _, (said,) = fit(log().assign(valve=NEW))
    assert "explains nothing of the output 'flow'" in said
