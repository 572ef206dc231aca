"""From a record to a forecast: `identify` finds the disturbance, and the forecast nears the limit."""

import numpy as np
import pytest
from scipy.signal import lfilter

import vtn_nb as vtn

pytestmark = pytest.mark.filterwarnings("error", "ignore::vtn_nb.DataWarning")


def record(seed, pole, walk, noise, samples=1500):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, samples // 4), 4)
    disturbance = walk * np.cumsum(rng.normal(size=samples)) + noise * rng.normal(size=samples)
    return u, lfilter([0, 1 - pole], [1, -pole], u - 0.2 * u**2) + disturbance


def limit(walk, noise, steps):
    """The least RMSE of a random walk under white noise, from its steady-state Kalman filter."""
    predicted = (walk**2 + np.sqrt(walk**4 + 4 * walk**2 * noise**2)) / 2
    return np.sqrt(predicted + (steps - 1) * walk**2 + noise**2)


@pytest.mark.parametrize("plant", [(0.6, 0.03, 0.01), (0.8, 0.01, 0.02)], ids=str)
def test_a_random_walk_is_forecast_to_its_limit_with_an_honest_band(plant, tmp_path):
    vtn.identify(*record(0, *plant), effort=0.05).save(tmp_path / "m.npz", data=False)
    model = vtn.load(tmp_path / "m.npz")
    assert "random walk" in repr(model)
    u, y = record(1, *plant, samples=4000)
    y += 2  # the walk has gone on since
    for steps in (1, 10):
        mean, std = model.forecast(u, y, steps, return_std=True)
        errors = (y - mean)[50:]
        assert np.sqrt(np.mean(errors**2)) < 1.15 * limit(*plant[1:], steps)
        assert 0.9 < np.mean(abs(errors) < 1.96 * std[50:]) < 0.99
