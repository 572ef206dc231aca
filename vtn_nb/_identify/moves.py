# %%
from dataclasses import replace

import numpy as np
from scipy.linalg import lstsq

from vtn_nb import tt
from vtn_nb._data.signals import Array
from vtn_nb._fit.engine import Fit
from vtn_nb._fit.rank import raise_ranks, two_core_step
from vtn_nb._identify.folds import LEAD_IN
from vtn_nb._identify.paths import Point
from vtn_nb._identify.trains import Structure, Trains, settled
from vtn_nb._model.parts import Term
from vtn_nb.increase import _insert_core

Move = tuple[str, int]  # what to change, and which way or how far

# %%
POLE_STEP = 1.4  # the factor on a time constant: half an octave
RIDGE_STEP = 6.0  # the held-out error is flat over about this factor


def _after(trains: Trains, s: Structure, name: str, by: int) -> Structure:
    """`s` after a move; `s` itself if the move does not apply, or the user has pinned its number."""
    options = trains.options
    if name == "order":
        least = max(min(len(trains.study.scale), 3), by)  # a rank for each output, up to three
        rank = options.rank or max(s.rank, least)
        return replace(s, cores=s.cores + by, rank=rank if s.cores + by > 1 else 1)
    if name == "memory" and (s.pole or not options.memory):
        extra = {-1: -max(s.size // 5, 1), 1: max(s.size // 3, 1), 2: max(s.size, 3)}
        return replace(s, size=s.size + extra[by])
    if name == "rank" and s.cores > 1 and not options.rank:
        return replace(s, rank=s.rank + by)
    if name == "ridge" and options.ridge is None:
        return replace(s, strength=s.strength * RIDGE_STEP**by)
    if name == "pole" and s.pole:
        return replace(s, pole=s.pole * abs(s.pole) ** (POLE_STEP**-by - 1))
    if name == "delay" and options.dead_time and not options.memory and (by < 0 or s.pole):
        delays = tuple(max(delay + by, trains.study.least_delay) for delay in s.delays)
        return replace(s, delays=delays, size=s.size + (delays != s.delays and not s.pole))
    return s

# %%
MOST_ORDER = 15  # beyond it, powers of a standardised input swamp the solver
MOST_FILTERS = 40  # more are better spent on another pole
TIME_CONSTANTS = 4  # the rows must span this many of a filter's
MOST_UNKNOWNS = 1000  # of one core at full effort: its solve takes a tenth of a second


def is_sensible(trains: Trains, s: Structure) -> bool:
    """Whether the rows and the effort can support the structure `s`."""
    options, outputs, decay = trains.options, len(trains.study.scale), 1 - abs(s.pole)
    within_lead_in = LEAD_IN / 2 * decay - 6  # filters last about (2 size + 12) / decay samples
    most = min(options.memory or MOST_FILTERS, MOST_FILTERS, within_lead_in) if s.pole else np.inf
    order = s.cores * max(map(sum, s.lifts))
    return (
        1 <= s.size <= most
        and decay > min(TIME_CONSTANTS / len(trains.rows), 0.5)
        and 1 <= order <= (options.order or MOST_ORDER)
        and 1 <= s.rank <= s.width ** (s.cores // 2) * (outputs if s.cores % 2 else 1)
        and s.unknowns <= min(len(trains.rows) * outputs, MOST_UNKNOWNS * options.effort**0.5)
    )

# %%
CARRY_ROWS = 1500  # enough for a least-squares fit that only gives a start,
CARRY_RANK = 1e-4  # which leaves out directions of a band-limited input that are this much weaker


def _change_of_basis(trains: Trains, old: Structure, new: Structure) -> Array:
    """T with x_old ≈ T x_new. It is exact if `new` only has more lags or filters."""
    before, after = (trains.regressors(s)[1] for s in (old, new))
    if replace(new.linear, size=old.size) == old.linear:
        gain = np.linalg.norm(before[1]) / (np.linalg.norm(after[1]) or 1) or 1
        return np.eye(old.width, new.width) * np.r_[1, np.full(new.width - 1, gain)]
    stride = max(after.shape[1] // max(CARRY_ROWS, 3 * new.width), 1)
    return lstsq(after[:, ::stride].T, before[:, ::stride].T, CARRY_RANK, lapack_driver="gelsy")[0].T

# %%
PAIR_UNKNOWNS = 500  # two new cores are solved together only up to this size


def deepened(fit: Fit, extra: int, rank: int) -> Fit:
    """`fit` with one or two more cores, and its bonds at `rank`."""
    bond = len(fit.cores) // 2
    if len(fit.cores) == 1 and (len(fit.cores[0]) > rank or rank == 1):
        bond = 1  # in front of a lone core, the new one would have a rank for each output
    _insert_core(fit, bond)
    if extra == 2:
        _insert_core(fit, fit.site)
        if fit.cores[fit.site].size * fit.basis.width <= PAIR_UNKNOWNS:
            fit.error = np.inf
            fit = two_core_step(fit, fit.site, rank, 0.0) or fit
    if not fit.solved:
        fit.update()
    return raise_ranks(fit, rank, two_core=False)


def moved(trains: Trains, old: Point, move: Move, is_pinned: bool = False) -> Point | None:
    """The point that `move` leads to; None if it does not apply, unless the user `is_pinned` to it."""
    name, by = move
    s = _after(trains, old.state, name, by)
    if not is_pinned and (s == old.state or not is_sensible(trains, s)):
        return None
    assert isinstance(old.term, Term)
    change = _change_of_basis(trains, old.state, s)
    cores, site = [change.T @ core for core in old.term.cores], old.term.site
    if move == ("rank", -1):
        cores, site = tt.rounded(cores, max_rank=s.rank, tolerance=0), 0
    fit = trains.fit(s, cores, site, old.term.offset)
    if name == "order":
        fit = deepened(fit, by, s.rank)
    elif move == ("rank", 1):
        fit = raise_ranks(fit, s.rank, two_core=False)
    return settled(trains, s, fit, name, np.inf if is_pinned else old.score)
