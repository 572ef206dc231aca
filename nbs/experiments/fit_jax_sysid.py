"""Fit jax-sysid for 07_speed.ipynb, in an environment that holds jax-sysid and not vtn_nb.

Usage: python fit_jax_sysid.py TASK.npz RESULT.npz

The task holds the training record `u`, `y`, the test input `u_test`, the first test outputs
`y_first`, and the settings `steps`, `penalty` and `starts`. The result holds the `simulated` test
output, the `seconds` of the fit, and the seconds of a fit of one step, which are `compiling`.
"""

import sys
from time import perf_counter

import jax
import numpy as np
from jax_sysid.models import Model
from jax_sysid.utils import standard_scale, unscale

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


def start(seed):
    normal = np.random.default_rng(seed).normal
    return [
        0.5 * np.eye(STATES),
        normal(0, 0.1, (STATES, 1)),
        normal(0, 0.1, (NEURONS, STATES)),
        normal(0, 0.5, (NEURONS, 1)),
        normal(0, 0.5, (STATES, NEURONS)),
        np.zeros(NEURONS),
        np.zeros(STATES),
        normal(0, 0.1, (1, STATES)),
        np.zeros((1, 1)),
        normal(0, 0.5, (NEURONS, STATES)),
        normal(0, 0.5, (1, NEURONS)),
        np.zeros(NEURONS),
        np.zeros(1),
    ]


def fit(u, y, steps, penalty, starts):
    """The model with the least training loss, and the seconds that all `starts` took."""
    began = perf_counter()
    model = Model(STATES, 1, 1, state_fcn=next_state, output_fcn=output)
    model.init(params=start(0))
    model.loss(rho_x0=penalty, rho_th=penalty)
    model.optimization(adam_epochs=steps, lbfgs_epochs=steps, iprint=-1)
    if starts == 1:
        model.fit(y, u)
    else:
        models = model.parallel_fit(y, u, init_fcn=start, seeds=range(starts), n_jobs=starts)
        model = min(models, key=lambda each: np.nan_to_num(each.Jopt, nan=np.inf))
    return model, perf_counter() - began


def main(task_file, result_file):
    task = np.load(task_file)
    u, u_mean, u_gain = standard_scale(task["u"][:, None])
    y, y_mean, y_gain = standard_scale(task["y"][:, None])
    steps, penalty, starts = (task[name].item() for name in ("steps", "penalty", "starts"))
    model, seconds = fit(u, y, steps, penalty, starts)

    u_test = (task["u_test"][:, None] - u_mean) * u_gain
    y_first = (task["y_first"][:, None] - y_mean) * y_gain
    state = model.learn_x0(u_test[: len(y_first)], y_first, verbosity=False, LBFGS_refinement=True)
    simulated = unscale(np.asarray(model.predict(state, u_test)[0]), y_mean, y_gain)

    jax.clear_caches()
    compiling = fit(u, y, 1, penalty, 1)[1]
    np.savez(result_file, simulated=simulated[:, 0], seconds=seconds, compiling=compiling)


if __name__ == "__main__":
    main(*sys.argv[1:])
