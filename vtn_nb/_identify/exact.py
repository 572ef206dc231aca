# %%
from bisect import bisect_left
from dataclasses import replace
from itertools import product
from math import comb

import numpy as np

from vtn_nb import tt
from vtn_nb._fit.engine import Fit
from vtn_nb._fit.start import linear_start, symmetric_kernel
from vtn_nb._identify.folds import Fold
from vtn_nb._identify.growth import LAGS, delay_choices
from vtn_nb._identify.moves import MOST_ORDER
from vtn_nb._identify.paths import Point
from vtn_nb._identify.study import Study
from vtn_nb._identify.trains import Structure, Trains

# %%
MOST_UNKNOWNS = 300  # of a polynomial that is solved for in one piece, in a hundredth of a second
MOST_ENTRIES = 100_000  # of the kernel that is written out to be cut into a train
SPARE = 1.2, 4  # rows for each unknown: the fewest in which a polynomial shows, and the most used
EXACT = 1e-7  # a score that no noisy or approximate fit reaches
ROUNDING = 1e-12  # of the kernel is dropped when it is cut


def _unknowns(s: Structure) -> int:
    return comb(s.width + s.cores - 1, s.cores)


def _dense(trains: Trains, s: Structure) -> Point:
    """The least-squares polynomial of `s`, cut into a train by the TT-SVD."""
    options, basis = trains.options, trains.regressors(s)[0]
    blocks = trains.blocks(s, trains.rows[:: max(len(trains.rows) // (SPARE[1] * MOST_UNKNOWNS), 1)])
    ridge = trains.ridge(s, 0)
    kernel = symmetric_kernel(linear_start(blocks, basis, ridge, options.scaling), s.cores)
    cores = tt.tt_svd(kernel, max_rank=options.rank, tolerance=ROUNDING * (not options.rank), outputs=True)
    return trains.point(s, Fit(blocks, basis, cores, 0, ridge), "dense")


def _largest(trains: Trains) -> list[Structure]:
    """The polynomials on plain lags that are small enough, and that no other of them contains."""
    options = trains.options
    most = min(np.count_nonzero(~np.isnan(trains.y), axis=0).min() / SPARE[0], MOST_UNKNOWNS)
    orders = [options.order] if options.order else range(1, MOST_ORDER + 1)
    sizes = [options.memory] if options.memory else range(1, max(LAGS) + 1)
    largest = {}
    for delays, order in product(delay_choices(trains.study), orders):
        shapes = (Structure(size, delays, cores=order) for size in sizes)
        if small := [s for s in shapes if s.width**s.cores <= MOST_ENTRIES and _unknowns(s) <= most]:
            largest[delays, small[-1].size] = small[-1]
    return list(largest.values())


def exact_polynomial(study: Study, fold: Fold) -> Point | None:
    """The smallest polynomial on plain lags that is exact on the held-out rows, if one is found."""
    options, trains = study.options, Trains(study, fold, has_noise=False)

    def is_exact(s: Structure) -> bool:
        return _dense(trains, s).score < EXACT

    if not (s := next(filter(is_exact, _largest(trains)), None)):
        return None
    for name, is_pinned in ("size", options.memory), ("cores", options.order):
        rising = [replace(s, **{name: n}) for n in range(1, getattr(s, name) + 1)]
        s = s if is_pinned else rising[bisect_left(rising, True, key=is_exact)]
    return _dense(trains, s)
