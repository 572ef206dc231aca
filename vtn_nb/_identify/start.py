# %%
from dataclasses import replace
from typing import Any

import numpy as np

from vtn_nb._data.signals import CONSTANT_SPREAD, Array, Data, Record
from vtn_nb._identify.folds import LEAD_IN
from vtn_nb._model.lfr import NonlinearLFR
from vtn_nb._model.parts import Parts, States, outputs
from vtn_nb._model.past import MISFIT, likely_state
from vtn_nb._model.thresholds import FEW_STEPS, PAST_WINDOW

# %%
def resting(parts: Parts, level: Array | None, settle: int = LEAD_IN) -> Parts:
    """`parts` after so many samples of the constant input `level` `(P,)`; None for the average."""

    def rested(term: Any) -> Any:
        if isinstance(term, NonlinearLFR):
            return replace(term, rest=level, start=term.steady_state(level, settle))
        return replace(term, basis=replace(term.basis, rest=level))

    return parts.with_members(rested)


def own_states(parts: Parts, record: Record) -> States:
    """The state in which each state-space member was when `record` began."""
    assert parts.noise is not None
    y = (record.y[:PAST_WINDOW] - parts.center) / parts.scale
    noise = MISFIT * parts.noise / parts.scale + CONSTANT_SPREAD
    first = slice(0, len(y))
    return {m: likely_state(m, m.inputs(record.u, first), y, m.start, noise, keeps_guess=True) for m in parts.lfrs}

# %%
TESTED = 8, 20_000  # records, and samples of each, show how a model should start
FIRST_SAMPLES = 20  # from a steady state, a model must already be right on these,
RIGHT = 4  # up to this factor in the squared error
SIGNIFICANT = 25  # a gain of so many variances is five standard deviations
OWN_START = 2  # the records' own first state matters if another multiplies the later squared error so


def _errors(parts: Parts, data: Data, rows: slice) -> Array:
    """The errors on some `rows` of the first records, in units of the noise."""
    assert parts.noise is not None
    pairs = [(r.u[: rows.stop], r.y[: rows.stop]) for r in data.records[: TESTED[0]]]
    errors = np.vstack([(y - outputs(parts, u)[0])[rows] for u, y in pairs])
    return abs(np.nan_to_num(errors)) / (parts.noise + CONSTANT_SPREAD * parts.scale)


def _likeliest_rest(parts: Parts, data: Data, rows: slice) -> Array:
    """The constant past `(P,)`, within the input's range, that best fits the first `rows`."""
    from scipy.optimize import least_squares

    assert parts.input_range is not None
    low, high = parts.input_range
    if data.is_complex or len(low) > FIRST_SAMPLES:
        return 0 * data.records[0].u[0]
    lean = replace(parts, terms=(replace(parts.terms[0], weight=1.0),), ensemble=(), fallback=())

    def misfit(place: Array) -> Array:
        return _errors(resting(lean, low + place * (high - low), parts.memory), data, rows).ravel()

    found = least_squares(misfit, np.full(len(low), 0.5), bounds=(0, 1), max_nfev=FEW_STEPS)
    return low + found.x * (high - low)


def started(parts: Parts, data: Data, rests: list[Array] | None) -> Parts:
    """`parts`, which begin in the mean first state of `data`, starting the way that those did."""
    integrates = any(lfr.integrators for lfr in parts.lfrs)
    if rests is not None:
        differ = any((level != rests[0]).any() for level in rests)
        return replace(resting(parts, rests[0], LEAD_IN * differ), holds_first=differ and not integrates)
    average = resting(parts, None)
    late = slice(min(len(r.u) for r in data.records[: TESTED[0]]) // 10, TESTED[1])
    own, usual = (np.mean(_errors(each, data, late) ** 2) for each in (parts, average))
    if integrates or usual > OWN_START * own:
        return replace(parts, keeps_level=integrates and len(data.records) > 1 and own < OWN_START)
    first = slice(min(min(term.delays) for term in parts.terms) + FIRST_SAMPLES)
    steady = resting(parts, _likeliest_rest(parts, data, first))
    before, after = (_errors(each, data, first) ** 2 for each in (average, steady))
    return steady if after.mean() < RIGHT and after.sum() + SIGNIFICANT < before.sum() else average
