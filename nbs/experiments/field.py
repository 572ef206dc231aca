"""The field suite: `identify` with its defaults, beside two rivals, on thirteen measured systems.

Usage: python field.py [SYSTEM ...] [--units 1 1000 0.37] [--effort 1]

Each system is an npz file in the folder `field` of `VTN_DATA`. Each model is kept in `build/field`,
in a folder named after the source of the search. So a run resumes where it stopped, and a change to
the search starts afresh. The rivals are linear ARX and, if it has an environment, jax-sysid.
"""

import argparse
import hashlib
import os
import pickle
import subprocess
import time
import warnings
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter

import vtn_nb as vtn
from vtn_nb.datasets import MissingDataError

# The slowest come first, so that the workers end together.
SYSTEMS = [
    "battery",
    "tube_screamer",
    "evaporator",
    "propeller_arm",
    "ankle",
    "race_car",
    "industrial_arm",
    "friction_damper",
    "groundwater_nl",
    "hoop_motor",
    "mr_damper",
    "hydraulic_actuator",
    "wall",
]
SEARCH = "identification.py", "_fit/*.py", "_identify/*.py", "_screen/*.py", "_states/*.py"
ROOT = Path(__file__).parents[2]
JAX_PYTHON = Path(os.environ.get("VTN_JAX_ENV", ROOT / ".venv-jax"), "bin", "python")
JAX_SCRIPT = Path(__file__).with_name("fit_jax_sysid.py")
JAX_SAMPLES, FEW_SAMPLES = 20_000, 6000  # it sees no more, and gets three starts on fewer
UNITS = 1.0, 1000.0, 0.37  # factors on the output, which change nothing but the rounding
HORIZONS = 1, 10
ARX_LAGS = 1, 2, 4, 8, 16, 32


def load(name):
    """The training and the test records, as lists of pairs (u, y), and the samples of the past."""
    path = Path(os.environ.get("VTN_DATA", ""), "field", f"{name}.npz")
    if not path.exists():
        raise MissingDataError(f"field/{name}.npz was not found; set VTN_DATA to its parent folder")
    with np.load(path) as file:
        train, test = (
            [
                (file[key], file[key.replace("_u_", "_y_")])
                for key in sorted(file)
                if key[:-2] == part
            ]
            for part in ("train_u", "test_u")
        )
        return train, test, int(file["window"])


def nrmse(errors, test, window):
    """The RMS of each test record's `errors` after the past, over the output's spread; a mean."""
    outputs = np.vstack([y[window:] for _, y in test])
    squares = np.nanmean(np.vstack(errors) ** 2, axis=0)
    return float(np.mean(np.sqrt(squares) / np.nanstd(outputs, axis=0)))


def lagged(signal, lags):
    """The columns `signal[n - k]` for each k of `lags`; NaN before the record."""
    return np.column_stack([pd.DataFrame(signal).shift(k) for k in lags])


class ARX:
    """A(q) y = B(q) u + c for one output, with so many `poles` and input `lags`, by least squares."""

    def __init__(self, records, poles, lags):
        self.poles, self.lags = poles, lags
        rows = np.vstack([np.c_[y, self.regressors(u, y)] for u, y in records])
        rows = rows[~np.isnan(rows).any(axis=1)]
        self.weights = np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0]
        self.denominator = np.r_[1, -self.weights[:poles]]

    def regressors(self, u, y):
        own, inputs = lagged(y, range(1, self.poles + 1)), lagged(u, range(self.lags + 1))
        return np.c_[own, inputs, np.ones(len(y))]

    def simulation_errors(self, u, y, window):
        """After the first `window` samples, which are the past. Before the record all stood still."""
        y_past = pd.Series(y).interpolate(limit_direction="both").to_numpy()
        padded = (np.pad(each, [(40, 0), (0, 0)], "edge") for each in (u, y_past[:, None]))
        u, y_past = padded
        misses = (y_past[:, 0] - self.regressors(u, y_past) @ self.weights)[40 + window :]
        return lfilter([1], self.denominator, misses) + (y - y_past[40:, 0])[window:]

    def forecast_errors(self, u, y, steps):
        response = lfilter([1], self.denominator, np.eye(1, steps)[0])
        return np.convolve(y - self.regressors(u, y) @ self.weights, response)[: len(y)]


def arx_errors(train, test, window, output):
    """For simulation and each horizon: the test errors of the ARX model that is best in training."""
    train, test = ([(u, y[:, output]) for u, y in records] for records in (train, test))
    most = sum(len(u) for u, _ in train) / 15
    orders = [pair for pair in product(ARX_LAGS, ARX_LAGS) if sum(pair) < most]
    models = [ARX(train, *order) for order in orders]
    uses = {"simulation": lambda model, u, y: model.simulation_errors(u, y, window)}
    for steps in HORIZONS:
        uses[steps] = lambda model, u, y, steps=steps: model.forecast_errors(u, y, steps)[window:]
    found = {}
    for use, errors in uses.items():
        with np.errstate(all="ignore"):
            costs = [
                np.nanmean(np.concatenate([errors(m, *r) for r in train]) ** 2) for m in models
            ]
        found[use] = [errors(models[np.nanargmin(costs)], *record) for record in test]
    return found


def jax_sysid(**task):
    """The result of `fit_jax_sysid.py` for this `task`."""
    with TemporaryDirectory() as folder:
        files = Path(folder, "task"), Path(folder, "result")
        files[0].write_bytes(pickle.dumps(task))
        done = subprocess.run([JAX_PYTHON, JAX_SCRIPT, *files], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return pickle.loads(files[1].read_bytes())


def kept_in(sources):
    """The folder for results that depend on the files `sources`."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    folder = ROOT / "build/field" / digest[:12]
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def jax_row(name):
    """jax-sysid's NRMSE and processor seconds on a system."""
    train, test, window = load(name)
    path = kept_in([JAX_SCRIPT]) / f"{name}.pickle"
    if not path.exists():
        share = slice(JAX_SAMPLES // len(train))
        found = jax_sysid(
            train=[(u[share], y[share]) for u, y in train],
            test=[(u, pd.DataFrame(y[:window]).ffill().bfill().to_numpy()) for u, y in test],
            starts=3 if sum(len(u) for u, _ in train) < FEW_SAMPLES else 1,
            **{"adam": 500, "lbfgs": 1000, "penalty": 1e-4, "jobs": 1},
        )
        path.write_bytes(pickle.dumps(found))
    found = pickle.loads(path.read_bytes())
    errors = [(y - own)[window:] for (_, y), own in zip(test, found["simulated"])]
    return {"jax-sysid": nrmse(errors, test, window), "jax-sysid seconds": found["processor"]}


def identified(name, inputs, outputs, unit=1.0, effort=1.0):
    """The model of records whose `outputs` are multiplied by `unit`, and its processor seconds."""
    package = Path(vtn.__file__).parent
    folder = kept_in(path for pattern in SEARCH for path in sorted(package.glob(pattern)))
    path = folder / f"{name}-{unit:g}-{effort:g}.npz"
    if not path.exists():
        vtn.identify(*vtn.datasets.saturating_resonator(samples=300).train, effort=0.01, n_jobs=1)
        began = time.process_time()  # the call above has loaded the compiled code
        with warnings.catch_warnings(action="ignore"):
            model = vtn.identify(list(inputs), [unit * y for y in outputs], effort=effort, n_jobs=1)
        path.with_suffix(".seconds").write_text(str(time.process_time() - began))
        model.save(path)
    return vtn.load(path), float(path.with_suffix(".seconds").read_text())


def forecast_row(model, test, window, unit, arx):
    """The NRMSE of each kind of forecast at each horizon, on the rows that all of them reach."""
    row = {}
    for steps in HORIZONS:
        kinds = {
            "forecast": [(y - model.forecast(u, unit * y, steps) / unit)[window:] for u, y in test],
            "ARX": arx[steps],
            "last value": [(y - lagged(y, [steps]))[window:] for _, y in test],
        }
        missing = 0 * np.sum([np.vstack(errors) for errors in kinds.values()], axis=0)
        for kind, errors in kinds.items():
            row[f"{kind} {steps}"] = nrmse([np.vstack(errors) + missing], test, window)
    return row


def scored(name, unit=1.0, effort=1.0):
    """One row of results for a system."""
    train, test, window = load(name)
    model, seconds = identified(name, *zip(*train), unit, effort)
    each = [arx_errors(train, test, window, output) for output in range(model.n_outputs)]
    arx = {use: list(map(np.column_stack, zip(*(own[use] for own in each)))) for use in each[0]}
    errors, bands = [], []
    with warnings.catch_warnings(action="ignore"):
        for u, y in test:
            past = u[:window], unit * y[:window]
            mean, std = model.predict(u[window:], past=past, return_std=True)
            errors.append(y[window:] - mean / unit)
            bands.append(1.96 * std / unit)
        forecasts = forecast_row(model, test, window, unit, arx)
    sizes = abs(np.vstack(errors)) / np.vstack(bands)
    with_states = sum(weight for weight, member in model.members if member.states)
    return {
        "system": name,
        "unit": unit,
        "identify": nrmse(errors, test, window),
        "ARX": nrmse(arx["simulation"], test, window),
        "seconds": seconds,
        "state-space weight": with_states / sum(weight for weight, _ in model.members),
        "band holds": float(np.mean(sizes[~np.isnan(sizes)] < 1)),
        **forecasts,
        "summary": repr(model),
    }


def results(systems=SYSTEMS, units=UNITS, effort=1.0, with_jax=True):
    """A table with a row for each system and unit."""
    parallel = Parallel(-1 if len(systems) > 1 else 1)
    rows = parallel(delayed(scored)(name, unit, effort) for name, unit in product(systems, units))
    table = pd.DataFrame(rows).set_index("system")
    if with_jax and JAX_PYTHON.exists():
        table = table.join(pd.DataFrame(parallel(map(delayed(jax_row), systems)), systems))
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("systems", nargs="*", default=SYSTEMS, metavar="SYSTEM")
    parser.add_argument("--units", nargs="+", type=float, default=UNITS, help="factors on y")
    parser.add_argument("--effort", type=float, default=1.0)
    table = results(**vars(parser.parse_args()))
    print(table.drop(columns="summary").to_string(float_format="{:.3g}".format))
