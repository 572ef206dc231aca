# %%
from collections.abc import Sequence
from typing import Any

import numpy as np

from vtn_nb._data.signals import Array
from vtn_nb._fit.likelihood import TINY
from vtn_nb._identify.folds import Fold
from vtn_nb._identify.paths import Path, overall
from vtn_nb._model.parts import term_output
from vtn_nb._knobs import K

# %%
TRIAL_ROWS = 4000, 24_000  # of the trial input, which is otherwise as long as a piece
CUTS = 12  # it is made of stretches of up to a twelfth of that, or a quarter of the record
STRETCH = 2  # each is played up to this many times faster or slower


def trial_input(fold: Fold) -> Array:
    """An input `(n, P)` with the levels of the record's, in another order, direction and pace."""
    rng = np.random.default_rng(0)
    u = np.vstack([piece.u[piece.rows] for piece in fold.pieces])
    rows = int(np.clip(np.diff(fold.edges).max(), *TRIAL_ROWS))
    longest = max(min(len(u) // 4, rows // CUTS), 3)
    stretches: list[Array] = []
    while sum(map(len, stretches)) < rows:
        length = rng.integers(longest // 3, longest) + 2
        index = np.arange(0, length, STRETCH ** rng.uniform(-1, 1)).astype(int)
        stretches.append(u[rng.integers(len(u) - length) + index][:: rng.choice([-1, 1])])
    return np.vstack(stretches)


def responses(terms: Sequence[Any], u: Array) -> Array:
    """The outputs `(members, n, L)` of the `terms`, each from its own start."""
    states = {term: term.start.copy() for term in terms if term.states}
    return np.array([term_output(term, u, slice(0, len(u)), states).T for term in terms])

# %%
def held_out_squares(paths: Sequence[Path]) -> Array:
    """Each path's mean square `(members, L)`, with the ease of its fold taken out."""
    squares = np.array([path.best.squares for path in paths if path.best])
    folds = np.array([path.fold for path in paths])
    usual = np.array([squares[folds == fold].min(axis=0) for fold in folds])
    return squares / usual * usual[np.unique(folds, return_index=True)[1]].mean(axis=0)


DISSENT = 0.1  # the weight of a member's squared distance from the others, beside its held-out error
POWER = 4  # the weights fall with this power of the error


def weights_of(squares: Array, outputs: Array) -> Array:
    """Weights that sum to 1, from the held-out `squares` and the `outputs` on the trial input."""
    middle = np.median(outputs.real, axis=0) + 1j * np.median(outputs.imag, axis=0)
    dissent = np.mean(abs(outputs - middle) ** 2, axis=1)
    errors = np.nan_to_num(overall(squares + K("dissent", DISSENT) * dissent), nan=np.inf)
    weights = (errors.min() / errors) ** K("power", POWER)
    return weights / weights.sum()

# %%
AGREE = 0.02  # of the held-out mean square: one member that is so near the average can stand for it
LEAST_WEIGHT = 0.15  # of the heaviest: a lighter member does not earn its time in every prediction
MOST_MEMBERS = 12


def thinned(weights: Array, outputs: Array, squares: Array, sizes: Array, average: bool) -> Array:
    """`weights` without the light members; or 1 for the smallest member that agrees with them all."""
    kept = np.argsort(-weights, kind="stable")[:MOST_MEMBERS]
    kept = kept[weights[kept] >= LEAST_WEIGHT * weights.max()]
    found = np.zeros(len(weights))
    found[kept] = weights[kept] / weights[kept].sum()
    mean = np.tensordot(found[kept], outputs[kept], 1)
    distances = (np.mean(abs(outputs[kept] - mean) ** 2, axis=1) / (found @ squares + TINY)).max(axis=1)
    if average and distances.min() > AGREE:
        return found
    near = kept[distances <= max(AGREE, distances.min())]
    return np.eye(len(weights))[near[np.argmin(sizes[near])]]
