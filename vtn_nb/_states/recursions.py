# %%
import numpy as np

from vtn_nb._data.signals import Array
from vtn_nb._model.simulation import compiled, inlined

# %%
@inlined
def _tanh(b: float) -> float:
    """tanh(b) to rounding: Lambert's continued fraction at b / 8, doubled three times."""
    t = min(max(b, -18.0), 18.0) / 8
    q = t * t
    above = t * (135135 + q * (17325 + q * (378 + q)))
    below = 135135 + q * (62370 + q * (3150 + 28 * q))
    for _ in range(3):
        above, below = 2 * above * below, above * above + below * below
    return above / below


@inlined
def _times(matrix: Array, v: Array, out: Array) -> None:
    """`out = matrix @ v`, over the columns that the matrix has, and two rows at a time."""
    for row in range(0, len(matrix), 2):
        other = min(row + 1, len(matrix) - 1)
        first = second = 0.0
        for i in range(matrix.shape[1]):
            first += matrix[row, i] * v[i]
            second += matrix[other, i] * v[i]
        out[row] = first
        out[other] = second

# %%
@compiled
def simulate(
    inner: Array, outer: Array, bounds: Array, u: Array, edges: Array, starts: Array
) -> tuple[Array, Array, Array]:
    """y `(n, L)`; and in single precision [v, w] and the slopes of w by a and b, `(n, 2 H)`.

    Segment k has the samples from `edges[k]` on, and begins in the state `starts[k]`. `bounds`
    holds the size at which a unit clips a, and that at which a state is stopped.
    """
    states, units, width = starts.shape[1], len(inner) // 2, inner.shape[1]
    reach, farthest = bounds[0], bounds[1]
    y = np.empty((len(u), len(outer) - states))
    signals = np.empty((len(u), width + units), np.float32)
    slopes = np.empty((len(u), 2 * units), np.float32)
    v, z, after = np.ones(width + units), np.empty(2 * units), np.empty(len(outer))
    for k in range(len(starts)):
        for i in range(states):
            v[i] = starts[k, i]
        for n in range(edges[k], edges[k + 1]):
            for i in range(u.shape[1]):
                v[states + i] = u[n, i]
            _times(inner, v, z)
            for j in range(units):
                a = min(max(z[j], -reach), reach)
                gate = _tanh(z[units + j])
                v[width + j] = a * gate
                slopes[n, j] = gate if abs(a) < reach else 0.0
                slopes[n, units + j] = a * (1 - gate * gate)
            _times(outer, v, after)
            for i in range(len(v)):
                signals[n, i] = v[i]
            for i in range(states):
                v[i] = min(max(after[i], -farthest), farthest)
            for i in range(y.shape[1]):
                y[n, i] = after[states + i]
    return y, signals, slopes

# %%
UNDERFLOW = 1e-15  # is added to each sensitivity, since denormal numbers are slow


@compiled
def sensitivities(
    transitions: Array,
    signals: Array,
    slopes: Array,
    routes: Array,
    sources: Array,
    carried: Array,
    rows: Array,
) -> None:
    """Advance `carried`, ∂x/∂θ `(states, p)`, and fill `rows` `(n, L, p)` with ∂y/∂θ.

    `transitions` `(n, states + L, states)` holds ∂[x⁺, y]/∂x. Parameter k multiplies the signal
    `sources[1, k]`, passes the slope `sources[0, k]`, and reaches [x⁺, y] by `routes[:, k]`.
    """
    states, size = carried.shape
    indirect = np.empty(routes.shape, np.float32)
    direct = np.zeros(size, np.float32)
    passed = np.ones(slopes.shape[1] + 1, np.float32)  # the outer matrix passes no unit
    for n in range(len(signals)):
        np.dot(transitions[n], carried, indirect)
        for j in range(slopes.shape[1]):
            passed[j] = slopes[n, j]
        for k in range(sources.shape[1]):
            direct[k] = passed[sources[0, k]] * signals[n, sources[1, k]]
        for i in range(states):
            for k in range(size):
                carried[i, k] = indirect[i, k] + routes[i, k] * direct[k] + np.float32(UNDERFLOW)
        for i in range(states, len(routes)):
            for k in range(size):
                rows[n, i - states, k] = indirect[i, k] + routes[i, k] * direct[k]
