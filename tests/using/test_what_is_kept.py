"""What a model keeps of its data: what it warns of with them, and what a saved file gives away."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

import vtn_nb as vtn
from vtn_nb._data.signals import as_data
from vtn_nb._model.domain import domain_of

pytestmark = pytest.mark.filterwarnings("error::vtn_nb.ExtrapolationWarning")


def fitted_on(u):
    """A linear model with the sketch of its data that `identify` would give it."""
    y = lfilter([0.3], [1, -0.7], u.reshape(len(u), -1).sum(axis=1))
    parts = vtn.fit_als(u, y, order=1, memory=1, updates=1)._parts
    return vtn.VolterraModel._of(replace(parts, domain=domain_of(as_data(u, y), parts.input_range)))


def sine(period, samples=1500):
    return 2 + np.sin(2 * np.pi * np.arange(samples) / period + 1)


@pytest.mark.parametrize("period", [7.3, 20, 61.7, 240])
@pytest.mark.parametrize("level", [2, 2.6])
def test_a_constant_is_new_after_one_sine(period, level):
    model = fitted_on(sine(period))
    with pytest.warns(vtn.ExtrapolationWarning, match="held constant.*single sine"):
        model.predict(np.full(200, level))
    for start in range(0, 200, 23):
        model.predict(sine(period)[start : 3 * start + 1])


@pytest.mark.parametrize(
    "u",
    [
        np.sign(sine(80) - 2),
        np.random.default_rng(0).uniform(-1, 1, 1500),
        (sine(20) - 2) * (np.arange(1500) % 500 < 250),
    ],
    ids=["steps", "noise", "bursts"],
)
def test_a_constant_is_not_new_after_other_inputs(u):
    fitted_on(u).predict(np.full(200, u[-1]))


@pytest.mark.parametrize("gain", [1, -300, 2j])
def test_inputs_that_moved_together_may_not_part(gain, tmp_path):
    a, b, c = np.random.default_rng(1).uniform(-1, 1, (3, 600))
    fitted_on(np.c_[a, c, 5 + gain * a]).save(tmp_path / "m.npz", data=False)
    model = vtn.load(tmp_path / "m.npz")
    model.predict(np.c_[b, a, 5 + gain * b])
    apart = np.c_[a, c, 5 + gain * b]
    with pytest.warns(vtn.ExtrapolationWarning, match="inputs 0 and 2 moved together"):
        model.predict(apart)
    vtn.update(model, apart, lfilter([0.3], [1, -0.7], apart.sum(axis=1))).predict(apart)


def test_inputs_that_were_only_correlated_may_part():
    a, b, c = np.random.default_rng(2).uniform(-1, 1, (3, 600))
    fitted_on(np.c_[a, a + 0.3 * b]).predict(np.c_[a, c])


def test_a_file_without_data_holds_no_sample_and_no_stamp(tmp_path):
    rng = np.random.default_rng(3)
    u = pd.Series(rng.uniform(-1, 1, 300), pd.date_range("2031-05-17", periods=300, freq="h"))
    y = 2 * u + 0.01 * rng.normal(size=300)
    u.iloc[100] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vtn.DataWarning)
        model = vtn.identify(u, y, order=1, memory=1, effort=0.05)
    model = vtn.update(model, u[-80:], y[-80:])

    def stored(data):
        model.save(tmp_path / "m.npz", data=data)
        content = (tmp_path / "m.npz").read_bytes()
        samples = sum(np.float64(value).tobytes() in content for value in [*u.dropna(), *y])
        return samples, b"2031" in content

    samples, has_stamp = stored(True)
    assert samples >= 300 and has_stamp
    samples, has_stamp = stored(False)
    assert samples <= 5 and not has_stamp  # the four extremes, and the operating point
    bare = vtn.load(tmp_path / "m.npz")
    assert "warnings about its data" in repr(bare)
    new = rng.uniform(-1, 1, 100)
    assert_array_equal(bare.predict(new, return_std=True), model.predict(new, return_std=True))
    gains = [vtn.kernel(vtn.update(each, new, 3 * new), 1).item() for each in (model, bare)]
    assert gains[0] < 2.4 and gains[1] > 2.8
