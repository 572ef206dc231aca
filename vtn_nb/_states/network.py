# %%
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from vtn_nb._data.signals import Array, chunks
from vtn_nb._model.lfr import NonlinearLFR, plain

# %%
REACH = 6.0  # a unit clips its linear factor here, which standardised signals seldom reach
FARTHEST = 1e3  # a state is stopped here during a fit, so that a bad trial step stays finite


class Trace(NamedTuple):
    """A simulation, with what its Jacobian needs."""

    y: Array  # (n, L)
    signals: Array  # (n, width + units): [x, u, 1, w]
    slopes: Array  # (n, 2 units): ∂w/∂a, then ∂w/∂b


@dataclass(frozen=True, eq=False)
class Network:
    """[a, b] = inner v, w = clip(a) tanh(b) and [x⁺, y] = outer [v, w], with v = [x, u, 1]."""

    inner: Array  # (2 units, width)
    outer: Array  # (states + L, width + units)
    free: Array  # (p,) booleans: which entries of both matrices a fit may move
    states: int
    integrators: int = 0  # the first so many states sum what they are fed

    units = property(lambda self: len(self.inner) // 2)
    width = property(lambda self: self.inner.shape[1])
    parameters = property(lambda self: joined(self.inner, self.outer))

    def split(self, values: Array) -> tuple[Array, Array]:
        """`values` `(p,)` in the shapes of the inner and the outer matrix."""
        inner, outer = np.split(values.copy(), [self.inner.size])
        return inner.reshape(self.inner.shape), outer.reshape(self.outer.shape)

    def at(self, parameters: Array) -> Self:
        inner, outer = self.split(parameters)
        return replace(self, inner=inner, outer=outer)

    def run(self, u: Array, edges: Array, starts: Array) -> Trace:
        """The simulation of the segments of `u` `(n, P)` between the `edges`, from `starts`."""
        from vtn_nb._states.recursions import simulate

        matrices = plain(self.inner), plain(self.outer), np.array([REACH, FARTHEST])
        return Trace(*simulate(*matrices, plain(u), plain(edges, np.int64), plain(starts)))


def joined(inner: Array, outer: Array) -> Array:
    return np.concatenate([inner.ravel(), outer.ravel()])

# %%
def in_coordinates(network: Network, mean: Array, spread: Array) -> Network:
    """The same model in the states (x − mean) / spread."""
    states, constant = network.states, network.width - 1
    inner, outer = network.inner.copy(), network.outer.copy()
    for matrix in inner, outer:
        matrix[:, constant] += matrix[:, :states] @ mean
        matrix[:, :states] *= spread
    outer[:states, constant] -= mean
    outer[:states] /= spread[:, None]
    return replace(network, inner=inner, outer=outer)

# %%
LANES = 16  # a row of the Jacobian is padded to a multiple of this, which vector units like
JACOBIAN_ROWS = 1024  # made at a time: they stay in the cache


def jacobian(network: Network, trace: Trace, edges: Array) -> Iterator[tuple[int, slice, Array]]:
    """Blocks of ∂y/∂[θ, x₀], `(m, L, padded size)`, each after its segment and its samples."""
    from vtn_nb._states.recursions import sensitivities

    states, width, gates = network.states, network.width, 2 * network.units
    height, length = network.outer.shape
    size = len(network.free)
    padded = -(-(size + states) // LANES) * LANES
    exits = np.tile(network.outer[:, width:], 2)  # from a and b of each unit to [x⁺, y]
    routes = np.zeros((height, padded), np.float32)
    routes[:, :size] = np.hstack([exits.repeat(width, 1), np.eye(height).repeat(length, 1)])
    rows, columns = zip(np.indices(network.inner.shape), np.indices(network.outer.shape))
    sources = np.array([joined(rows[0], 0 * rows[1] + gates), joined(*columns)], np.uint32)
    loops = exits.T[:, :, None] * network.inner[:, None, :states]
    loops = loops.reshape(gates, height * states).astype(np.float32)
    linear = network.outer[:, :states].astype(np.float32)
    for segment, (first, last) in enumerate(zip(edges, edges[1:])):
        carried = np.eye(states, padded, size, np.float32)
        for part in chunks(first, last, JACOBIAN_ROWS):
            signals, slopes = trace.signals[part], trace.slopes[part]
            transitions = (slopes @ loops).reshape(-1, height, states) + linear
            block = np.empty((len(signals), height - states, padded), np.float32)
            sensitivities(transitions, signals, slopes, routes, sources, carried, block)
            yield segment, part, block

# %%
MARGIN = 0.3  # of the range that a state had in training: it may go so much further on each side


def as_lfr(network: Network, visited: Array, start: Array, like: NonlinearLFR) -> NonlinearLFR:
    """`network` as it is stored, with the inputs of `like`. `visited` `(n, states)` sets its limits."""
    states, units, width = network.states, network.units, network.width
    scales = np.repeat([REACH, 1], units)[:, None]  # the stored clip acts at ±1
    columns = np.r_[:states, width : width + units, states:width]  # to [x, w, u, 1]

    def stacked(inner: Array, outer: Array) -> Array:
        return np.vstack([np.pad(inner, [(0, 0), (0, units)]), outer])[:, columns]

    matrix = stacked(network.inner / scales, network.outer)
    levels = network.integrators
    matrix[2 * units :][:levels, :levels] = np.eye(levels)  # exactly, in spite of rounding
    low, high = visited.min(axis=0), visited.max(axis=0)
    room = MARGIN * np.maximum(high - low, 1)
    return replace(
        like,
        matrix=matrix,
        mask=stacked(*network.split(network.free)) | (matrix != 0),
        blocks=(1,) * levels + (states - levels,) * (states > levels),
        integrators=tuple(range(levels)),
        clipped=np.repeat([True, False], units),
        owners=np.arange(units),
        powers=np.tile(np.eye(units, dtype=int), 2),
        weights=np.full(units, REACH),
        start=np.array(start, float),
        limits=np.array([low - room, high + room], float) if units else None,
    )


def blank_lfr(outputs: int, delays: tuple[int, ...], center: Array, scale: Array) -> NonlinearLFR:
    """The model y = 0, which only says how the inputs are delayed and scaled."""
    matrix = np.zeros((outputs, len(delays) + 1))
    terms = np.zeros(0, bool), np.zeros(0, int), np.zeros((0, 0), int), np.zeros(0)
    return NonlinearLFR(matrix, matrix == 0, (), (), *terms, np.zeros(0), delays, center, scale)
