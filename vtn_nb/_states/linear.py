# %%
from contextlib import suppress
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from vtn_nb._data.signals import Array
from vtn_nb._states.fit import Estimate, Segments, standardised
from vtn_nb._states.network import Network
from vtn_nb._states.poles import stabilised

# %%
MOST_LAGS = 24  # of the ARX model: enough for a dozen resonances
ROWS_PER_LAG = 22  # of each signal; a short record gets fewer lags, lest they fit its noise
MOST_REGRESSORS = 160  # balancing costs their cube
RIDGE = 1e-8  # for each row: smooth signals make the regressors dependent
WILD = 20  # deviations: a row with such an output would decide the regression alone


class System(NamedTuple):
    """x⁺ = a x + b u and y = c x + d u."""

    a: Array
    b: Array
    c: Array
    d: Array


def _arx(u: Array, y: Array, edges: Array) -> System:
    """A long ARX model of `y` `(n, L)`, whose state is the past outputs and inputs."""
    outputs, inputs = y.shape[1], u.shape[1]
    signals = outputs + inputs
    table = np.insert(np.c_[np.where(abs(y) < WILD, y, np.nan), u], edges[1:], np.nan, axis=0)
    known = np.count_nonzero(~np.isnan(table).any(axis=1))
    lags = min(max(known // (ROWS_PER_LAG * signals), 3), MOST_LAGS, MOST_REGRESSORS // signals)
    rows = sliding_window_view(table, lags + 1, axis=0)[:, :, ::-1].transpose(0, 2, 1)
    rows = rows[~np.isnan(rows).any(axis=(1, 2))].reshape(-1, (lags + 1) * signals)
    x = np.c_[rows[:, outputs:], np.ones(len(rows))]
    gram = x.T @ x + RIDGE * len(x) * np.eye(x.shape[1])
    weights = linalg.cho_solve(linalg.cho_factor(gram), x.T @ rows[:, :outputs]).T
    d, c = weights[:, :inputs], weights[:, inputs:-1]
    a = np.eye(lags * signals, k=-signals)
    a[:outputs] = c
    b = np.zeros((lags * signals, inputs))
    b[:signals] = np.vstack([d, np.eye(inputs)])
    return System(a, b, c, d)

# %%
NEGLIGIBLE = 1e-10  # of the largest Hankel singular value


def _root(gramian: Array) -> Array:
    values, axes = linalg.eigh(gramian)
    return axes * np.sqrt(values.clip(0))


def _balanced(system: System, slowest: float) -> System:
    """`system`, stable, with its states in the order of how much input they pass to the output."""
    a, b, c, d = system
    a = stabilised(a, slowest)
    reach = _root(linalg.solve_discrete_lyapunov(a, b @ b.T))
    sight = _root(linalg.solve_discrete_lyapunov(a.T, c.T @ c))
    left, sizes, right = linalg.svd(sight.T @ reach)
    kept = sizes > NEGLIGIBLE * sizes[0]
    into = (left[:, kept] / np.sqrt(sizes[kept])).T @ sight.T
    back = reach @ right[kept].T / np.sqrt(sizes[kept])
    return System(into @ a @ back, into @ b, c @ back, d)


def long_model(segments: Segments, integrates: bool) -> System | None:
    """A balanced model of the output or, if it `integrates`, of its steps; None if none is found."""
    y = np.diff(segments.y, axis=0, prepend=np.nan) if integrates else segments.y
    with suppress(ValueError), catch_warnings(action="ignore"):  # too few rows, or singular
        return _balanced(_arx(segments.u, y, segments.edges), segments.longest / 3)
    return None

# %%
def _truncated(system: System | None, states: int, segments: Segments) -> System:
    """The first `states` of `system` as modes; or else lags of spread speeds that nothing reads."""
    if system and len(system.a) >= states > 0:
        poles, modes = linalg.eig(system.a[:states, :states])
        modes = linalg.cdf2rdf(poles, modes)[1]
        if abs(poles).max() < 1 and np.linalg.cond(modes) < 1 / NEGLIGIBLE:
            a, b = (np.linalg.solve(modes, m[:states]) for m in (system.a[:, :states], system.b))
            return System(a @ modes, b, system.c[:, :states] @ modes, system.d)
    inputs, outputs = segments.u.shape[1], segments.y.shape[1]
    rates = np.geomspace(1, 1 / longest_lag(segments), states + 2)[1:-1]
    b = rates[:, None] * np.random.default_rng(0).normal(size=(states, inputs))
    d = system.d if system else np.zeros((outputs, inputs))
    return System(np.diag(1 - rates), b, np.zeros((outputs, states)), d)


def longest_lag(segments: Segments) -> float:
    """The slowest time constant that a new state is given: a segment holds 16 of them."""
    return max(segments.longest / 16, 2)


def _summed(steps: System, count: int) -> System:
    """The model whose output has these `steps`, with `count` integrators as its first states."""
    a, b, c, d = steps
    gain = d + c @ np.linalg.solve(np.eye(len(a)) - a, b)
    axes = linalg.svd(gain)[0][:, :count]  # the directions in which the output ramps
    a = np.block([[np.eye(count), axes.T @ c], [np.zeros((len(a), count)), a]])
    return System(a, np.vstack([axes.T @ d, b]), np.c_[axes, c], d)

# %%
def linear_start(
    segments: Segments, long: System | None, states: int, integrators: int = 0
) -> Estimate:
    """A network without units, from the `long` model of `segments`, with so many `states` in all."""
    system = _truncated(long, states - integrators, segments)
    a, b, c, d = _summed(system, integrators) if integrators else system
    outer = np.c_[np.block([[a, b], [c, d]]), np.zeros(len(a) + len(c))]
    free = np.ones(outer.shape, bool)
    free[:states, :integrators] = False
    network = Network(np.zeros((0, outer.shape[1])), outer, free.ravel(), states, integrators)
    zeros = np.zeros((len(segments.edges) - 1, states))
    estimate = standardised(Estimate(network, zeros, segments))
    starts = np.where(np.arange(states) < integrators, estimate.starts, 0)
    return Estimate(estimate.network, starts, segments)
