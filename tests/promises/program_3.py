"""A user's program, written for the third release. It writes to the current folder."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import vtn_nb as vtn
import vtn_nb.export

rng = np.random.default_rng(0)
u = rng.uniform(-1, 1, 900)
y = lfilter([0.3], [1, -0.7], u) + lfilter([0.02], [1, -0.9], rng.normal(size=900))

with warnings.catch_warnings(action="ignore", category=vtn.DataWarning):
    model = vtn.identify(u[:600], y[:600], integrator=False, time_limit=600, effort=0.05)

# Measured outputs make a forecast better than the simulation, and NaN asks for the future.
one_ahead, std = model.forecast(u, y, steps=1, return_std=True)
assert np.std((y - one_ahead)[600:]) < 0.7 * np.std((y - model.predict(u))[600:])
assert 0.015 < np.median(std) < 0.03
assert np.isfinite(model.forecast(u, np.r_[y[:-5], [np.nan] * 5])[-5:]).all()

# A stream that observes its outputs forecasts too.
stream = model.stream()
stream.predict(u[:800])
stream.observe(y[:800])
assert_allclose(stream.predict(u[800:801]), one_ahead[800:801], atol=1e-3)

# The model is kept without its data, and goes to a device.
model.save("model.npz", data=False)
assert_allclose(vtn.load("model.npz").predict(u), model.predict(u))
vtn.export.to_c(model, "device", name="plant", dtype="float32")
assert "plant_step" in Path("device/plant.h").read_text()

pd.DataFrame({"u": u, "y": y}).to_csv("log.csv", index=False)
for command in (
    "fit log.csv --input u --output y --order 1 --effort 0.05 --time-limit 600 --no-data --save m.npz",
    "forecast m.npz log.csv --steps 3",
    "export m.npz firmware",
):
    subprocess.run(
        [sys.executable, "-m", "vtn_nb", *command.split()], check=True, capture_output=True
    )
assert Path("firmware/model.c").exists()
