# %%
import numpy as np
from scipy import fft

from vtn_nb._data.signals import Array

# %%
TINY = 1e-30  # of a squared error: keeps the logarithm of an exact fit finite
FREEDOM = 30  # of Student's t: an error of 3 deviations keeps three quarters of its weight
LEAST_KNEE = 0.25  # of the output's spread: a smaller error is harmless, and is never discounted
BULK = 0.85, 1.44  # this share of a Gaussian lies within so many deviations


def knees(errors: Array, seen: Array) -> Array:
    """The squared size `(L,)` at which one of the `errors` `(n, L)` loses half of its weight."""
    share, deviations = BULK
    sizes = [np.quantile(abs(e[s]), share) if s.any() else 0 for e, s in zip(errors.T, seen.T)]
    return FREEDOM * (np.array(sizes) / deviations) ** 2 + LEAST_KNEE**2


def losses(errors: Array, knee: Array) -> Array:
    """k log(1 + |e|² / k): the square of a small error, and only the logarithm of a wild one."""
    return knee * np.log1p(abs(errors) ** 2 / knee)


def credence(errors: Array, knee: Array) -> Array:
    """The weight, from 1 down to 0, that each error has in the normal equations."""
    return 1 / (1 + abs(errors) ** 2 / knee)

# %%
def correlation_time(errors: Array) -> float:
    """τ = Σ r(k)² over the lags k, of both signs, at which the autocorrelation r is significant."""
    lags = max(len(errors) // 20, 2)
    points = fft.next_fast_len(len(errors) + lags, real=True)
    found = fft.irfft(abs(fft.rfft(errors, points)) ** 2, points)[:lags]
    found = abs(found) / (found[0] or 1)
    is_chance = found + np.r_[found[1:], 0] < 4 / np.sqrt(len(errors) + 1)  # two lags, at 2 sigma
    return max(2 * np.sum(found[: np.argmax(np.r_[is_chance, True])] ** 2) - 1, 1.0)
