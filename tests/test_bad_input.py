"""Every way in refuses bad input with a message that names the argument, and changes nothing."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vtn_nb as vtn

U = np.random.default_rng(0).uniform(-1, 1, 200)
Y = U + 0.5 * np.roll(U, 1) ** 2
MODEL = vtn.grow(U, Y, order=2, memory=3)
CALLS = {
    "fit_als": partial(vtn.fit_als, order=2, memory=3, updates=4),
    "grow": partial(vtn.grow, order=2, memory=3),
    "grid_search": partial(vtn.grid_search, orders=[1, 2], memories=[3]),
    "auto_select": partial(vtn.auto_select, max_order=3, max_memory=4),
    "identify": partial(vtn.identify, effort=0.01, basis="lags"),
    "sweep": partial(vtn.sweep, MODEL),
    "increase_order": partial(vtn.increase_order, MODEL),
    "increase_memory": partial(vtn.increase_memory, MODEL),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def spoiled(signal, value):
    return np.where(np.arange(len(signal)) == 17, value, signal)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "identify"])
def test_only_identify_takes_an_untimed_input_with_gaps(name):
    with pytest.raises(ValueError, match="u is NaN or infinite at sample 17; interpolate"):
        CALLS[name](spoiled(U, np.nan), Y)


@each_call
@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (spoiled(U, np.inf), Y, "u is .*infinite at sample 17"),
        (U, spoiled(Y, -np.inf), "y is infinite at sample 17; mark"),
        (U, Y[:-1], "u has 200 samples but y has 199; cut"),
        (U[:2], Y[:2], "too few samples.*longer record"),
        (U, Y * np.nan, "too few samples"),
        ([], [], "u has no samples"),
        (U[None], Y, "u has shape .* transposed"),
        (U, Y[None], "y has shape .* transposed"),
        (U.reshape(50, 2, 2), Y, "u must have shape"),
        (U.astype(str), Y, "u must hold numbers"),
        ([U, U], [Y], "u has 2 record.* y has 1"),
        (U, None, "y is missing"),
    ],
)
def test_bad_signals(call, u, y, message):
    with pytest.raises(ValueError, match=message):
        call(u, y)


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        *[
            (n, {k: v})
            for n in ("fit_als", "grow", "identify")
            for k in ("order", "memory", "rank")
            for v in (0, 2.5, True)
        ],
        *[(n, {"memory": 500}) for n in ("fit_als", "grow", "identify")],
        *[
            (n, {"validation": v})
            for n in ("grid_search", "auto_select", "identify")
            for v in (1.5, "last", (U, Y[:5]))
        ],
        ("fit_als", {"updates": 0}),
        ("fit_als", {"seed": -1}),
        ("grow", {"sweeps": -1}),
        ("grow", {"start": "svd"}),
        ("grow", {"rank_tolerance": -1}),
        ("grid_search", {"orders": []}),
        ("grid_search", {"criterion": "aic"}),
        ("grid_search", {"n_jobs": 0}),
        ("auto_select", {"patience": 0}),
        ("auto_select", {"max_memory": 1}),
        ("identify", {"basis": "fourier"}),
        ("identify", {"features": ["sines"]}),
        ("identify", {"ridge": -1}),
        ("identify", {"effort": 0}),
        ("increase_order", {"bond": 9}),
        ("increase_memory", {"lags": 0}),
    ],
    ids=str,
)
def test_impossible_settings_are_named(name, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        CALLS[name](U, Y, **setting)


def test_overflow_is_explained():
    with pytest.raises(ValueError, match="overflow.*scale u"):
        vtn.fit_als(U * 1e200, Y, order=3, memory=2)


@each_call
def test_arguments_are_left_as_they_were(call):
    u, y, cores = U.copy(), spoiled(Y, np.nan), [core.copy() for core in MODEL.cores]
    call(u, y)
    assert_array_equal(u, U)
    assert_array_equal(y, spoiled(Y, np.nan))
    assert all(map(np.array_equal, MODEL.cores, cores))


@pytest.mark.parametrize(
    "convert",
    [
        list,
        tuple,
        pd.Series,
        pd.DataFrame,
        lambda s: s[:, None].tolist(),
        lambda s: s.astype("i2"),
        lambda s: [s],
    ],
)
def test_containers_give_the_same_model(convert):
    u, y = np.round(100 * U), np.round(100 * Y)
    model = CALLS["grow"](convert(u), convert(y))
    assert_allclose(model.predict(u).ravel(), CALLS["grow"](u, y).predict(u), atol=1e-9)


def test_objects_with_u_and_y_are_records():
    record = SimpleNamespace(u=U, y=Y)
    assert_allclose(CALLS["grow"]([record, record]).predict(record), MODEL.predict(U), atol=1e-12)


def test_columns_are_matched_by_name():
    table = pd.DataFrame({"a": U, "b": U[::-1], "out": Y})
    model = CALLS["grow"](table[["a", "b"]], table["out"])
    assert (model.input_names, model.output_names) == (("a", "b"), ("out",))
    assert_array_equal(model.predict(table[["out", "b", "a"]]), model.predict(np.c_[U, U[::-1]]))
    with pytest.raises(ValueError, match=r"needs the columns \['a', 'b'\]"):
        model.predict(table[["a", "out"]])
