# %%
from dataclasses import replace
from itertools import product

import numpy as np

from vtn_nb._data.signals import Array, Data, Record, bridged, floating, moments, unspoiled
from vtn_nb._identify.dead_time import shares

Marks = list[Array]  # for each record, booleans shaped like its u or its y

# %%
GAP = 3  # a sample this many times as far out as the next stands apart
MOST_APART = 0.1, 0.4  # of a signal may do so; and the second share, beyond a gap of GAP cubed


def stands_apart(distances: Array) -> Array:
    """Which `distances` `(N,)` lie beyond a wide gap among the largest; NaN does not."""
    ranked = np.sort(distances[~np.isnan(distances)])
    ranked = ranked[-int(MOST_APART[1] * len(ranked)) - 1 :]
    beyond = np.arange(len(ranked) - 1, 0, -1) * MOST_APART[1] / max(len(ranked), 1)
    needed = np.where(beyond <= MOST_APART[0], GAP, GAP**3)
    gaps = np.flatnonzero((ranked[1:] > needed * ranked[:-1]) & (ranked[:-1] > 0))
    return distances > (ranked[gaps[0]] if len(gaps) else np.inf)


def suspects(signal: Array) -> Array:
    """The samples of `signal` `(N, C)` that stand apart in their distance from its median."""
    signal = floating(signal)
    middle = np.ma.median(np.ma.masked_invalid(signal.real), axis=0).filled(0)
    return np.column_stack([stands_apart(each) for each in abs(signal - middle).T])


def without(data: Data, inputs: Marks, outputs: Marks) -> Data:
    """`data` with the marked inputs interpolated, and the marked outputs missing."""
    records = []
    for r, bad_u, bad_y in zip(data.records, inputs, outputs):
        if bad_u.any():
            filled = bad_u if r.filled is None else bad_u | r.filled
            r = replace(r, u=bridged(np.where(bad_u, np.nan, r.u)), filled=filled)
        records.append(replace(r, y=np.where(bad_y, np.nan, r.y)) if bad_y.any() else r)
    return replace(data, records=tuple(records))

# %%
PROBED_LAGS = 200  # the dead time within which an output is asked to follow a suspect input


def wild_samples(data: Data) -> tuple[Marks, Marks]:
    """The suspect inputs and outputs, unless the input explains the output better with them."""
    inputs, outputs = ([suspects(getattr(r, side)) for r in data.records] for side in "uy")
    found = [np.r_[r.u[a], r.y[b]] for r, a, b in zip(data.records, inputs, outputs)]
    values, counts = np.unique(np.concatenate(found), return_counts=True)
    if not len(values):
        return inputs, outputs
    markers = [b & np.isin(r.y, values[counts > 1]) for r, b in zip(data.records, outputs)]
    is_involved = np.vstack(inputs).any(axis=0)
    channels = np.flatnonzero(is_involved | ~is_involved.any())
    lags = min(max(len(r.u) for r in data.records) // 3, PROBED_LAGS)

    def explained(marks: tuple[Marks, Marks]) -> float:
        kept = without(data, *marks)
        return max(shares(kept, int(p), lags)[lags:].max() for p in channels)

    return max(product([inputs, [a & False for a in inputs]], [outputs, markers]), key=explained)

# %%
SPOILED = 64, 32, 16, 8, 4, 2, 1  # samples after a guessed input that are not fitted: the most
LEAST_LEFT = 0.6  # that leave this share of the outputs


def after_gaps_left_out(data: Data) -> Data:
    """`data` without the outputs that follow an input which was not measured."""

    def count(data: Data) -> int:
        return sum(np.count_nonzero(~np.isnan(record.y)) for record in data.records)

    choices = (unspoiled(data, samples) for samples in SPOILED)
    return next((each for each in choices if count(each) >= LEAST_LEFT * count(data)), data)

# %%
STILL = 0.05  # of its spread: an input that moves less is held
LEAST_REST = 4  # samples, in which an output can be seen to stand still
SETTLED = 0.1  # of its usual change in so long a time: an output that moves less has settled,
NOISE_ALLOWANCE = 3  # beside so many deviations of what its noise does


def _begins_at_rest(record: Record, spread: Array) -> bool:
    """Whether the output stands still for as long as the input keeps its first value."""
    has_moved = (abs(floating(record.u) - record.u[0]) > STILL * spread).any(axis=1)
    count = int(has_moved.argmax())
    if count < LEAST_REST or np.isnan(record.y[:LEAST_REST]).any():
        return False
    y, half = bridged(record.y), count // 2
    change = abs(y[half:count].mean(axis=0) - y[:half].mean(axis=0))
    usual = np.sqrt(np.mean(abs(y[half:] - y[:-half]) ** 2, axis=0))
    noise = np.diff(y[:count], axis=0).std(axis=0) / np.sqrt(half)
    return bool((change <= SETTLED * usual + NOISE_ALLOWANCE * noise).all())


def rests_of(data: Data) -> list[Array] | None:
    """The input `(P,)` at which each record had settled before it began; None if one had not.

    If the input never changes, but the output rises from its first value, it was 0 before.
    """
    spread = moments([record.u for record in data.records])[1]
    firsts = [floating(record.u[0]) for record in data.records]
    if spread.any():
        return firsts if all(_begins_at_rest(record, spread) for record in data.records) else None
    y = bridged(data.records[0].y)
    is_smooth = (np.diff(y, axis=0).std(axis=0) < SETTLED * y.std(axis=0)).any()
    return [0 * first for first in firsts] if is_smooth and firsts[0].any() else None
