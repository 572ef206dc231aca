# %%
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lstsq

from vtn_nb._data.signals import Array, bridged
from vtn_nb._fit.likelihood import TINY, correlation_time
from vtn_nb._identify.folds import Fold, period_of
from vtn_nb._identify.paths import Point, overall

# %%
def _unexplained(now: Array, *pasts: tuple[Array, int]) -> Array:
    """The residuals of the last rows `now` `(n, C)`, regressed on so many lags of some signals."""
    windows = [sliding_window_view(s[-len(now) - lags : -1], lags, axis=0) for s, lags in pasts]
    x = np.hstack([each.reshape(len(now), -1) for each in windows])
    x, now = x - x.mean(axis=0), now - now.mean(axis=0)
    return now - x @ lstsq(x.conj().T @ x, x.conj().T @ now, 1e-12, lapack_driver="gelsy")[0]


LAGS = 16  # an innovation's echo, or a controller's answer, comes within these samples
TESTED_ROWS = 8000  # a disturbance or a controller that matters is felt within them


def tail_ratio(errors: Array) -> float:
    """The 99th percentile over the median of the sizes of the innovations of `errors` `(n, L)`.

    It is 3.8 for Gaussian noise, and larger for a misfit, which comes in bursts.
    """
    known = bridged(errors[:TESTED_ROWS])
    lags = max(min(LAGS, len(known) // (8 * known.shape[1])), 1)
    is_measured = ~np.isnan(errors[lags:TESTED_ROWS]).any(axis=1)
    innovations = abs(_unexplained(known[lags:], (known, lags)))[is_measured | ~is_measured.any()]
    usual, rare = np.quantile(innovations, [0.5, 0.99], axis=0)
    return float(np.max(rare / (usual + TINY)))


NOISE_LIKE = 5.5, 9  # tail ratios: of a disturbance, and of what is left when a fit imitates one
SHORT = 6000  # rows: on a longer record a plain fit has no room to imitate a disturbance
NOTICEABLE = 0.003  # of the output's spread: a smaller error cannot mislead by enough to matter
HORIZON = 256  # parts of a piece: an error over so short a time is not yet the disturbance's

# %%
def restarted(fold: Fold, point: Point) -> Array:
    """Half the variance `(L,)` of the held-out errors of a short simulation from a measured level."""
    horizon = max(int(np.diff(fold.edges).max()) // HORIZON, 2)
    errors = np.where(fold.is_settled[:, None], point.errors, np.nan)
    counts = fold.is_held[horizon:] & (fold.times[horizon:] - fold.times[:-horizon] == horizon)
    changes = np.ma.masked_invalid((errors[horizon:] - errors[:-horizon])[counts])
    return (changes.var(axis=0) / 2).filled(np.inf) + TINY


def _is_slow(fold: Fold, point: Point) -> bool:
    """Whether most of an output's errors would go if its level were measured now and then."""
    return bool((restarted(fold, point) < np.nanvar(point.errors[fold.is_settled], axis=0) / 2).any())


def may_be_disturbed(fold: Fold, plain: Point) -> bool:
    """Whether a fit without a noise model may have left a slow disturbance, or imitated one."""
    is_noise = tail_ratio(plain.errors[fold.is_settled]) < NOISE_LIKE[1]
    return plain.score > NOTICEABLE and is_noise and (len(fold.y) < SHORT or _is_slow(fold, plain))

# %%
SEPARATED = 16  # correlation times of the model's output: with fewer, the plant is as slow as a drift
FORESEES = 0.98, 1.25  # of the plain fit's short-term error: under a wander, and under a steady ramp


def _is_ramp(fold: Fold, point: Point) -> bool:
    """Whether a straight line through each piece explains most of an output's errors."""
    from scipy.signal import detrend

    errors = np.where(fold.is_settled[:, None], point.errors, np.nan)
    whole, left = (
        sum(np.sum(abs(detrend(bridged(each), 0, kind)) ** 2, axis=0) for each in np.split(errors, fold.edges[1:-1]))
        for kind in ("constant", "linear")
    )
    return bool(np.any(left < whole / 2))


def is_disturbed(folds: Sequence[Fold], plain: dict[int, Point], whitened: dict[int, Point]) -> bool:
    """Whether the `whitened` fits, by fold, have found a slow disturbance beside a faster plant."""
    if not (common := [k for k in whitened if k in plain]):
        return False
    ratios = [overall(restarted(folds[k], whitened[k]) / restarted(folds[k], plain[k])) for k in common]
    fold, point = min(((folds[k], whitened[k]) for k in common), key=lambda pair: pair[1].score)
    simulated = bridged((fold.y - point.errors)[fold.is_settled]).real
    slowest = max(correlation_time(each - each.mean()) for each in simulated.T)
    return (
        (point.integrates or len(simulated) > SEPARATED * slowest)
        and _is_slow(fold, point)
        and tail_ratio(point.errors[fold.is_settled]) < NOISE_LIKE[0]
        and np.exp(np.log(ratios).mean()) < FORESEES[_is_ramp(fold, point)]
    )

# %%
OWN_PAST = 256  # samples of all inputs together: enough to predict a band-limited one
FLOOR = 1e-3  # of the input's variance: finer detail of a smooth input means nothing
FEEDBACK = 0.03, 1e-6  # past errors must predict this share of the input's variance, beyond this chance
BIASING = 0.05  # of the output's spread: a controller that answers to less hardly biases a fit


def is_fed_back(fold: Fold, point: Point) -> bool:
    """Whether earlier errors help to predict the input, and are those of an outside disturbance."""
    from scipy.special import fdtrc

    rows = np.flatnonzero(fold.is_settled)[:TESTED_ROWS]
    u = np.vstack([piece.u[piece.rows] for piece in fold.pieces])[rows]
    u, errors = u / np.where(u.std(axis=0) > 0, u.std(axis=0), 1), bridged(point.errors[rows])
    lags = max(min(len(u) // 8, OWN_PAST) // u.shape[1], LAGS)
    tested = LAGS * errors.shape[1]
    spare = len(u) - lags * (1 + u.shape[1]) - tested
    if spare < tested or lags * u.shape[1] > OWN_PAST or point.score < BIASING or period_of(u, FLOOR):
        return False
    own, theirs = (u, lags), (errors, LAGS)
    before, after = (_unexplained(u[lags:], *each).var(axis=0) + FLOOR for each in ([own], [own, theirs]))
    chance = fdtrc(tested, spare, np.maximum(before / after - 1, 0) * spare / tested)
    if not ((before - after > FEEDBACK[0]) & (chance < FEEDBACK[1])).any():
        return False
    innovations = _unexplained(errors[lags:], (np.c_[errors, u, abs(u) ** 2], LAGS))
    is_coloured = errors.var(axis=0) - innovations.var(axis=0) > BIASING**2  # white errors do no harm
    return bool(is_coloured.any()) and tail_ratio(innovations) < NOISE_LIKE[0]
