# %%
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vtn_nb._identify import growth, networks
from vtn_nb._identify.disturbances import is_disturbed, is_fed_back, may_be_disturbed
from vtn_nb._identify.exact import exact_polynomial
from vtn_nb._identify.folds import Fold
from vtn_nb._identify.options import SEARCH_TIME
from vtn_nb._identify.paths import Path, Point, noted
from vtn_nb._identify.study import Study
from vtn_nb._identify.workers import workers_for
from vtn_nb._resources import interruptible, run_tasks
from vtn_nb._knobs import K

# %%
LEAST_ROWS = 100  # for a state-space model: with fewer, its initial state can explain too much
SHORT = 5000  # rows of a fold, below which its paths are cheap and their luck counts most


def kinds_of(study: Study, fold: Fold, number: int) -> list[str]:
    """The kind of each path on the fold with this `number`."""
    options = study.options
    copies = max(round(K("copies", 1) * options.effort**0.5 * (2 if len(fold.y) < SHORT else 1)), 1)
    has_rows = len(fold.y) >= LEAST_ROWS or options.needs_states
    if options.allows_lfrs and has_rows and not fold.is_complex:
        return K("kinds", ["loop", "cascade"]) * copies + ["train"] * (number == 0)
    return ["train"] * (1 + (options.effort >= 1))


def _started(study: Study, fold: Fold, paths: Sequence[Path]) -> Iterator[Path]:
    family = growth if paths[0].kind == "train" else networks
    return family.started(study, fold, paths)


def _grown(study: Study, fold: Fold, path: Path) -> Iterator[Path]:
    return (growth if path.kind == "train" else networks).grown(study, fold, path)


def _task(work: Callable[..., Iterator[Any]], deadline: float, *arguments: Any) -> Iterator[Any]:
    """What `work` yields, unless its turn comes too late. It sees what another process would."""
    if time.time() < deadline:
        with np.errstate(all="ignore"):
            yield from map(_as_sent, work(*_as_sent(arguments)))


def _as_sent(value: Any) -> Any:
    return pickle.loads(pickle.dumps(value))

# %%
class Search:
    """The paths on all folds, and the rounds in which they grow."""

    def __init__(self, study: Study, folds: list[Fold], bar: Any) -> None:
        """`bar` counts the rounds."""
        self.study, self.folds, self.bar = study, folds, bar
        self.paths: dict[tuple[Any, ...], Path] = {}
        self.has_noise = False  # whether the paths that count are those with a noise model
        self.was_interrupted = False
        self.workers = workers_for(study.options, len(folds[0].y))

    def run(self, work: Callable[..., Iterator[Any]], tasks: list[Any], deadline: float) -> Iterator[Any]:
        """All that `work(study, fold, what)` yields for each pair (fold's number, what) of `tasks`."""
        arguments = [(work, deadline, self.study, self.folds[k], what) for k, what in tasks]
        return run_tasks(_task, arguments, self.workers)

    def _take(self, work: Callable[..., Iterator[Path]], tasks: list[Any], is_due: bool = False) -> None:
        deadline = np.inf if is_due else self.study.options.deadline(SEARCH_TIME)
        for path in self.run(work, tasks, deadline):
            self.paths[path.key] = path

    def pool(self, has_noise: bool | None = None) -> list[Path]:
        """The paths with a noise model, or those without; by default the ones that count."""
        wanted = self.has_noise if has_noise is None else has_noise
        return [p for p in self.paths.values() if p.has_noise == wanted and p.score < np.inf]

    def leaders(self, has_noise: bool | None = None) -> dict[int, Point]:
        """The best point of each fold."""
        ranked = sorted(self.pool(has_noise), key=lambda path: -path.score)
        return {path.fold: path.best for path in ranked if path.best}

    def begin(self, has_noise: bool, part: slice = slice(None)) -> None:
        """Start this `part` of each fold's paths, and give them their first round."""
        groups: dict[tuple[int, bool], list[Path]] = {}
        for k, fold in enumerate(self.folds):
            for seed, kind in list(enumerate(kinds_of(self.study, fold, k)))[part]:
                groups.setdefault((k, kind == "train"), []).append(Path(k, kind, has_noise, seed))
        tasks = [(k, paths) for (k, _), paths in groups.items()]
        has_limit = self.study.options.time_limit is not None
        first = sum(k == 0 for k, _ in tasks) if has_limit else len(tasks)
        self._take(_started, tasks[:first], is_due=True)
        self._take(_started, tasks[first:])
        self.grow([p for p in self.pool(has_noise) if not p.turn and p.is_open])

    def spread_trains(self) -> None:
        """Start a train on every fold, if the only one so far leads its own."""
        trains = [path for path in self.pool() if path.kind == "train"]
        if len(trains) == 1 and trains[0].best is self.leaders()[trains[0].fold]:
            others = [k for k in range(len(self.folds)) if k != trains[0].fold]
            self._take(_started, [(k, [Path(k, "train", self.has_noise)]) for k in others])
            self.grow([p for p in self.pool() if p.kind == "train" and p.fold in others])

    def grow(self, paths: list[Path]) -> None:
        """One round for these `paths`; if time is short, every fold gets its first ones."""
        self._take(_grown, [(p.fold, p) for p in sorted(paths, key=lambda path: path.seed)])
        self.bar.update()

# %%
ROUNDS = 7  # after the first, at full effort
REACH = 1.3  # a path goes on while its score is within this factor of its fold's best,
GOING_ON = 2, 1  # and so many of a fold's state-space paths do: in the second round, and later


def _promising(search: Search, number: int) -> list[Path]:
    """The paths that take the round with this `number`, counted from 0 after the first."""
    leaders, found = search.leaders(), []
    ranked = sorted(search.pool(), key=lambda path: path.score)
    for fold, leader in leaders.items():
        own = [p for p in ranked if p.fold == fold and p.is_open and p.score < K("reach", REACH) * leader.score]
        found += [p for p in own if p.kind != "train"][: K("going", GOING_ON)[number > 0]]
        found += [p for p in own if p.kind == "train"][: GOING_ON[number > 0]]
    return found


def _settle_noise(search: Search) -> None:
    """Begin anew under a noise model if there is feedback, or if one path under it does as well."""
    folds, plain = search.folds, search.leaders()
    first = min(plain)
    if is_fed_back(folds[first], plain[first]):
        search.study = replace(search.study, least_delay=1)
        search.begin(True)
        search.has_noise = bool(search.pool(True))
    elif may_be_disturbed(folds[first], plain[first]):
        search.begin(True, slice(1))
        if is_disturbed(folds, plain, search.leaders(True)):
            search.has_noise = True
            search.begin(True, slice(1, None))


def searched(study: Study, folds: list[Fold], bar: Any) -> Search:
    """The finished search. Ctrl-C ends it early, if it has a model by then."""
    options = study.options
    if kinds_of(study, folds[0], 0)[0] != "train":
        study = replace(study, delays=networks.confirmed_delays(study, folds[0]))
    search = Search(study, folds, bar)
    may_be_exact = options.basis in ("auto", "lags") and not (options.needs_states or folds[0].is_complex)
    if may_be_exact and (point := exact_polynomial(study, folds[0])):
        search.paths[()] = noted(Path(0, "train"), folds[0], point, is_best=True)
        return search
    search.was_interrupted = True
    with interruptible(search.paths):
        search.begin(False)
        if not search.pool():
            raise ValueError("every fit of this structure overflowed; lower order, or use scaling=True")
        if time.time() < options.deadline(SEARCH_TIME):
            _settle_noise(search)
        for number in range(round(K("rounds", ROUNDS) * options.effort**0.5)):
            search.spread_trains()
            search.grow(_promising(search, number))
        search.was_interrupted = False
    return search
