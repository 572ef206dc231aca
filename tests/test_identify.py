"""`identify`, and the models that it returns. Its accuracy targets are in the accuracy notebook."""

import pickle
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import vtn_nb as vtn

pytestmark = pytest.mark.filterwarnings("error", "ignore::vtn_nb.ExtrapolationWarning")
quick = partial(vtn.identify, effort=0.1)
RNG = np.random.default_rng(0)
U, NEW, NOISE = *RNG.uniform(-1, 1, (2, 500)), RNG.normal(size=500)


def plant(u):
    return np.tanh(lfilter([1], [1, -0.6], u) + 0.3)


Y = plant(U) + 0.03 * NOISE


@pytest.fixture(scope="module")
def model():
    return quick(U, Y)


def error(model, u=NEW, system=plant):
    return model.score(u, system(u), skip=100).nrmse.max()


def test_it_is_accurate_and_deterministic(model):
    assert error(model) < 0.05
    assert_array_equal(quick(U, Y).predict(NEW), model.predict(NEW))


def test_units_and_offsets_do_not_matter(model):
    other = quick(-1e6 * U + 3e6, 1e-5 * Y - 7e-4)
    assert_allclose((other.predict(-1e6 * NEW + 3e6) + 7e-4) * 1e5, model.predict(NEW), atol=1e-4)


def test_an_average_is_the_weighted_sum_of_its_members():
    model = vtn.load(Path(__file__).parent / "models/averaged.npz")
    assert len(model.members) > 1
    assert_allclose(
        sum(w * member.predict(NEW) for w, member in model.members), model.predict(NEW), atol=1e-12
    )
    assert model.order == max(member.order for _, member in model.members)
    assert model.history.weight.sum() == pytest.approx(1)


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_a_stream_gives_what_predict_gives(model, size):
    stream, u = model.stream(), NEW[:150]
    pieces = [stream.predict(u[k : k + size], return_std=True) for k in range(0, len(u), size)]
    assert_allclose(np.hstack(pieces), model.predict(u, return_std=True), atol=1e-12)


def test_a_model_pickles_and_cannot_be_changed(model):
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(NEW), model.predict(NEW))
    with pytest.raises(AttributeError):
        model.order = 3
    model.history.pop("step")
    assert "step" in model.history


def test_it_warns_outside_the_fitted_range(model):
    with pytest.warns(vtn.ExtrapolationWarning, match="leaves the range"):
        model.predict(2 * NEW)


@pytest.mark.parametrize("increase", [vtn.increase_order, vtn.increase_memory])
def test_an_identified_model_can_be_grown_further(increase):
    model = quick(U, Y, states=0)
    step = increase(model, U, Y)
    assert step.model.order > model.order or step.model.memory > model.memory
    assert step.vaf > step.vaf_before
    assert_allclose(
        step.model.predict(NEW), model.predict(NEW) + step.residual.predict(NEW), atol=1e-7
    )


@pytest.mark.parametrize(
    "pins", [{"order": 1}, {"order": 5, "memory": 20}, {"memory": 1}, {"rank": 3}], ids=str
)
def test_pins_are_kept(pins):
    model = quick(U, Y, **pins)
    found = {"order": model.order, "memory": model.memory, "rank": max(model.ranks)}
    assert pins.items() <= found.items()


@pytest.mark.parametrize("seed", range(3))
def test_a_known_mimo_system_is_recovered(seed):
    rng = np.random.default_rng(seed)
    cores = [rng.normal(size=shape) for shape in [(2, 5, 2), (2, 5, 2), (2, 5, 1)]]
    truth, u, new = vtn.VolterraModel(cores, n_inputs=2), *rng.normal(size=(2, 1000, 2))
    model = vtn.identify(u, truth.predict(u), order=3, memory=2, rank=2)
    assert len(model.members) == 1
    assert_allclose(model.predict(new)[1:], truth.predict(new)[1:], atol=1e-8)


def test_a_validation_record_is_judged_on_but_not_fitted():
    with pytest.warns(vtn.DataWarning):
        model = quick(U, Y, order=1, validation=(NEW, 5 - plant(NEW)))
    assert model.predict(U, return_std=True)[1].min() > Y.std()
    assert abs(np.mean(model.predict(U) - Y)) < 0.05


def test_records_and_gaps():
    y = np.c_[Y, 2 * Y]
    y[::2, 0] = y[1::2, 1] = np.nan
    model = quick([U[:200], U[200:203], U[203:]], [y[:200], y[200:203], y[203:]])
    assert error(model, system=lambda u: np.c_[plant(u), 2 * plant(u)]) < 0.1
    assert [each.shape for each in model.predict([U[:5], U[:9]])] == [(5, 2), (9, 2)]


def test_dead_time_is_found():
    def delayed(u):
        return plant(np.r_[np.zeros(45), u[:-45]])

    assert error(quick(U, delayed(U) + 0.03 * NOISE), system=delayed) < 0.06


def test_complex_baseband_with_envelope_and_conjugate():
    def radio(u):
        return u * (1 - 0.2j * abs(u) ** 2) + 0.1 * np.roll(u, 1) + 0.05 * u.conj()

    u = U + 1j * U[::-1]
    assert error(quick(u, radio(u)), NEW + 1j * NEW[::-1], radio) < 1e-6


def test_the_history_holds_simulation_errors_under_a_noise_model():
    walk = 0.02 * np.cumsum(NOISE[::-1])
    with pytest.warns(vtn.DataWarning, match="slow disturbance"):
        model = quick(U, lfilter([1], [1, -0.6], U) + 0.01 * NOISE + walk, order=1)
    members = model.history.query("selected")
    assert_allclose(members.validation_rmse, walk.std(), rtol=0.6)
    assert_allclose(members.innovation_rmse, 0.024, rtol=0.3)


def test_without_a_noise_model_the_history_has_no_innovations(model):
    assert model.history.query("selected").innovation_rmse.isna().all()


@pytest.mark.parametrize(
    ("u", "y", "worst"),
    [
        (U, np.full(500, 3.0), 1e-12),
        (np.full(500, 2.0), Y, 1.01 * Y.std()),
        (np.c_[U, U, np.ones(500)], Y, 0.1),
        (np.sign(U), plant(np.sign(U)), 0.1),
        (U[:12], Y[:12], Y.std()),
    ],
    ids=["constant output", "constant input", "duplicate and dead inputs", "binary", "very short"],
)
def test_degenerate_data_give_a_sensible_model(u, y, worst):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The (input|model) explains")
        model = quick(u, y)
    assert np.isfinite(model.predict(u, return_std=True)).all()
    assert model.score(u, y).rmse.item() <= worst


def test_the_tanks_model_is_sane_from_the_first_sample():
    tanks = vtn.datasets.cascaded_tanks()
    model, (u, y) = vtn.identify(*tanks.train, effort=0.3), tanks.test
    assert model.score(u, y, skip=95).rmse.item() <= 0.65
    assert abs(model.predict(u) - y)[:95].max() < 3


def test_the_paper_s_system_gets_the_paper_s_model_with_the_defaults():
    system = vtn.datasets.synthetic()
    model = vtn.identify(*system.train)
    assert not model.states and model.score(*system.test, skip=system.skip).nrmse.item() < 1e-3


def dense_polynomial(inputs, outputs, order, memory, samples):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(samples, inputs))
    x = np.hstack([np.ones((samples, 1)), *(np.roll(u, lag, axis=0) for lag in range(memory))])
    y = rng.normal(size=(outputs, *[x.shape[1]] * order)) @ x.T
    for _ in range(order - 1):
        y = np.einsum("...in,ni->...n", y, x)
    return u, y.T


@pytest.mark.parametrize(
    "inputs, outputs, order, memory, is_raw, options",
    [
        (3, 2, 3, 3, False, {"effort": 0.3}),
        (2, 2, 4, 2, True, {"effort": 0.2}),
        (1, 1, 3, 6, False, {"effort": 0.1, "order": 3, "memory": 6}),
    ],
    ids=["three inputs", "offsets, units and gaps", "pinned"],
)
def test_an_exact_polynomial_of_high_rank_is_found(inputs, outputs, order, memory, is_raw, options):
    u, y = dense_polynomial(inputs, outputs, order, memory, 1600)
    if is_raw:
        u, y = u * [1e-3, 50] + [2, -300], y * [1e4, 1e-2] + [1e5, 7]
        y[:1100:7, 0] = y[200:300, 1] = np.nan
    model = vtn.identify(u[:1100], y[:1100], **options)
    assert (model.order, model.memory) == (order, memory)
    errors = (model.predict(u) - y)[1100:]
    assert (np.sqrt(np.mean(errors**2, axis=0)) <= 1e-8 * y[1100:].std(axis=0)).all()
