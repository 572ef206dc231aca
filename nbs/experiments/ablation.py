"""Models that lack one part of the method of `identify`, made from the paths of a finished search."""

from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from unittest.mock import patch

import vtn_nb as vtn
from vtn_nb import identification
from vtn_nb._identify import combine, search, weights
from vtn_nb._identify.start import started

KEPT = {  # the paths that a variant may use
    "no loops": lambda path: path.kind != "loop",
    "no cascades": lambda path: path.kind != "cascade",
    "no trains": lambda path: path.kind != "train",
    "no paths with a rate": lambda path: path.kind == "train" or path.seed < 2,
}
VARIANTS = "no average", "no dissent", "no later rounds", "no final fit", "no limits", *KEPT


@contextmanager
def remembered():
    """Gives a function that returns the last search, its data, and its paths after their first round.

    Meanwhile no final fit is made twice.
    """
    last, finals, firsts = [], {}, {}
    combined, finished, grown = identification.combined, combine._finished, search._grown

    def noting(*arguments):
        last[:] = arguments
        return combined(*arguments)

    def finished_once(study, fold, task):
        key = task[0].key, task[0].score
        if key not in finals:
            finals[key] = list(finished(study, fold, task))
        return iter(finals[key])

    def noting_the_first(study, fold, path):
        results = list(grown(study, fold, path))
        firsts.setdefault(path.key, results[-1] if results else path)
        return iter(results)

    with (
        patch.object(identification, "combined", noting),
        patch.object(combine, "_finished", finished_once),
        patch.object(search, "_grown", noting_the_first),
    ):
        yield lambda: (*last, firsts)


def _unlimited(term):
    return replace(term, limits=None) if term.states else replace(term, limit=None)


def without(variant, found, model):
    """The `model` of the search that was `found`, without the part that `variant` names."""
    whole, data, firsts = found
    if variant == "no limits":
        return vtn.VolterraModel._of(model._parts.with_members(_unlimited))
    less = copy(whole)
    if variant == "no average":
        less.study = replace(whole.study, options=replace(whole.study.options, average=False))
    elif variant == "no later rounds":
        less.paths = whole.paths | firsts
    elif variant == "no final fit":
        less.was_interrupted = True
    with (
        patch.object(weights, "DISSENT", 0 if variant == "no dissent" else weights.DISSENT),
        patch.object(less, "pool", lambda: list(filter(KEPT.get(variant), type(less).pool(less)))),
    ):
        parts = started(combine.combined(less, data), data, whole.study.rests)
    return vtn.VolterraModel._of(replace(parts, noise_models=model._parts.noise_models))
