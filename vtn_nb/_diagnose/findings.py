from collections.abc import Callable, Sequence

import numpy as np

from vtn_nb._data.signals import Array, Channels, Data, Names, moments
from vtn_nb._identify.screening import Marks

Where = Callable[[int, Sequence[int]], str]  # a record and its samples, as the user knows them

# %%
def as_sentence(finding: str) -> str:
    return f"{finding[0].upper()}{finding[1:]}."


def _called(side: str, names: Names, count: int, k: int) -> str:
    if names:
        return f"the {side} {names[k]!r}"
    return f"the {side}" if count == 1 else f"{side} {k}"


def _output(channels: Channels, k: int) -> str:
    return _called("output", channels.output_names, channels.outputs, k)


def _places(marks: Marks, k: int, where: Where) -> str:
    """The outliers of channel `k` in words, with their rows in the first three records."""
    rows = [np.flatnonzero(each[:, k]).tolist() for each in marks]
    places = [where(record, each) for record, each in enumerate(rows) if each]
    places[3:] = ["elsewhere"] if places[3:] else []
    listed = " and ".join(places)
    count = sum(map(len, rows))
    return f"an outlier in {listed}" if count == 1 else f"{count} outliers, in {listed}"

# %%
def of_outliers(channels: Channels, inputs: Marks, outputs: Marks, where: Where) -> list[str]:
    """A sentence for each channel that has marked `inputs` or `outputs`."""
    found = [
        f"{_called('input', channels.input_names, channels.inputs, k)} has "
        f"{_places(inputs, k, where)}, which the output does not follow and the fit has left out; "
        "check the logger, and correct the input before you predict from it"
        for k in range(channels.inputs)
        if any(each[:, k].any() for each in inputs)
    ]
    return found + [
        f"{_output(channels, k)} has {_places(outputs, k, where)}, which the input does not "
        "explain and the fit has left out; check the sensor, and mark such samples with NaN"
        for k in range(channels.outputs)
        if any(each[:, k].any() for each in outputs)
    ]


def of_disturbance(channels: Channels, spans: Array) -> list[str]:
    """A sentence for each output whose slow disturbance has one of the `spans` `(L,)` above 0."""
    return [
        f"{_output(channels, k)} has a drift or slow disturbance, spanning {span:.3g}, that the "
        "input does not explain; the fit has allowed for it, and predict holds for the average "
        "offset: use forecast to follow it, or measure its cause and add that as an input"
        for k, span in enumerate(spans)
        if span
    ]

# %%
def of_lead(samples: int) -> str:
    """The sentence for an output that comes so many `samples` before its input."""
    count = "1 sample" if samples == 1 else f"{samples} samples"
    return (
        f"the output leads the input by at least {count}, which no causal model can follow; "
        f"unless the two are swapped or joined by feedback, shift it as in identify(u[{samples}:], "
        f"y[:-{samples}]), or by more if the plant has a delay of its own"
    )


def of_feedback() -> str:
    return (
        "the input depends on earlier outputs, as under feedback, and although the fit has allowed "
        "for that, some bias may remain; check the model on an open-loop record, or add a larger "
        "outside test signal"
    )


def of_time_limit(seconds: float) -> str:
    return (
        f"the time limit of {seconds:g} s cut the search short, so a longer one may find a better "
        "model"
    )


def of_constant_input() -> str:
    return (
        "the input never changes, so it was taken to have been 0 before the record; "
        "if it was not, include some samples from before the step"
    )

# %%
_LITTLE = 0.5  # of the held-out output's variance: a model that explains less is a poor one,
_NOTHING = 0.05  # and one that explains less than this is none


def of_worth(data: Data, shares: Array) -> list[str]:
    """A sentence for each output of which the model explains only a small one of `shares` `(L,)`."""
    found = []
    for k in np.flatnonzero(moments([record.y for record in data.records])[1]):
        share = shares[k]
        name = _output(data.channels, int(k))
        if share < _NOTHING:
            found.append(
                f"the input explains nothing of {name} on held-out data; check that the columns "
                "are the right ones, and that they belong to the same run and are aligned in time"
            )
        elif share < _LITTLE:
            found.append(
                f"the model explains only {share:.0%} of {name} on held-out data; the likely causes "
                "are noise, an input that was not measured or too short a record, so drive the "
                "plant harder or for longer, or add that input"
            )
    return found
