"""The compiled model against NumPy, as a stream and on a long record."""

import copy
import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vtn_nb as vtn
from vtn_nb._data.signals import Channels
from vtn_nb._model.basis import Basis, Lifting, extended
from vtn_nb._model.filters import filter_bank
from vtn_nb._model.parts import Parts, Term

MODELS = Path(__file__).parents[1] / "models"
STORED = ["averaged", "complex", "mimo_named", "format_2/mixed", "format_2/delayed"]


def built():
    """Slow, pinned, extended and arbitrary filters, with lifts, dead times and a resting input."""
    rng, pole = np.random.default_rng(0), 0.9 * np.exp(0.4j)
    center, scale, offset, gain = rng.uniform(0.5, 1, (4, 4))
    lifting = Lifting(center[:2], scale[:2], ((1, 0, 0), (1, 0, 1)), offset, gain)
    bases = [
        Basis(3, (0, 300), lifting, filter_bank(0.99, 3), 0.99, np.array([0.3, -0.2])),
        Basis(3, (2, 0), lifting, filter_bank(pole, 3)[:, :25], pole),
        extended(Basis(1, (0, 0), None, filter_bank(pole, 1), pole), 3),
        Basis(2, (1, 1), None, rng.normal(size=(2, 30)), 0.5),
    ]
    terms = tuple(
        Term(b, (rng.normal(size=(2, b.width, 3)), rng.normal(size=(3, b.width, 1))), scale[2:])
        for b in bases
    )
    ensemble = tuple(replace(term, weight=0.5) for term in terms[1:3])
    units, extent = (center[2:], scale[2:], gain[2:]), np.array([[-1.0, -1], [1, 1]])
    return vtn.VolterraModel._of(Parts(terms, Channels(2, 2, False), *units, ensemble, extent))


@pytest.fixture(scope="module", params=["built", *STORED])
def case(request):
    """A model, an input within its range, and NumPy's prediction and band."""
    model = built() if request.param == "built" else vtn.load(MODELS / f"{request.param}.npz")
    u = np.random.default_rng(1).uniform(*model._parts.bounds(0), (5000, model.n_inputs))
    if model._parts.is_complex:
        u = u * np.exp(1j * np.arange(len(u)))[:, None]
    return model, u, np.array(model.predict(u, return_std=True))


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-11 * abs(expected).max())


def test_any_blocks_copies_and_pickles_give_the_prediction(case):
    model, u, expected = case
    stream, pieces = model.stream(), []
    for k, block in enumerate([u[0], u[1].tolist(), *np.split(u[2:], [0, 5, 300, 600, 4900])]):
        pieces.append(stream.predict(block, return_std=True))
        before, stream = stream, pickle.loads(pickle.dumps(stream)) if k % 2 else copy.copy(stream)
        before.predict(u[:3])
    assert_close(np.concatenate(pieces, axis=1), expected)


def test_a_long_record_gives_the_same(case, monkeypatch):
    model, u, expected = case
    monkeypatch.setattr("vtn_nb._model.parts.LONG_RECORD", 100)
    assert_close(model.predict(u[700:], past=u[:700], return_std=True), expected[:, 700:])
    assert_close(model.predict(u), expected[0])


def test_a_refused_block_leaves_the_stream_as_it_was(case):
    model, u, expected = case
    stream = model.stream(past=u[:50])
    with pytest.raises(ValueError, match="NaN"):
        stream.predict(np.vstack([u[:2], np.nan * u[:1]]))
    with pytest.raises(ValueError, match="shape"):
        stream.predict(np.zeros((9, 7)))
    with pytest.raises(vtn.ExtrapolationWarning), warnings.catch_warnings():
        warnings.simplefilter("error")
        stream.predict(u[:2] + 1e3 * abs(u).max())
    assert_close(stream.predict(u[50:90]), expected[0, 50:90])


def test_given_cores_take_a_complex_block_at_any_time():
    stream = vtn.VolterraModel([[[[0.0], [1.0], [0.5]]]]).stream()
    assert_array_equal(
        np.r_[stream.predict(2), stream.predict(2j), stream.predict(0)], [2, 1 + 2j, 1j]
    )
