# %%
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vtn_nb._data.signals import Array, Data
from vtn_nb._fit.likelihood import LEAST_KNEE
from vtn_nb._identify import networks, trains
from vtn_nb._identify.folds import Fold
from vtn_nb._identify.paths import Path, overall
from vtn_nb._identify.screening import stands_apart
from vtn_nb._identify.search import Search
from vtn_nb._identify.study import Study
from vtn_nb._identify.weights import held_out_squares, responses, thinned, trial_input, weights_of
from vtn_nb._model.parts import Parts, input_range
from vtn_nb._resources import interruptible
from vtn_nb._knobs import K

# %%
def _allowed(search: Search) -> list[Path]:
    """The paths whose best points have the states that the user asked for."""
    options = search.study.options
    pool = search.pool()
    if options.needs_states:
        pool = [p for p in pool if p.term.states and options.states in (None, p.term.states)]
    return pool


def _finished(study: Study, fold: Fold, path: Path) -> Iterator[tuple[Any, Any]]:
    family = trains if path.kind == "train" else networks
    assert path.best
    is_done = path.best.step == "dense"
    yield path.key, path.term if is_done else family.finished(study, fold, path.best)


def _final_terms(search: Search, paths: Sequence[Path]) -> list[Any]:
    """The model of each path after its final fit; without it, if time or patience has run out."""
    terms = {path.key: path.term for path in paths}
    deadline = -np.inf if search.was_interrupted else search.study.options.deadline()
    with interruptible(terms):
        terms.update(search.run(_finished, [(path.fold, path) for path in paths], deadline))
    return [terms[path.key] for path in paths]

# %%
CONTENDING = 2.5  # a path whose held-out error is more times the least would get no weight


def members_of(search: Search) -> tuple[list[Path], list[Any], Array, Array]:
    """The contending paths, their final models, and their weights before and after thinning."""
    pool = _allowed(search)
    squares = held_out_squares(pool)
    near = np.flatnonzero(overall(squares) <= CONTENDING * overall(squares).min())
    paths, squares = [pool[k] for k in near], squares[near]
    terms = _final_terms(search, paths)
    outputs = responses(terms, trial_input(search.folds[0]))
    weights = weights_of(squares, outputs)
    integrates = np.array([path.best is not None and path.best.integrates for path in paths])
    weights *= integrates == (weights @ integrates > 0.5)
    sizes = np.array([term.size for term in terms])
    kept = thinned(weights, outputs, squares, sizes, search.study.options.average)
    if K("dump", 0):
        import builtins; builtins.DUMP2 = dict(paths=paths, terms=terms, outputs=outputs, squares=squares, weights=weights)
    return paths, terms, weights / weights.sum(), kept

# %%
def held_out_errors(search: Search, paths: Sequence[Path], weights: Array) -> Array:
    """The errors `(m, L)` on all held-out rows, of the average of the paths that held them out."""
    found = []
    for k, fold in enumerate(search.folds):
        own = [(w, p.best.errors[fold.is_held]) for w, p in zip(weights, paths) if p.fold == k and p.best and w]
        if own:
            found.append(np.average([errors for _, errors in own], 0, [w for w, _ in own]))
    return np.vstack(found)


BAND_MEMBERS = 6  # enough to show a spread; each costs time in every prediction with a band
BAND_WEIGHT = 1.0


def _band(paths: Sequence[Path], weights: Array) -> tuple[Any, ...]:
    """The heaviest members as their folds left them. Their scatter about the model widens its band."""
    kept = [k for k in np.argsort(-weights, kind="stable")[:BAND_MEMBERS] if weights[k]]
    shares = BAND_WEIGHT * weights[kept] / weights[kept].sum()
    return tuple(replace(paths[k].term, weight=float(share)) for k, share in zip(kept, shares))


def _history(search: Search, weights: dict[Any, float]) -> tuple[dict[str, Any], ...]:
    """A row for each point that was tried, with its errors in the output's units."""
    unit = float(np.exp(np.log(search.study.scale).mean()))
    rows = []
    for number, path in enumerate(search.paths.values(), 1):
        for row in path.history:
            weight = float(weights.get(path.key, 0.0)) * row["selected"]
            errors = {key: unit * row[key] for key in ("validation_rmse", "innovation_rmse", "score")}
            rows.append({"path": number, "kind": path.kind, **row, **errors, "weight": weight})
            rows[-1]["selected"] = weight > 0
    return tuple(rows)


def _fallback(search: Search) -> tuple[Any, ...]:
    """The best train, for the functions that cannot work on states."""
    found = [p for p in search.paths.values() if p.kind == "train" and p.best]
    own = [path for path in found if path.has_noise == search.has_noise] or found
    return (min(own, key=lambda path: path.score).term,)


def _rms(errors: Array) -> Array:
    """The RMS `(L,)` of the `errors` `(m, L)`, without those that stand apart from the rest."""
    kept = [own[~np.isnan(own) & ~(stands_apart(own) & (own > LEAST_KNEE))] for own in abs(errors).T]
    return np.array([np.sqrt(np.mean(own**2)) for own in kept])


def combined(search: Search, data: Data) -> Parts:
    """The model that the search has found in `data`."""
    study = search.study
    paths, terms, weights, kept = members_of(search)
    order = [k for k in np.argsort(-kept, kind="stable") if kept[k]]
    members = tuple(replace(terms[k], weight=float(kept[k])) for k in order)
    return Parts(
        members,
        data.channels,
        study.center,
        study.scale,
        noise=study.scale * _rms(held_out_errors(search, paths, weights)),
        ensemble=_band(paths, weights),
        input_range=input_range(data),
        history=_history(search, {path.key: weight for path, weight in zip(paths, kept)}),
        trusts_start=not search.has_noise and any(term.states for term in members),
        fallback=_fallback(search) if any(term.states for term in members) else (),
    )
