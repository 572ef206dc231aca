# %%
import time
from dataclasses import dataclass, replace

import numpy as np

from vtn_nb._data.signals import Array, chunks
from vtn_nb._fit.engine import Fit
from vtn_nb._fit.likelihood import credence, knees
from vtn_nb._fit.refine import joint_step
from vtn_nb._fit.ridge import penalty
from vtn_nb._fit.rows import Block
from vtn_nb._identify.folds import Fold
from vtn_nb._identify.options import SEARCH_TIME
from vtn_nb._identify.paths import FIRST_NOISE, Point, held_out_squares, mean_error, noise_of
from vtn_nb._identify.scaling import make_lifting
from vtn_nb._identify.study import Study
from vtn_nb._model.basis import PLAIN, Basis, Lift, regressors
from vtn_nb._model.filters import filter_bank
from vtn_nb._model.parts import Term, contract
from vtn_nb._model.thresholds import BLOCK

# %%
@dataclass(frozen=True)
class Structure:
    """The numbers that a path can turn for a tensor train."""

    size: int
    delays: tuple[int, ...]
    pole: complex = 0  # 0: lags
    lifts: tuple[Lift, ...] = PLAIN
    cores: int = 1
    rank: int = 1
    strength: float = 3.0  # of the penalty: a prior that the scaled kernel's weights are near 0.6

    width = property(lambda self: 1 + self.size * len(self.lifts) * len(self.delays))
    linear = property(lambda self: Structure(self.size, self.delays, self.pole, self.lifts))
    unknowns = property(lambda self: self.width * self.rank ** min(self.cores - 1, 2))  # of a core

# %%
GAIN = 0.3  # a typical regressor beside the constant 1: each order is about a third of the last
TRUSTED = 0.25  # a row whose weight under the heavy tails is less is left out of the next fit
START_ERROR = 0.5  # sets the penalty until an error has been measured
HEADROOM = 3  # times the largest measured output: there the output of a nonlinear train is clipped
EXACT = 1e-4  # a score below this says that the record is free of noise, and a polynomial


class Trains:
    """Fits and scores trains on one fold."""

    def __init__(self, study: Study, fold: Fold, has_noise: bool, at: Point | None = None) -> None:
        """The errors of the point that a path is `at` set the noise model, and the rows to trust."""
        self.study, self.fold, self.options = study, fold, study.options
        self.noise = (FIRST_NOISE,) * len(study.scale) * has_noise
        self.error = at.score if at else START_ERROR
        self.y = np.where((fold.is_fitted & fold.is_settled)[:, None], fold.y, np.nan)
        if at and has_noise:
            self.noise = noise_of(fold, at.errors)
        elif at and study.options.scaling:
            knee = knees(at.errors, ~np.isnan(self.y))
            self.y[credence(at.errors, knee) < TRUSTED] = np.nan
        self.rows = np.flatnonzero(~np.isnan(self.y).all(axis=1))
        self.is_complex = fold.is_complex
        self._kept: dict[Structure, tuple[Basis, Array]] = {}

    def regressors(self, s: Structure) -> tuple[Basis, Array]:
        """The basis of `s`, and its regressors `(I, n)` on all rows. The last two are kept."""
        if s.linear not in self._kept:
            self._kept = dict([*self._kept.items()][-1:]) | {s.linear: self._made(s)}
        return self._kept[s.linear]

    def _made(self, s: Structure) -> tuple[Basis, Array]:
        filters = filter_bank(s.pole, s.size) if s.pole else None
        if filters is not None and (memory := self.options.memory):
            filters = np.pad(filters, [(0, 0), (0, memory)])[:, :memory]
        pieces = self.fold.pieces
        lifting = make_lifting([p.u[p.rows] for p in pieces], s.lifts, self.options.scaling)
        basis = Basis(s.size, s.delays, lifting, filters, s.pole)
        x = np.hstack([regressors(basis, piece.u, piece.rows) for piece in pieces])
        if self.options.scaling:
            gain = GAIN / (np.linalg.norm(x[1:]) / np.sqrt(x[1:].size) or 1)
            x[1:] *= gain
            basis = replace(basis, lifting=replace(lifting, gain=gain * lifting.gain))
        return basis, x.astype(complex if self.is_complex else float, copy=False)

    def blocks(self, s: Structure, rows: Array | None = None) -> list[Block]:
        """The training rows, or these `rows`, in the basis of `s`."""
        x, rows = self.regressors(s)[1], self.rows if rows is None else rows
        blocks = []
        for index in (rows[part] for part in chunks(0, len(rows), BLOCK)):
            blocks.append(Block(x.take(index, axis=1), self.y[index].T.astype(x.dtype)))
            blocks[-1].may_sample = True
            blocks[-1].weigh(self.noise, self.fold.times[index], has_ramp=True)
        return blocks

    def ridge(self, s: Structure, error: float) -> float:
        pinned = self.options.ridge
        return penalty(s.strength, error, len(self.rows)) if pinned is None else pinned

    def fit(self, s: Structure, cores: list[Array], site: int = 0, offset: Array | None = None) -> Fit:
        """These `cores` on the engine, beside a free constant unless `scaling` is off."""
        basis, x = self.regressors(s)
        if self.options.scaling and offset is None:
            offset = np.zeros(len(cores[0]), x.dtype)
        offset = offset if self.options.scaling else None
        return Fit(self.blocks(s), basis, cores, site, self.ridge(s, self.error), offset)

    def point(self, s: Structure, fit: Fit, step: str) -> Point:
        """The train of `fit`, with its errors."""
        offset = np.zeros(len(fit.cores[0])) if fit.offset is None else fit.offset
        errors = self.fold.y - contract(fit.cores, self.regressors(s)[1]).T - offset
        if self.noise and self.options.scaling:
            shift = mean_error(self.fold, errors)
            offset, errors = offset + shift, errors - shift
        squares = held_out_squares(self.fold, errors, self.noise)
        term = Term(fit.basis, tuple(fit.cores), offset, site=fit.site)
        if term.order > 1 and squares.max() > EXACT**2:
            largest = np.nanmax(abs(self.fold.y), axis=0)
            term = replace(term, limit=HEADROOM * np.where(largest > 0, largest, 1))
        return Point(term, step, errors, squares, self.noise, s, fit.ridge)

# %%
MOST_JOINT = 1200  # unknowns in all cores; a joint step on more costs more than the sweeps it saves
HOPELESS = 1.1  # a train that is this far behind after one sweep is given up,
CLEAN = 0.02  # unless its rival's score is below this: without noise, each step keeps paying
SETTLED = 3e-3  # a step that gains less of the score is idle
STEPS = {False: (6, 1), True: (20, 2)}  # the most steps, and the idle ones that end a fit


def settled(trains: Trains, s: Structure, fit: Fit, step: str, rival: float = np.inf) -> Point:
    """The best point that `fit` passes, by a sweep and then steps on all cores at once."""
    fit.sweep()
    best = trains.point(s, fit, step)
    if s.cores == 1 or best.score > HOPELESS * rival > CLEAN:
        return best
    is_joint = trains.options.refine and sum(core.size for core in fit.cores) <= MOST_JOINT
    most, patience = STEPS[rival < CLEAN or trains.options.pins_train]
    damping, idle = 1.0, 0
    for _ in range(most):
        fit.ridge = min(fit.ridge, trains.ridge(s, best.score))
        if is_joint:
            fit, damping = joint_step(fit, damping)
        else:
            fit.sweep()
        new = trains.point(s, fit, step)
        idle = 0 if new.score < (1 - SETTLED) * best.score else idle + 1
        best = new if new.score < best.score or trains.fold.label is None else best
        if idle >= patience or time.time() > trains.options.deadline(SEARCH_TIME):
            break
    return best


def finished(study: Study, fold: Fold, point: Point) -> Term:
    """The train of `point`, carried on over all the rows of its fold."""
    term, s = point.term, point.state
    assert isinstance(term, Term)
    trains = Trains(study, fold.whole(), bool(point.noise), point)
    found = settled(trains, s, trains.fit(s, list(term.cores), term.site, term.offset), point.step)
    assert isinstance(found.term, Term)
    return found.term
