# %%
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from vtn_nb._data.signals import Array, Data, floating, hold_out, moments
from vtn_nb._identify.dead_time import dead_times
from vtn_nb._identify.folds import FOLDS, Fold, fold_labels, folds_of, piece_of
from vtn_nb._identify.options import Options
from vtn_nb._identify.screening import after_gaps_left_out, rests_of

# %%
@dataclass(frozen=True, eq=False)
class Study:
    """What every path needs to know of the record, beside its fold."""

    options: Options
    center: Array  # (L,) is taken from the outputs,
    scale: Array  # (L,) which are then divided by this
    inputs: tuple[Array, Array]  # the mean and the spread (P,) of the inputs
    rests: list[Array] | None  # the steady input before each record
    delays: tuple[int, ...]  # each input's dead time
    least_delay: int = 0  # 1 under feedback, where the input may answer within the same sample


FEW_FOLDS = 0.3  # below this effort only every second fold is used


def study_of(data: Data, count: int, validation: Any, options: Options) -> tuple[Study, list[Fold]]:
    """The study and the folds of `data`. Its records from `count` on are the user's for validation."""
    training = replace(data, records=data.records[:count])
    center, spread = moments([record.y for record in training.records])
    if not options.scaling and not options.needs_states:
        center, spread = 0 * center, 0 * spread
    scale = np.where(spread > 0, spread, 1.0)
    rests = rests_of(data)
    delays = (0,) * data.channels.inputs
    if options.dead_time and not options.memory:
        delays = dead_times(training, options.deadline(SCREENING_TIME))
    data = after_gaps_left_out(data)
    labels, held = _labels(data, count, validation)
    dead_time = max(*delays, (options.memory or 1) - 1)
    pieces = []
    for k, (record, own) in enumerate(zip(data.records, labels)):
        record = replace(record, y=(floating(record.y) - center) / scale)
        piece = piece_of(record, own, rests[k] if rests else None, dead_time)
        pieces.append(piece._replace(is_apart=k >= count))
    folds = folds_of(pieces, held, dead_time, options.effort)
    mean, spread = moments([piece.u[piece.rows] for piece in pieces[:count]])
    study = Study(options, center, scale, (mean, np.where(spread > 0, spread, 1.0)), rests, delays)
    return study, folds[:: 2 if options.effort < FEW_FOLDS else 1]


SCREENING_TIME = 0.2  # of a time limit may go to the search for dead times


def _labels(data: Data, count: int, validation: Any) -> tuple[list[Array], list[int]]:
    """The label of each sample, and the one that each fold holds out."""
    if validation is None:
        return fold_labels(data), list(range(FOLDS))
    firsts = [len(record.u) * (k < count) for k, record in enumerate(data.records)]
    if isinstance(validation, Real):
        firsts = [record.start for record in hold_out(data, validation)[1].records]
    return [1 * (np.arange(len(r.u)) >= at) for r, at in zip(data.records, firsts)], [1] * FOLDS
