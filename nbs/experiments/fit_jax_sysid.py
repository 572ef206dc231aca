"""Fit jax-sysid as a rival, in an environment that holds jax-sysid and not vtn_nb.

Usage: python fit_jax_sysid.py TASK.pickle RESULT.pickle

The task is a dictionary. `train` lists the training records (u, y), and `test` lists each test
input with its first outputs; all are (samples, channels), and NaN is a missing output. The settings
are `adam` and `lbfgs` (steps), `penalty`, `starts`, `jobs` and `time_compiling`. The result holds
the `simulated` test outputs, the wall `seconds` and the `processor` seconds of the fit, and if
asked the seconds of a fit of one step, which are `compiling`.
"""

import pickle
import sys
from functools import partial
from pathlib import Path
from time import perf_counter, process_time

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import Model

STATES, NEURONS = 4, 10
jax.config.update("jax_enable_x64", True)


# The residual network of jax-sysid's README and its start, with a direct term `d` added.
# jax-sysid passes `u` and `params` by these names.
def next_state(x, u, params):
    a, b, w1, w2, w3, b1, b2 = params[:7]
    return a @ x + b @ u + w3 @ jax.nn.sigmoid(w1 @ x + w2 @ u + b1) + b2


def output(x, u, params):
    c, d, w4, w5, b3, b4 = params[7:]
    return c @ x + d @ u + w5 @ jax.nn.sigmoid(w4 @ x + b3) + b4


def start(inputs, outputs, seed):
    normal = np.random.default_rng(seed).normal
    return [
        0.5 * np.eye(STATES),
        normal(0, 0.1, (STATES, inputs)),
        normal(0, 0.1, (NEURONS, STATES)),
        normal(0, 0.5, (NEURONS, inputs)),
        normal(0, 0.5, (STATES, NEURONS)),
        np.zeros(NEURONS),
        np.zeros(STATES),
        normal(0, 0.1, (outputs, STATES)),
        np.zeros((outputs, inputs)),
        normal(0, 0.5, (NEURONS, STATES)),
        normal(0, 0.5, (outputs, NEURONS)),
        np.zeros(NEURONS),
        np.zeros(outputs),
    ]


def mean_square(simulated, y):
    """jax-sysid's usual loss, but for the missing outputs."""
    return jnp.sum((~jnp.isnan(y) * (simulated - jnp.nan_to_num(y))) ** 2) / len(y)


def fit(us, ys, adam, lbfgs, penalty, starts, jobs):
    """The model with the least training loss."""
    inputs, outputs = us[0].shape[1], ys[0].shape[1]
    first = partial(start, inputs, outputs)
    model = Model(STATES, outputs, inputs, state_fcn=next_state, output_fcn=output)
    model.init(params=first(0))
    model.loss(output_loss=mean_square, rho_x0=penalty, rho_th=penalty)
    model.optimization(adam_epochs=adam, lbfgs_epochs=lbfgs, iprint=-1)
    if len(us) == 1:
        us, ys = us[0], ys[0]
    if starts == 1:
        model.fit(ys, us)
        return model
    models = model.parallel_fit(ys, us, init_fcn=first, seeds=range(starts), n_jobs=jobs)
    return min(models, key=lambda each: np.nan_to_num(each.Jopt, nan=np.inf))


def main(train, test, time_compiling=False, **settings):
    u_all, y_all = map(np.vstack, zip(*train))
    u_mean, u_spread = u_all.mean(axis=0), u_all.std(axis=0)
    y_mean, y_spread = np.nanmean(y_all, axis=0), np.nanstd(y_all, axis=0)
    us = [(u - u_mean) / u_spread for u, _ in train]
    ys = [(y - y_mean) / y_spread for _, y in train]

    wall, processor = perf_counter(), process_time()
    model = fit(us, ys, **settings)
    result = {"seconds": perf_counter() - wall, "processor": process_time() - processor}

    result["simulated"] = []
    for u, y_first in test:
        u = (u - u_mean) / u_spread
        y_first = np.nan_to_num((y_first - y_mean) / y_spread)
        state = model.learn_x0(u[: len(y_first)], y_first, verbosity=False, LBFGS_refinement=True)
        result["simulated"].append(y_mean + y_spread * np.asarray(model.predict(state, u)[0]))

    if time_compiling:
        jax.clear_caches()
        wall = perf_counter()
        fit(us, ys, 1, 1, settings["penalty"], 1, 1)
        result["compiling"] = perf_counter() - wall
    return result


if __name__ == "__main__":
    task_file, result_file = map(Path, sys.argv[1:])
    result_file.write_bytes(pickle.dumps(main(**pickle.loads(task_file.read_bytes()))))
