# %%
from dataclasses import replace

import numpy as np

from vtn_nb._data.signals import Array
from vtn_nb._states.fit import Estimate, standardised
from vtn_nb._states.linear import longest_lag
from vtn_nb._states.network import Network, joined
from vtn_nb._knobs import K

# %%
GAINS = 0.7, 1.0  # the length of the weights of a and of b: both factors start gently curved
BIAS = 0.7  # the spread of their constants, which puts the bends all over a signal's range


def _drawn(rng: np.random.Generator, allowed: Array, gain: float) -> Array:
    """Weights `(units, width)` on about half of the `allowed` signals, and on the constant."""
    weights = rng.normal(size=allowed.shape) * (rng.random(allowed.shape) < 0.5)
    favourite = np.argmax(rng.random(allowed.shape)[:, :-1] * allowed[:, :-1], axis=1)
    weights[np.arange(len(weights)), favourite] += rng.choice([-1, 1], len(weights))
    weights[:, :-1] *= allowed[:, :-1]
    weights *= gain / np.linalg.norm(weights[:, :-1], axis=1, keepdims=True)
    weights[:, -1] = BIAS * rng.normal(size=len(weights))
    return weights


def _padded(network: Network, values: Array, states: int, units: int) -> tuple[Array, Array]:
    """The matrices of `values` `(p,)`, with zeros for so many more `states` and `units`."""
    inner, outer = network.split(values)
    after = [network.states] * states
    inner = np.insert(inner, [network.units] * units + [2 * network.units] * units, 0, axis=0)
    outer = np.pad(np.insert(outer, after, 0, axis=0), [(0, 0), (0, units)])
    return np.insert(inner, after, 0, axis=1), np.insert(outer, after, 0, axis=1)

# %%
def _wiring(old: Network, states: int, units: int, has_feedback: bool) -> tuple[Array, Array]:
    """Which entries of the inner and the outer matrix are free after an increase."""
    inner, outer = _padded(old, old.free, states, units)
    total, width = old.states + states, old.width + states
    new = slice(old.states, total)
    added = np.r_[old.units : old.units + units]
    feeding = added[: units // 2]
    if has_feedback:
        inner[:] = outer[:] = True
        inner[:, : old.integrators] = False  # a level feeds nothing back, or it would not sum
    else:  # each signal reads only those that came before it
        inner[np.r_[added, added + old.units + units]] = True
        inner[np.r_[feeding, feeding + old.units + units], new] = False
        outer[new, : width + old.units + len(feeding)] = outer[total:] = True
    outer[:total, : old.integrators] = False
    return inner, outer


def increased(
    estimate: Estimate, states: int, units: int, has_feedback: bool, rng: np.random.Generator
) -> Estimate:
    """`estimate` with more `states` and `units`, which leave its output as it was.

    The first half of the new units feed the new states, and only the others read them.
    """
    estimate = standardised(estimate)
    old = estimate.network
    total, width = old.states + states, old.width + states
    inner, outer = _padded(old, old.parameters, states, units)
    free = _wiring(old, states, units, has_feedback)
    for factor, gain in enumerate(GAINS):
        rows = factor * (old.units + units) + np.r_[old.units : old.units + units]
        allowed = free[0][rows]
        allowed[: units // 2, old.states : total] = False
        inner[rows] = _drawn(rng, allowed, gain)
    feeds = old.units + units // 2
    for k in range(old.states, total):
        rate = longest_lag(estimate.segments) ** -rng.random()
        outer[k, k] = 1 - rate
        outer[k, total : width - 1] = rate * rng.normal(size=width - 1 - total)
        outer[k, width:][:feeds] = rate * rng.normal(size=feeds) / np.sqrt(old.units + units + 1)
    network = Network(inner, outer, joined(*free), total, old.integrators)
    grown = Estimate(network, np.pad(estimate.starts, [(0, 0), (0, states)]), estimate.segments)
    starts = np.where(np.arange(total) < old.states, grown.starts, grown.visited.mean(axis=0))
    return standardised(replace(grown, starts=starts))
