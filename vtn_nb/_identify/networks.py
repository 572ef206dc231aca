# %%
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from vtn_nb._data.signals import Array
from vtn_nb._identify.folds import Fold
from vtn_nb._identify.paths import (
    FIRST_NOISE,
    Noise,
    Path,
    Point,
    held_out_squares,
    is_better,
    mean_error,
    noise_of,
    noted,
    overall,
)
from vtn_nb._identify.options import SEARCH_TIME
from vtn_nb._identify.study import Study
from vtn_nb._model.lfr import NonlinearLFR
from vtn_nb._model.past import likely_state
from vtn_nb._states.fit import Estimate, Prior, Segments, prior_of, standardised, steps
from vtn_nb._states.increase import increased
from vtn_nb._states.linear import linear_start, long_model
from vtn_nb._states.network import as_lfr, blank_lfr
from vtn_nb._knobs import K

# %%
GRID = 2.0**-24  # the scaled signals are rounded to this, so that their units cannot steer a path


def _blank(study: Study) -> NonlinearLFR:
    delays = tuple(max(delay, study.least_delay) for delay in study.delays)
    return blank_lfr(len(study.scale), delays, *study.inputs)


def segments_of(study: Study, fold: Fold, noise: Noise, integrates: bool) -> Segments:
    """The rows of `fold` that a network is fitted to. A ramp would stand in for an integrator."""
    blank = _blank(study)
    pieces = [piece for piece in fold.pieces if not piece.is_apart]
    u = np.vstack([blank.inputs(piece.u, piece.rows) for piece in pieces])
    has_past = [np.arange(len(piece.u))[piece.rows] >= max(blank.delays) for piece in pieces]
    y = np.where((fold.is_fitted[: len(u)] & np.hstack(has_past))[:, None], fold.y[: len(u)], np.nan)
    weighting = fold.weighting(noise, ~np.isnan(y), not integrates)
    u, y = (np.round(each / GRID) * GRID for each in (u, y))
    return Segments(u, y, fold.edges[: len(pieces) + 1], weighting)


def _noise(estimate: Estimate) -> Noise:
    return tuple(estimate.segments.weighting.noise) if estimate.segments.weighting else ()


def _stored(study: Study, fold: Fold, estimate: Estimate) -> NonlinearLFR:
    """The model of `estimate`, which starts in the mean state in which the records began."""
    estimate = standardised(estimate)
    pairs = zip(estimate.segments.edges[:-1], fold.pieces)
    begun = [edge + piece.begins for edge, piece in pairs if piece.begins is not None]
    start = estimate.visited[begun].mean(axis=0) if begun else 0 * estimate.starts[0]
    return as_lfr(estimate.network, estimate.visited, start, _blank(study))


def _errors(study: Study, fold: Fold, estimate: Estimate) -> Array:
    """The simulation errors `(n, L)`. In a validation record, the transient tells the state."""
    outputs = [estimate.trace.y]
    for piece in fold.pieces[len(estimate.starts) :]:
        lfr = _stored(study, fold, estimate)
        u, past = lfr.inputs(piece.u, piece.rows), slice(piece.settled)
        noise = estimate.errors.std(axis=0) + GRID
        outputs.append(lfr.run(u, likely_state(lfr, u[past], piece.y[past], lfr.start, noise)))
    return fold.y - np.vstack(outputs)


def _squares(study: Study, fold: Fold, estimate: Estimate) -> Array:
    has_ramp = not estimate.network.integrators
    return held_out_squares(fold, _errors(study, fold, estimate), _noise(estimate), has_ramp)


def _point(study: Study, fold: Fold, estimate: Estimate, prior: Prior, step: str) -> Point:
    lfr, errors, noise = _stored(study, fold, estimate), _errors(study, fold, estimate), _noise(estimate)
    if noise:
        offset = mean_error(fold, errors)
        lfr.matrix[lfr.at.y, -1] += offset
        errors -= offset
    state = estimate.network, estimate.starts, prior
    return Point(lfr, step, errors, _squares(study, fold, estimate), noise, state)


def _resumed(study: Study, fold: Fold, point: Point, noise: Noise) -> Estimate:
    return Estimate(*point.state[:2], segments_of(study, fold, noise, point.integrates))

# %%
LINEAR_STEPS = 10  # a linear model that starts near its optimum has converged by then


def _converged(study: Study, estimate: Estimate, prior: Prior, count: int) -> tuple[Estimate, Prior]:
    """The estimate and its prior after `count` steps, or after the first that ends too late."""
    found = estimate, prior
    for found in islice(steps(estimate, prior), count):  # noqa: B007
        if time.time() > study.options.deadline():
            break
    return found


def _linear(study: Study, fold: Fold, estimate: Estimate) -> Point:
    """The linear model that `estimate` leads to. It and its noise model are fitted in turn."""
    prior = replace(prior_of(estimate), damping=K("ldamp", 1.0))
    point = _point(study, fold, *_converged(study, estimate, prior, LINEAR_STEPS), "start")
    if point.noise:
        estimate = _resumed(study, fold, point, noise_of(fold, point.errors))
        point = _point(study, fold, *_converged(study, estimate, point.state[2], LINEAR_STEPS), "start")
    return point

# %%
LADDER = 1, 2, 3, 4, 6, 8, 12, 16, 22, 30  # the numbers of states that a linear start may have
DOUBLING_GAIN = 0.05  # twice the states must lower the score by this share
MOST_WORK = 4e9  # multiplications in one step of a fit at full effort; a larger model takes fewer


def chosen(points: list[Point], price: float = DOUBLING_GAIN) -> Point:
    """The best of some linear `points`, if each doubling of the states costs this share."""
    return min(points, key=lambda point: point.score * (1 + price) ** np.log2(point.term.states))


def linear_starts(study: Study, fold: Fold, has_noise: bool, integrators: int) -> list[Point]:
    """Linear models with ever more states, until two in a row are no better."""
    options = study.options
    noise = (FIRST_NOISE,) * len(study.scale) * has_noise
    segments = segments_of(study, fold, noise, integrators > 0)
    long = long_model(segments, integrators > 0)
    sizes = [n for n in LADDER if integrators <= n < (options.states or np.inf)]
    points: list[Point] = []
    for states in sizes:
        points.append(_linear(study, fold, linear_start(segments, long, states, integrators)))
        if chosen(points) not in points[-2:] or time.time() > options.deadline(SEARCH_TIME):
            break
    if options.states:
        points.append(_linear(study, fold, linear_start(segments, long, options.states, integrators)))
    return points

# %%
SLOW_POLE = 4  # a linear model may integrate if a piece holds fewer time constants of a pole,
AS_GOOD = 1.05  # and if its score is then at most this many times as large
PRICES = DOUBLING_GAIN, 0.3  # every second path starts small, and leaves more to its units


def _slow_poles(fold: Fold, point: Point) -> int:
    network = point.state[0]
    poles = np.linalg.eigvals(network.outer[: network.states, : network.states])
    return int(np.sum(abs(1 - poles) * np.diff(fold.edges).max() < SLOW_POLE))


def started(study: Study, fold: Fold, paths: Sequence[Path]) -> Iterator[Path]:
    """The `paths` of one fold at their linear starts.

    If the plant may integrate they all do, and each loop gets a twin that does not.
    """
    options, has_noise = study.options, paths[0].has_noise
    most = min(len(study.scale), len(study.delays))
    plain = linear_starts(study, fold, has_noise, most if options.integrator else 0)
    starts = [(path, plain) for path in paths]
    if options.integrator is None and (count := min(_slow_poles(fold, chosen(plain)), most)):
        summing = linear_starts(study, fold, has_noise, count)
        if chosen(summing).score < AS_GOOD * chosen(plain).score:
            twins = [(replace(path, seed=path.seed + 0.5), plain) for path in paths if path.kind == "loop"]
            starts = [(path, summing) for path in paths] + twins
    for number, (path, ladder) in enumerate(starts):
        start = chosen(ladder, K("prices", PRICES)[(path.fold + number // 2 + number) % 2])
        if options.states and (options.order == 1 or not number):
            start = ladder[-1]
        for point in [start] if number else ladder:
            path = noted(path, fold, point, point is start)
        yield replace(path, is_open=options.order != 1 and start.score > EXACT)

# %%
SHORTER = 4, 2, 1, 0  # samples that are taken off a guessed dead time, which a lag makes too long
DELAY_GAIN = 1.1  # a longer dead time must divide the error by this
PROBE_STATES = 2, 4  # enough to tell a lag from a dead time


def confirmed_delays(study: Study, fold: Fold) -> tuple[int, ...]:
    """The part of each guessed dead time that a small linear model cannot do without."""
    whole = fold.whole()

    def error(delays: tuple[int, ...]) -> float:
        delayed = replace(study, delays=delays)
        segments = segments_of(delayed, whole, (), False)
        long = long_model(segments, False)
        sizes = {min(states, study.options.states or states) for states in PROBE_STATES}
        return min(_linear(delayed, whole, linear_start(segments, long, n)).score for n in sizes)

    best = (0,) * len(study.delays)
    least = error(best) if any(study.delays) else 0
    for p, guess in enumerate(study.delays):
        for delay in sorted({guess - k for k in SHORTER if guess > k}):
            delays = (*best[:p], delay, *best[p + 1 :])
            if time.time() < study.options.deadline(SEARCH_TIME) and DELAY_GAIN * (found := error(delays)) < least:
                best, least = delays, found
    return best

# %%
FIRST_INCREASE = 2, 8  # states and units
LATER_INCREASE = 1, 4
STEPS = 50, 15  # of the fit after an increase: at full effort, and at the least
PATIENCE = 0.4  # of those steps without a better held-out score end it
WORTH_GOING_ON = 1.03  # an increase that divides the score by less is the last of its path
IDLE_PARAMETERS = 2  # as many as the luck of picking the best of a fit's steps is worth
EXACT = 1e-6  # the rounding to `GRID` leaves nothing below this score to gain


def _step_count(study: Study, estimate: Estimate) -> int:
    """The steps after an increase: fewer at a low effort, and for a wide or a long problem."""
    height = len(estimate.network.outer)
    work = len(estimate.segments.u) * len(estimate.network.free) * estimate.network.states * height
    share = min(MOST_WORK / work, 1) * study.options.effort
    return max(round(K("steps", STEPS[0]) * np.sqrt(share)), STEPS[1])


def grown(study: Study, fold: Fold, path: Path) -> Iterator[Path]:
    """`path` after one more increase, which is fitted up to its best held-out step."""
    old, options = path.best, study.options
    assert old
    states, units = K("later", LATER_INCREASE) if old.state[0].units else K("first", FIRST_INCREASE)
    if options.states:
        states = options.states - old.term.states
    rng = np.random.default_rng([path.fold, int(2 * path.seed), path.turn, K("seed", 0)])
    estimate = _resumed(study, fold, old, old.noise and noise_of(fold, old.errors))
    estimate = increased(estimate, states, units, path.kind == "loop", rng)
    count = _step_count(study, estimate)
    best, least, last_gain = (estimate, prior_of(estimate)), np.inf, 0
    for number, found in enumerate(islice(steps(*best), count)):
        if (score := overall(_squares(study, fold, found[0]))) < least:
            best, least, last_gain = found, float(score), number
        if number - last_gain > PATIENCE * count or time.time() > options.deadline(SEARCH_TIME):
            break
    new = _point(study, fold, *best, "units")
    is_best = is_better(fold, new, old, IDLE_PARAMETERS) or old.term.states < (options.states or 0)
    is_open = EXACT < new.score < old.score / WORTH_GOING_ON
    yield replace(noted(path, fold, new, is_best), turn=path.turn + 1, is_open=is_open and is_best)

# %%
FINAL_STEPS = 3  # so few that the model stays near the one that the held-out rows have judged


def finished(study: Study, fold: Fold, point: Point) -> NonlinearLFR:
    """The model of `point` after a few steps on all the rows of its fold."""
    whole, (network, _, prior) = fold.whole(), point.state
    estimate = _resumed(study, whole, point, point.noise)
    count = K("final", FINAL_STEPS) if network.units else LINEAR_STEPS
    found = _converged(study, estimate, replace(prior, damping=4 * prior.damping), count)
    term = _point(study, whole, *found, point.step).term
    assert isinstance(term, NonlinearLFR)
    return term
