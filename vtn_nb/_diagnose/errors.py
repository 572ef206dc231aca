# %%
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from vtn_nb._data.signals import Array, Data, Record, bridged, floating
from vtn_nb._fit.likelihood import LEAST_KNEE, TINY
from vtn_nb._identify.dead_time import by_chance, longest_delay, shares
from vtn_nb._identify.screening import GAP, stands_apart
from vtn_nb._noise.arma import deviance, fit_arma

# %%
NEIGHBOURS = 21  # their median passes over a burst of ten
LEAST_RUN = 4  # equal samples, which noise rarely gives


def _frozen(y: Array, errors: Array) -> Array:
    """Runs of one value of `y` `(N,)` during which the `errors` are far larger than anywhere else."""
    runs = np.r_[0, np.cumsum(y[1:] != y[:-1])]
    is_long = (np.bincount(runs) >= LEAST_RUN)[runs]
    sizes = np.nan_to_num(abs(errors))
    peaks = np.zeros(runs[-1] + 1)
    np.maximum.at(peaks, runs, sizes)
    return is_long & (is_long.mean() < 0.5) & (peaks[runs] > GAP * sizes[~is_long].max(initial=0))


def outliers(record: Record, errors: Array, spread: Array) -> Array:
    """Which outputs `(N, L)` of `record` the model's `errors` show to be wrong.

    An error counts if it stands apart from all others, but not if the input has just jumped.
    """
    steps = abs(np.diff(floating(record.u), axis=0, prepend=record.u[:1]))
    has_jumped = (steps > GAP * np.sqrt(np.mean(steps**2, axis=0))).any(axis=1)
    is_calm = ~maximum_filter1d(has_jumped, LEAST_RUN + 1)
    found = []
    for y, own, least in zip(record.y.T, errors.T, LEAST_KNEE * spread):
        is_gross = stands_apart(abs(own)) & (abs(own) > GAP * least / LEAST_KNEE)
        level = median_filter(bridged(np.where(is_gross, np.nan, own)[:, None])[:, 0].real, NEIGHBOURS)
        sizes = abs(own - level)
        is_spike = stands_apart(np.where(is_gross, np.nan, sizes)) & (sizes > least) & is_calm
        frozen = _frozen(y, np.where(is_gross, 0, own))
        found.append(is_gross | (frozen if frozen.any() else is_spike))
    return np.column_stack(found)

# %%
def drift_of(errors: Sequence[Array]) -> complex:
    """The slope of a ramp in the `errors` `(n,)` of some records; 0 unless it lowers their BIC."""
    errors = [each - np.nanmean(each) for each in errors if not np.isnan(each).all()]
    ramps = [np.arange(len(each)) - np.flatnonzero(~np.isnan(each)).mean() for each in errors]
    known, ramp = np.hstack(errors), np.hstack(ramps)
    slope = np.nansum(known * ramp) / (np.sum(ramp[~np.isnan(known)] ** 2) + TINY)
    rivals = errors, [each - slope * own for each, own in zip(errors, ramps)]
    flat, sloping = (deviance(fit_arma(each, 1, 1), each) for each in rivals)
    return slope if sloping + 2 * np.log(len(known)) < flat else 0.0


def slow_span(errors: Sequence[Array]) -> Array:
    """How far the slow part of each output's `errors` moves: the range `(L,)` of their block means.

    The means of 32 blocks hide the noise, and miss only 3 % of a ramp.
    """
    blocks = [b for e in errors for b in np.array_split(e, 32) if len(b)]
    means = np.ma.array([np.ma.masked_invalid(block).mean(axis=0) for block in blocks])
    return np.hypot(*(np.ma.ptp(part, axis=0).filled(0) for part in (means.real, means.imag)))

# %%
LEAD_SHARE = 0.3  # of the errors: what later inputs must explain, for the output to lead


def lead(data: Data, errors: Sequence[Array]) -> int:
    """By how many samples the output comes too early, given a model's `errors` in each record."""
    left = replace(data, records=tuple(Record(r.u, e) for r, e in zip(data.records, errors)))
    lags = longest_delay(data)
    for channel in range(data.channels.inputs):
        if shares(left, channel, lags)[:lags].max(initial=0) > LEAD_SHARE + by_chance(data):
            found = shares(data, channel, lags)
            if found[:lags].max() > found[lags:].max() + by_chance(data):
                return lags - int(found.argmax())
    return 0
