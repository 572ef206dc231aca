# %%
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vtn_nb._data.signals import Array
from vtn_nb._fit.likelihood import TINY, knees, losses
from vtn_nb._identify.folds import Fold
from vtn_nb._model.lfr import NonlinearLFR
from vtn_nb._model.parts import Term
from vtn_nb._noise.arma import ARMA, fit_arma
from vtn_nb._knobs import K

Noise = tuple[ARMA, ...]  # a noise model for each output; empty for white noise

# %%
WILD = 2.0  # of the output's spread: up to here a held-out error counts with nearly its square


def held_out_squares(fold: Fold, errors: Array, noise: Noise, has_ramp: bool = True) -> Array:
    """The mean loss `(L,)` on the held-out rows of the innovations of `errors` `(n, L)`."""
    seen = ~np.isnan(fold.y) & fold.is_settled[:, None]
    errors = np.where(seen, errors, 0)
    if weighting := fold.weighting(noise, seen, has_ramp):
        errors = weighting(errors.T).T
    rows = fold.is_held if fold.label is not None else fold.is_settled
    knee = np.maximum(knees(errors[rows], seen[rows]), K("wild", WILD) ** 2)
    squares = losses(errors[rows], knee).sum(axis=0) / seen[rows].sum(axis=0)
    return np.where(np.isfinite(squares), squares, np.inf) + TINY


CLEANEST = 1e-4  # of the mean over the outputs: one exact output must not hide the others


def overall(squares: Array) -> Array:
    """The geometric mean over the outputs of the roots of `squares` `(..., L)`."""
    floor = CLEANEST * squares.mean(axis=-1, keepdims=True) + TINY
    return np.exp(np.log(squares + floor).mean(axis=-1) / 2)

# %%
@dataclass(frozen=True, eq=False)
class Point:
    """A model on a path, with its errors on the path's fold."""

    term: Term | NonlinearLFR
    step: str  # the increase that led here
    errors: Array  # (n, L) of its simulation, on all rows; NaN where nothing was measured
    squares: Array  # (L,) `held_out_squares`
    noise: Noise
    state: Any  # what its family needs in order to go on from here
    ridge: float = 0.0

    score = property(lambda self: float(overall(self.squares)))
    integrates = property(lambda self: bool(getattr(self.term, "integrators", ())))


@dataclass(frozen=True, eq=False)
class Path:
    """One member in the making."""

    fold: int
    kind: str  # "train", "cascade" or "loop"
    has_noise: bool = False  # it is fitted under a noise model
    seed: float = 0
    best: Point | None = None
    history: tuple[dict[str, Any], ...] = ()  # a row for each point that was tried
    turn: int = 0  # the increases that were tried
    failures: int = 0  # of those, the last so many brought nothing
    is_open: bool = True

    key = property(lambda self: (self.fold, self.kind, self.has_noise, self.seed))
    score = property(lambda self: self.best.score if self.best else np.inf)
    term = property(lambda self: self.best.term)

# %%
LEAST_GAIN = 1e-3, 2  # a larger model must lower the score by 0.1 %, and by 2 over the held-out rows


def is_better(fold: Fold, new: Point, old: Point | None, parameters: float = 1) -> bool:
    """Whether `new` gains more than so many idle `parameters` would by luck."""
    margin = LEAST_GAIN[0] + LEAST_GAIN[1] * parameters / np.count_nonzero(fold.is_held)
    return new.score < (old.score / (1 + margin) if old else np.inf)


def noted(path: Path, fold: Fold, point: Point, is_best: bool) -> Path:
    """`path` with a row for `point` in its history, and with that point as its best if `is_best`."""
    term = point.term
    row = {
        "fold": path.fold,
        "step": point.step,
        "basis": term.kind,
        "states": term.states,
        "order": term.order,
        "memory": term.memory,
        "rank": max(core.shape[2] for core in term.cores),
        "ridge": float(point.ridge),
        "validation_rmse": float(overall(np.nanmean(abs(point.errors[fold.is_held]) ** 2, axis=0))),
        "innovation_rmse": point.score if point.noise else np.nan,
        "score": point.score,
        "selected": is_best,
    }
    earlier = [each | {"selected": False} if is_best else each for each in path.history]
    return replace(path, best=point if is_best else path.best, history=(*earlier, row))

# %%
FIRST_NOISE = ARMA((0.99,), (-0.5,))  # a slow wander under white noise
NOISE_ROWS = 4000  # give its two coefficients to a few percent


def noise_of(fold: Fold, errors: Array) -> Noise:
    """ARMA(1, 1) for each output, fitted to the `errors` `(n, L)` of the first rows to be fitted."""
    known = np.where((fold.is_fitted & fold.is_settled)[:, None], errors, np.nan)[:NOISE_ROWS]
    pieces = np.split(known, fold.edges[1:][fold.edges[1:] < len(known)])
    return tuple(fit_arma([piece[:, k] for piece in pieces], 1, 1) for k in range(known.shape[1]))


def mean_error(fold: Fold, errors: Array) -> Array:
    """The mean `(L,)` of the `errors` on the fitted rows. A whitened fit hardly sees a constant."""
    return np.nanmean(errors[fold.is_fitted & fold.is_settled], axis=0)
