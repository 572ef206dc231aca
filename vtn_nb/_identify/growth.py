# %%
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from vtn_nb import tt
from vtn_nb._fit.likelihood import correlation_time
from vtn_nb._fit.rank import supported
from vtn_nb._fit.start import order_two_start, symmetric_kernel
from vtn_nb._identify.folds import Fold
from vtn_nb._identify.moves import Move, deepened, is_sensible, moved
from vtn_nb._identify.options import SEARCH_TIME
from vtn_nb._identify.paths import Path, Point, is_better, noted
from vtn_nb._identify.scaling import CROSS, lift_sets
from vtn_nb._identify.study import Study
from vtn_nb._identify.trains import Structure, Trains, settled
from vtn_nb._knobs import K

# %%
LAGS = 1, 2, 4, 8, 16, 32  # a path can double its memory, so octaves suffice
POLES = 0.4, 0.65, 0.8, 0.9, 0.95, 0.975, 0.99  # time constants about an octave apart
ANGLES = 0.04, 0.07, 0.12, 0.2, 0.32, 0.5, 0.75, 1.1, 1.5, 2, 2.6  # radians a sample
DAMPING = 0.25  # wide enough that neighbouring angles overlap
FILTERS = 5, 4  # of a Laguerre and of a Kautz start


def delay_choices(study: Study) -> list[tuple[int, ...]]:
    """The shortest dead times that are allowed, and the study's."""
    least = study.least_delay
    return [*{(least,) * len(study.delays): 0, tuple(max(d, least) for d in study.delays): 0}]


def _bases(trains: Trains) -> list[Structure]:
    """The bases that a path may start from."""
    options = trains.options
    shapes: dict[str, list[tuple[int, complex]]] = {
        "lags": [(size, 0) for size in ([options.memory] if options.memory else LAGS)],
        "laguerre": [(FILTERS[0], pole) for pole in POLES],
        "kautz": [(FILTERS[1], complex(np.exp(-DAMPING * min(w, 1) + 1j * w))) for w in ANGLES[::-1]],
    }
    bases = [
        Structure(min(size, options.memory or size), delays, pole)
        for delays in delay_choices(trains.study)[::-1]
        for kind in shapes
        if options.basis in ("auto", kind)
        for size, pole in shapes[kind]
    ]
    return bases[:1] + [s for s in bases[1:] if is_sensible(trains, s)]

# %%
SYMMETRIC_WIDTH = 21  # the longest regressor whose start of order 2 is cheap
CROSS_RANK = 4  # lags of an amplifier's envelope that act on its signal


def _start(trains: Trains, basis: Structure, cores: int) -> Point:
    """The train of one, two or three `cores` on `basis`, from a start that needs no luck."""
    rank = min(basis.size, CROSS_RANK) if basis.lifts == CROSS else min(trains.options.rank or 2, 2)
    s = replace(basis, cores=cores, rank=rank if cores > 1 else 1)
    zeros = np.zeros((len(trains.study.scale), s.width, 1), complex if trains.is_complex else float)
    fit = trains.fit(s, [zeros])
    fit.update("start")
    if cores == 2:
        kernel = symmetric_kernel(fit)
        fit = order_two_start(fit, tt.tt_svd(kernel, max_rank=rank, tolerance=0, outputs=True))
    elif cores == 3:
        fit = deepened(fit, 2, rank)
    return settled(trains, s, fit, "start", 1.0 if cores == 1 else CLEAN_START)


CLEAN_START = 0.02


def _starts(trains: Trains) -> Iterator[Point]:
    """Every basis with one core, and with two if that is cheap; then features on the best one."""
    options = trains.options
    points = []
    for s in _bases(trains):
        points.append(_start(trains, s, 1))
        yield points[-1]
        is_small = s.width <= SYMMETRIC_WIDTH and supported(len(trains.rows), s.width**2 // 2)
        if is_small and options.order != 1 and not trains.is_complex:
            points.append(_start(trains, s, 2))
            yield points[-1]
    best = min(points, key=lambda point: point.score).state.linear
    short = replace(best, size=options.memory or CROSS_RANK, pole=0)
    for lifts in lift_sets(options.features, np.iscomplexobj(trains.fold.pieces[0].u), options.pins_train)[1:]:
        if is_sensible(trains, replace(best, lifts=lifts)):
            yield _start(trains, replace(best, lifts=lifts), 1)
        cores = 2 if lifts == CROSS else 3 if len(lifts) == 2 else 0
        if cores and trains.is_complex and not options.order and options.basis in ("auto", "lags"):
            yield _start(trains, replace(short, lifts=lifts), cores)

# %%
def _pinned(trains: Trains, path: Path, point: Point) -> Path:
    """`path` at `point`, once that has been grown to the order and the rank that the user has pinned."""
    study, fold, options = trains.study, trains.fold, trains.options
    while point.state.cores < (options.order or 1):
        path = noted(path, fold, point, is_best=False)
        point = moved(Trains(study, fold, path.has_noise, point), point, ("order", 1), True) or point
    if point.state.cores > 1 and point.state.rank < (options.rank or 0):
        point = replace(point, state=replace(point.state, rank=options.rank))
        point = moved(trains, point, ("rank", 1), is_pinned=True) or point
    return noted(path, fold, point, is_best=True)


def started(study: Study, fold: Fold, paths: Sequence[Path]) -> Iterator[Path]:
    """The `paths` of one fold: one at the best start, the next at the best of another kind, and so on."""
    trains = Trains(study, fold, paths[0].has_noise)
    kinds: dict[object, Point] = {}
    for point in _starts(trains):
        kind = point.term.kind, point.state.cores, len(point.state.lifts) > 1
        if kind not in kinds or is_better(fold, point, kinds[kind]):
            kinds[kind] = point
        if time.time() > study.options.deadline(SEARCH_TIME):
            break
    price = 1 / (4 * np.count_nonzero(fold.is_held))  # of a parameter: among equals the smaller wins
    ranked = sorted(kinds.values(), key=lambda point: np.log(point.score) + price * point.term.size)
    for path, point in zip(paths, ranked):
        yield _pinned(trains, path, point)

# %%
TURNS: list[list[Move]] = [
    [("order", 1), ("memory", 1), ("rank", 1)],
    *([(name, by)] for name in ("pole", "ridge") for by in (-1, 1)),
    [("order", 2)],
    *([("delay", by)] for by in (-1, 1)),
    *([("memory", by)] for by in (2, -1)),
    [("rank", -1)],
]
MOVES = 12  # that a path tries in one round, at full effort
LARGE_CORE = 200  # unknowns: a move to a larger core counts as several
SHRINKING = ("memory", -1), ("rank", -1)
ROUNDING = 1e-10  # of the score: nothing is left to fit


def grown(study: Study, fold: Fold, path: Path) -> Iterator[Path]:
    """`path` after each turn of one round. It ends when every turn in a row has failed."""
    allowance, failures = K("moves", MOVES) * max(study.options.effort, 0.25) ** 0.5, path.failures
    trains = Trains(study, fold, path.has_noise, path.best)
    while allowance > 0 and path.is_open and time.time() < study.options.deadline(SEARCH_TIME):
        old = path.best
        assert old
        tau = np.mean([correlation_time(e) for e in np.nan_to_num(old.errors[fold.is_held].real).T]) if not old.noise else 1
        for move in TURNS[path.turn % len(TURNS)]:
            is_pinned = move[0] == "order" and study.options.order
            if not is_pinned and (new := moved(trains, old, move)):
                allowance -= max(new.state.unknowns / LARGE_CORE, 1)
                is_best = is_better(fold, new, path.best, -0.25 if move in SHRINKING else tau)
                path = noted(path, fold, new, is_best)
        has_moved = path.best is not old
        if has_moved:
            trains = Trains(study, fold, path.has_noise, path.best)
        failures = 0 if has_moved else failures + 1
        is_open = failures < len(TURNS) and old.score > ROUNDING
        path = replace(path, turn=path.turn + (not has_moved), failures=failures, is_open=is_open)
        yield path
