# %%
from dataclasses import dataclass, replace

import numpy as np

from vtn_nb._data.signals import Array, Data, moments
from vtn_nb._diagnose import findings
from vtn_nb._diagnose.errors import drift_of, lead, outliers, slow_span
from vtn_nb._identify.folds import transient
from vtn_nb._identify.paths import held_out_squares
from vtn_nb._identify.screening import Marks
from vtn_nb._identify.search import Search
from vtn_nb._identify.start import own_states, resting
from vtn_nb._model.parts import Parts, outputs

# %%
@dataclass(frozen=True, eq=False)
class Reading:
    """What a model leaves of its own records."""

    outliers: Marks
    errors: list[Array]  # (N, L) for each record; NaN at outliers, and in the transient


def reading_of(parts: Parts, data: Data, rests: list[Array] | None) -> Reading:
    """The errors of `parts` on `data`, each record from its own initial state."""
    lean = replace(parts, ensemble=(), fallback=())
    dead_time = max(max(term.delays) for term in parts.terms)
    marks, left = [], []
    for k, record in enumerate(data.records):
        model = resting(lean, rests[k]) if rests and parts.holds_first else lean
        errors = record.y - outputs(model, record.u, states=own_states(model, record))[0]
        unknown = 0 if rests else min(transient(len(errors), dead_time), parts.memory - 1)
        early = errors[:unknown]
        early[abs(early) < SWING * parts.scale] = np.nan
        marks.append(outliers(record, errors, parts.scale))
        errors[:unknown] = errors[marks[-1]] = np.nan
        left.append(errors)
    return Reading(marks, left)


SWING = 5  # times the output's spread: an unknown past can explain an early error up to this size

# %%
WORTH_TELLING = 0.035  # of the output's spread: the span of a ramp whose RMS is a hundredth of it
ASTRAY = 0.1  # of the output's spread: a model that errs by less is not looked at for a lead


def drifts(search: Search, reading: Reading) -> Array:
    """The slope `(L,)` of each output's ramp, if the search has used a noise model."""
    columns = range(len(search.study.scale))
    is_open = search.has_noise and not search.study.least_delay
    return np.array([drift_of([e[:, k] for e in reading.errors]) if is_open else 0.0 for k in columns])


def _explained(search: Search) -> Array:
    """The share `(L,)` of each output, once whitened, that the best paths explain on held-out rows."""
    pairs = [(search.folds[k], point) for k, point in search.leaders().items()]
    whole = [held_out_squares(f.whole(), f.y - moments([f.y])[0], p.noise) for f, p in pairs]
    return 1 - np.mean([point.squares for _, point in pairs], axis=0) / np.mean(whole, axis=0)


def sentences(
    search: Search, data: Data, wild_inputs: Marks, reading: Reading, where: findings.Where
) -> list[str]:
    """A sentence for each trouble of `data`."""
    study, channels = search.study, data.channels
    found = findings.of_outliers(channels, wild_inputs, reading.outliers, where)
    is_astray = (moments(reading.errors)[1] > ASTRAY * study.scale).any()
    if is_astray and (samples := lead(data, reading.errors)):
        return [*found, findings.of_lead(samples)]
    if study.least_delay:
        found.append(findings.of_feedback())
    elif search.has_noise:
        spans = slow_span(reading.errors)
        found += findings.of_disturbance(channels, spans * (spans > WORTH_TELLING * study.scale))
    if study.rests and not moments([record.u for record in data.records])[1].any():
        found.append(findings.of_constant_input())
    return found + findings.of_worth(data, _explained(search))
