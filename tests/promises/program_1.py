"""A user's program, written for the first release. It writes to the current folder."""

import subprocess
import sys
from importlib.util import find_spec

import matplotlib
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import vtn_nb as vtn
from vtn_nb.kernels import frequency_response, order_shares

matplotlib.use("Agg")

rng = np.random.default_rng(0)
u = rng.uniform(-1, 1, 400)
x = np.convolve(u, [1, 0.5])[:400]
y = x + 0.3 * x**2 + 0.01 * rng.normal(size=400)
pd.DataFrame({"volts": u, "level": y}).to_csv("record.csv", index=False)
table = vtn.files.read("record.csv")

# Every way of fitting finds the system.
linear = vtn.grow(u, y, order=1, memory=2)
step = vtn.increase_order(linear, u, y)
assert step.vaf > step.vaf_before
model = vtn.identify(table[["volts"]], table["level"], effort=0.1)
for found in (
    model,
    vtn.fit_als(u, y, order=2, memory=2, rank=3, updates=10, seed=1),
    vtn.sweep(vtn.increase_memory(step.model, u, y, lags=1).model, u, y, sweeps=20),
    vtn.grid_search(u, y, orders=[1, 2], memories=[1, 2], validation=0.25),
    vtn.auto_select(u, y, max_order=3, max_memory=4),
):
    assert isinstance(found, vtn.VolterraModel)
    assert found.score(u, y).nrmse.item() < 0.03
    assert_allclose(vtn.kernel(found, 1)[:2], [1, 0.5], atol=0.03)

# The model predicts, explains itself and is kept.
predicted, std = model.predict(u, return_std=True)
assert vtn.metrics.rmse(y, predicted, skip=model.memory) < 2 * std.mean()
assert (model.input_names, model.output_names) == (("volts",), ("level",))
stream = model.stream()
assert_allclose(np.r_[stream.predict(u[:7]), stream.predict(u[7:])], predicted, atol=1e-9)
assert_allclose(abs(frequency_response(model, 1, [0.0])), 1.5, atol=0.05)
assert order_shares(model, u)["share"].idxmax() == 1
vtn.plots.prediction(model, u, y).figure.savefig("prediction.png")
model.save("model.npz")
assert_allclose(vtn.load("model.npz").predict(u), predicted)

# Its train is open to algebra, and to other toolboxes.
copy = vtn.VolterraModel(vtn.tt.rounded(step.model.cores))
vtn.mvmals.save(copy, "model.mat")
assert_allclose(
    vtn.mvmals.load("model.mat", n_inputs=1).predict(u), step.model.predict(u), atol=1e-9
)
if find_spec("sklearn"):
    regressor = vtn.sklearn.VolterraRegressor(2, 2, effort=0.1).fit(u[:, None], y)
    assert regressor.score(u[:, None], y) > 0.99

# The command line does the same.
command = [sys.executable, "-m", "vtn_nb"]
fit = "fit record.csv --input volts --output level --order 1 --memory 2 --save linear.npz"
subprocess.run([*command, *fit.split()], check=True, capture_output=True)
assert vtn.load("linear.npz").order == 1
lines = subprocess.check_output([*command, "predict", "model.npz", "record.csv"], text=True)
assert_allclose(np.loadtxt(lines.splitlines()[1:]), predicted, atol=1e-6)
