# %%
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from vtn_nb._data.signals import Array, Data, Record, floating, moments
from vtn_nb._fit.likelihood import TINY, correlation_time
from vtn_nb._fit.weighting import RECORDS_APART, Weighting
from vtn_nb._noise.arma import ARMA
from vtn_nb._knobs import K

# %%
LEAD_IN = 5000  # samples of input that are kept before a piece: the longest memory of a filter
TRANSIENT = 20, 10, 200  # one part in 20 of a piece is its transient, within these numbers of samples


def transient(samples: int, dead_time: int = 0) -> int:
    """How many of a record's first `samples` depend too much on its past to be scored."""
    part, least, most = TRANSIENT
    return min(int(np.clip(samples // part, least, most)), samples // 4) + min(dead_time, samples // 3)


class Piece(NamedTuple):
    """A stretch of one record. Its rows are the last n samples of `u`; the others are their past."""

    u: Array  # (past + n, P), in the user's units
    y: Array  # (n, L), scaled
    settled: int  # the rows before this one are never scored, and trains are not fitted to them
    labels: Array  # (n,) the fold that holds each row out, or -1
    begins: int | None = None  # the row at which the record began, if that is in this piece
    is_apart: bool = False  # the user gave it for validation, so nothing is fitted to it

    rows = property(lambda self: slice(len(self.u) - len(self.y), len(self.u)))

# %%
@dataclass(frozen=True, eq=False)
class Fold:
    """Pieces laid end to end, and the rows among them that are held out."""

    pieces: tuple[Piece, ...]
    label: int | None  # of the rows that are held out; None for the final fit

    y = cached_property(lambda self: np.vstack([piece.y for piece in self.pieces]))
    is_complex = property(lambda self: any(map(np.iscomplexobj, [self.y, self.pieces[0].u])))
    edges = cached_property(lambda self: np.cumsum([0, *(len(piece.y) for piece in self.pieces)]))

    @cached_property
    def times(self) -> Array:
        """The place `(n,)` of each row in its piece, plus `RECORDS_APART` for each earlier piece."""
        return np.hstack([k * RECORDS_APART + np.arange(len(p.y)) for k, p in enumerate(self.pieces)])

    def _of_piece(self, name: str) -> Array:
        return np.repeat([getattr(piece, name) for piece in self.pieces], np.diff(self.edges))

    @cached_property
    def is_settled(self) -> Array:
        return self.times % RECORDS_APART >= self._of_piece("settled")

    @cached_property
    def is_held(self) -> Array:
        return self.is_settled & (np.hstack([piece.labels for piece in self.pieces]) == self.label)

    @cached_property
    def is_fitted(self) -> Array:
        return ~self.is_held & ~self._of_piece("is_apart")

    def weighting(self, noise: tuple[ARMA, ...], seen: Array, has_ramp: bool) -> Weighting | None:
        """The whitening of the first rows, of which the outputs `seen` `(n, L)` count."""
        return Weighting(noise, self.times[: len(seen)], seen.T, has_ramp) if noise else None

    def whole(self) -> "Fold":
        return Fold(self.pieces, None)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Fold, (self.pieces, self.label)  # without what is cached

# %%
SAME_AGAIN = 0.05  # of its variance: an input that differs less from an earlier stretch repeats it


def period_of(u: Array, within: float = SAME_AGAIN) -> int | None:
    """The samples after which `u` `(N, P)` repeats `within` this share of its variance."""
    mean, spread = moments([u])
    x = (floating(u) - mean) / np.where(spread > 0, spread, np.inf)
    lags = np.arange(2 * len(u) // 3)
    spectrum = fft.fft(x, fft.next_fast_len(2 * len(x)), axis=0)
    products = fft.ifft((abs(spectrum) ** 2).sum(axis=1)).real
    energy = np.r_[0, np.cumsum((abs(x) ** 2).sum(axis=1))]
    both = energy[len(x) - lags] + energy[-1] - energy[lags] + TINY
    change = 2 * (both - 2 * products[lags]) / both
    has_left = np.maximum.accumulate(change) > 1  # unrelated stretches differ by 2
    if not len(again := np.flatnonzero(has_left & (change < within))):
        return None
    dip = again[again < 1.5 * again[0]]  # before the second return
    return int(dip[np.argmin(change[dip])])

# %%
FOLDS = 4
BLOCKS = 16  # of a record or a period, so that each fold holds out four
SEVERAL = 6  # records: of fewer, one is too large a part of what there is to learn from
LEAST_PERIOD = 100  # a shorter period cannot be cut into blocks
INSPECTED = 2**17  # samples, in which a period or a correlation time is sought


def fold_labels(data: Data) -> list[Array]:
    """For each sample of each record, the fold that holds it out."""
    lengths = np.array([len(record.u) for record in data.records])
    is_measured = np.hstack([~np.isnan(record.y).all(axis=1) for record in data.records])
    position = (np.cumsum(is_measured) - is_measured) / is_measured.sum()
    period = period_of(np.vstack([record.u[:INSPECTED] for record in data.records])[:INSPECTED])
    if period and period >= LEAST_PERIOD:
        position = np.arange(len(position)) % period / period
    labels = (K("blocks", BLOCKS) * position).astype(np.int8) % FOLDS
    if len(lengths) >= K("several", SEVERAL) and lengths.max() <= lengths.sum() / 2:
        labels = np.repeat(np.arange(len(lengths)) % FOLDS, lengths)
    return np.split(labels, np.cumsum(lengths)[:-1])

# %%
LONGEST_REST = 500  # samples of a steady past that a fit runs through
REST_STRIDE = 4  # the output is taken as measured on one in so many of them


def piece_of(record: Record, labels: Array, rest: Array | None, dead_time: int) -> Piece:
    """A whole record, after a steady past if its input was at `rest`."""
    if rest is None:
        return Piece(floating(record.u), record.y, transient(len(labels), dead_time), labels, 0)
    rows = min(len(labels) // 2, LONGEST_REST)
    u = np.r_[np.tile(rest, (LEAD_IN + dead_time + rows, 1)), record.u]
    y = np.full((rows, record.y.shape[1]), np.nan, record.y.dtype)
    y[::REST_STRIDE] = record.y[: REST_STRIDE if (rest == record.u[0]).all() else 1].mean(axis=0)
    return Piece(u, np.r_[y, record.y], rows, np.r_[np.full(rows, -1), labels], rows)


def _cut(piece: Piece, size: int, dead_time: int) -> list[Piece]:
    """`piece` in parts of `size` rows or more."""
    edges = np.linspace(0, len(piece.y), max(len(piece.y) // size, 1) + 1).astype(int)
    parts = []
    for first, last in zip(edges, edges[1:]):
        at = piece.rows.start + first
        u = piece.u[max(at - LEAD_IN - dead_time, 0) : piece.rows.start + last]
        settled = max(piece.settled - first, transient(last - first) if first else 0)
        begins = piece.begins if piece.begins in range(first, last) else None
        own = piece.y[first:last], settled, piece.labels[first:last]
        parts.append(Piece(u, *own, begins and begins - first, piece.is_apart))
    return [part for part in parts if not np.isnan(part.y[part.settled :]).all()]

# %%
ROWS = 12_000, 48_000  # that a fold has at least, and at most, of a longer record
INDEPENDENT = 60  # correlation times of the output in a fold,
PIECE = 15, 500  # and in one of its pieces, which also has at least 500 rows
ROWS_PER_RECORD = 300  # many short records differ, so a fold takes more of them


def _spread_out(pieces: list[Piece], share: float, rng: np.random.Generator) -> list[Piece]:
    count = int(np.ceil(share * len(pieces)))
    return [pieces[int((k + at) * len(pieces) / count)] for k, at in enumerate(rng.random(count))]


def folds_of(pieces: list[Piece], labels: list[int], dead_time: int, effort: float) -> list[Fold]:
    """A fold for each of the `labels`. If the record is long, each has an excerpt of its own."""
    y = np.nan_to_num(np.vstack([piece.y[:INSPECTED] for piece in pieces])[:INSPECTED].real)
    tau = max(map(correlation_time, y.T))
    least = K("rows", ROWS[0]) * np.sqrt(effort)
    wanted = max(least, min(max(INDEPENDENT * tau, ROWS_PER_RECORD * len(pieces)), ROWS[1]))
    share = wanted / sum(np.count_nonzero(~np.isnan(piece.y).all(axis=1)) for piece in pieces)
    if share > 2 / 3:  # an excerpt hides slow modes, so it must save a third of the work
        folds = [Fold(tuple(pieces), label) for label in labels]
    else:
        size = max(int(PIECE[0] * tau), PIECE[1])
        parts = [part for piece in pieces for part in _cut(piece, size, dead_time)]
        folds = [_excerpt(parts, label, share, seed) for seed, label in enumerate(labels)]
    usable = [fold for fold in folds if _is_usable(fold)]
    if not usable:
        raise ValueError("too few samples after the transient; pass longer records, or lower memory")
    return usable


def _excerpt(parts: list[Piece], label: int, share: float, seed: int) -> Fold:
    rng = np.random.default_rng(seed)
    groups: tuple[list[Piece], list[Piece]] = [], []
    for part in parts:
        groups[int(np.mean(part.labels == label) > 0.5)].append(part)
    return Fold(tuple(part for each in groups for part in _spread_out(each, share, rng)), label)


def _is_usable(fold: Fold) -> bool:
    """Whether every output has rows to fit, and rows to judge by."""
    rows = fold.is_held, fold.is_fitted & fold.is_settled
    return all((~np.isnan(fold.y[each])).any(axis=0).all() for each in rows)
