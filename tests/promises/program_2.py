"""A user's program, written for the second release. It writes to the current folder."""

import subprocess
import sys
import warnings

import matplotlib
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import vtn_nb as vtn

matplotlib.use("Agg")

rng = np.random.default_rng(0)
u = rng.uniform(-1, 1, 900)
x = lfilter([0.3], [1, -0.7], u)
y = x + 0.3 * x**2 + 0.002 * rng.normal(size=900)
log = pd.DataFrame({"volts": u, "level": y}, pd.to_timedelta(10 * np.arange(900), "ms"))

# A timed log with a marker in it gives a model with a state, and a warning.
train = log[:500].copy()
train.iloc[200, 1] = -9999
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    model = vtn.identify(train["volts"], train["level"], states=1, effort=0.05)
assert vtn.DataWarning in [each.category for each in caught]
assert model.states == 1 and abs(model.sample_time - 0.01) < 1e-9

# The past sets its state.
past = u[450:500], y[450:500]
predicted = model.predict(u[500:], past=past)
assert model.score(u[500:], y[500:], past=past).nrmse.item() < 0.03
assert_allclose(model.stream(past=past).predict(u[500:]), predicted, atol=1e-9)

# It is put to work, also after it has been kept.
model.save("model.npz")
model = vtn.update(vtn.load("model.npz"), u[500:], y[500:], forget=0.999)
assert model.score(u, y).nrmse.item() < 0.03
wanted = model.predict(u[:200] / 2)
assert_allclose(model.predict(vtn.invert(model, wanted)), wanted, atol=1e-4)
small = vtn.linearize(model, 0.0)
assert_allclose([small.dt, small.D.item()], [0.01, 0.3], rtol=0.05)
vtn.plots.frequency_response(model).figure.savefig("response.png")

# The command line reads a time column.
pd.DataFrame({"clock": np.arange(900) / 100, "u": u, "y": y}).to_csv("log.csv", index=False)
fit = "fit log.csv --time clock --input u --output y --states 0 --order 1 --memory 9 --save m.npz"
subprocess.run([sys.executable, "-m", "vtn_nb", *fit.split()], check=True, capture_output=True)
assert_allclose(vtn.load("m.npz").sample_time, 0.01)
