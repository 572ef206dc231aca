"""A drift, a random walk, an integrator and feedback are told apart, on plants of several kinds."""

import pickle
import time
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import vtn_nb as vtn
from vtn_nb._data.signals import Channels
from vtn_nb._identify.lfrs import LFRFamily
from vtn_nb._model.parts import Parts
from vtn_nb._resources import UNFINISHED
from vtn_nb._states.fit import LFRFit, Segments, standardised
from vtn_nb._states.growth import with_integrator
from vtn_nb._states.increases import static_lfr
from vtn_nb._states.moves import nonlinear_moves, without_level_feedback

pytestmark = pytest.mark.filterwarnings("ignore::vtn_nb.ExtrapolationWarning")
PLANTS = {
    "lag": lambda u: lfilter([0, 0.12], [1, -0.88], u),
    "resonance": lambda u: lfilter([0, 0.08], [1, -1.72, 0.8], u),
    "hammerstein": lambda u: lfilter([0.2], [1, -0.8], u + 0.4 * u**2),
}


def steps(rng, samples, hold=15):
    return np.repeat(rng.uniform(-1, 1, samples), rng.integers(1, 2 * hold, samples))[:samples]


def identified(u, y, effort=0.15, **options):
    """The model, and the sentences that it warned with."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = vtn.identify(u, y, effort=effort, **options)
    return model, [str(each.message) for each in caught]


def long_run_error(model, plant):
    """The NRMSE, offset aside, on a run that is a hundred times as long as the record."""
    u = steps(np.random.default_rng(99), 100_000)
    return np.std((model.predict(u) - plant(u))[200:]) / plant(u).std()


@pytest.mark.parametrize(("seed", "plant", "offset"), [(1, "lag", 0), (2, "resonance", 0.5)])
def test_a_steady_drift_is_no_integrator(seed, plant, offset):
    rng, system = np.random.default_rng(seed), PLANTS[plant]
    u = steps(rng, 800)
    y = system(u) + np.linspace(0, 0.4, 800) + 0.01 * rng.normal(size=800)
    model, (said,) = identified(u + offset, y)
    assert "drift" in said and "integrator" not in repr(model)
    assert model._parts.drift.item() == pytest.approx(0.4 / 800, rel=0.1)
    u = steps(rng, 80_000)
    assert np.std((model.predict(u + offset) - system(u))[200:]) < 0.03 * system(u).std()


@pytest.mark.parametrize(("seed", "plant"), [(3, "hammerstein"), (4, "resonance")])
def test_a_random_walk_is_named_and_not_learnt(seed, plant):
    rng, system = np.random.default_rng(seed), PLANTS[plant]
    u = steps(rng, 1200)
    y = system(u) + np.cumsum(0.015 * rng.normal(size=1200)) + 0.01 * rng.normal(size=1200)
    model, (said,) = identified(u, y)
    assert "slow disturbance" in said and "integrator" not in repr(model)
    assert long_run_error(model, system) < 0.06


@pytest.mark.parametrize("wander", [0, 0.005])
def test_an_integrator_is_found_with_or_without_a_disturbance(wander):
    rng = np.random.default_rng(5)
    u, noise, walk = steps(rng, 1600) + 0.3, *rng.normal(size=(2, 1600))
    level = 0.05 * np.cumsum(PLANTS["lag"](u - 0.2))
    y = level + 0.01 * noise + wander * np.cumsum(walk)
    model, said = identified(u[:800], y[:800])
    assert "integrator" in repr(model) and (wander or not said)
    errors = model.predict(u[800:], past=(u[:800], y[:800])) - level[800:]
    assert errors.std() < 0.1 * level[800:].std()


def discharge(rng, mean, bend):
    """Like a battery: a run from full to nearly empty, whose output is a curve of the charge."""
    u = (0.5 * steps(rng, 2000, hold=10) - mean)[: int(150 / mean)]
    charge = 1 + np.cumsum(u) / 170
    return u, charge + bend * charge**2 + 0.1 * u + 0.002 * rng.normal(size=len(u))


def test_an_output_may_be_a_curve_of_an_integrator_and_an_update_keeps_it():
    rng = np.random.default_rng(6)
    runs = [np.array(discharge(rng, mean, bend=0.6))[..., None] for mean in (0.4, 0.6, 0.5)]
    segments = Segments([tuple(run) for run in runs], span=400)
    empty = with_integrator(static_lfr(1, (0,), np.zeros(1), np.ones(1)))
    linear = standardised(LFRFit(segments, empty, np.zeros((3, 1))).improve(20))
    lfr = without_level_feedback(
        nonlinear_moves(linear, np.random.default_rng(0), 0, 3)["curve of level"]()[0]
    )
    fit = LFRFit(segments, lfr, linear.starts).improve(60)
    assert fit.error < 0.003 < 0.02 < linear.error
    assert not fit.lfr.mask[fit.lfr.at.next, fit.lfr.at.w].any()

    lfr = replace(fit.lfr, start=fit.starts[0])
    parts = Parts((lfr,), Channels(1, 1, True), np.zeros(1), np.ones(1), np.full(1, 0.003))
    updated = vtn.update(vtn.VolterraModel._of(parts), *discharge(rng, 0.45, bend=0.6))
    assert np.array_equal(updated._parts.lfrs[0].weights, lfr.weights)
    assert updated.score(*discharge(rng, 0.3, bend=0.6), skip=0).nrmse.item() < 0.03


def test_a_level_that_all_records_share_stands_until_a_past_contradicts_it():
    rng = np.random.default_rng(6)
    runs = [discharge(rng, mean, bend=0) for mean in (0.4, 0.6, 0.5)]
    model, said = identified(*map(list, zip(*runs)), 0.05, integrator=True, states=1, order=1)
    model = pickle.loads(pickle.dumps(model))
    u, y = discharge(rng, 0.3, bend=0)
    noisy = model.predict(u[1:], past=(u[:1], y[:1] + 0.001))
    assert not said and np.allclose(noisy, model.predict(u)[1:], atol=1e-6)
    assert model.score(u[250:], y[250:], past=(u[240:250], y[240:250])).rmse.item() < 0.01


def test_the_user_may_say_whether_the_plant_integrates():
    rng = np.random.default_rng(7)
    u, noise = rng.normal(size=(2, 300))
    leaky = lfilter([0, 0.1], [1, -0.97], u) + 0.01 * noise
    summing = 0.1 * np.cumsum(u) + 0.01 * noise
    assert "integrator" in repr(identified(u, leaky, 0.05, integrator=True, order=1)[0])
    assert "integrator" not in repr(identified(u, summing, 0.05, integrator=False)[0])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"integrator": "yes"}, "integrator must be True, False or None"),
        ({"integrator": True, "states": 0}, "integrator=True needs 1 or more states"),
        ({"time_limit": 0}, "time_limit must be greater than 0"),
        ({"time_limit": -1}, "time_limit"),
        ({"order": 100_000}, "order=100000 is more than can be fitted"),
        ({"states": 100_000}, "states=100000 is more than can be fitted"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        vtn.identify(np.arange(50.0), np.arange(50.0), **options)


def closed_loop(reference, pole, rng):
    """A plant of static gain 1 under a proportional controller, with a slow disturbance."""
    wander = lfilter([0.08], [1, -0.97], rng.normal(size=len(reference)))
    u, y, x = [], [], 0.0
    for disturbance, wanted in zip(wander, reference):
        y.append(x + disturbance)
        u.append(wanted - 2 * y[-1])
        x = pole * x + (1 - pole) * u[-1]
    return np.array(u), np.array(y)


def test_the_gain_of_a_plant_under_feedback_is_found():
    rng = np.random.default_rng(8)
    model, (said,) = identified(*closed_loop(0.7 * rng.normal(size=2000), 0.75, rng))
    assert "feedback" in said
    assert vtn.kernel(model, 1).sum() == pytest.approx(1, rel=0.1)


def test_inputs_that_are_measured_with_noise_are_no_feedback():
    rng = np.random.default_rng(10)
    u = lfilter([0.2], [1, -1.8, 0.85], rng.normal(size=1000))
    y = lfilter([1, -0.8], [1, -0.5], u)
    measured = u + 0.02 * rng.normal(size=1000), y + 0.02 * rng.normal(size=1000)
    assert identified(*measured, 0.05, order=1)[1] == []


def test_whole_degrees_are_no_outliers():
    rng = np.random.default_rng(11)
    u = steps(rng, 1000, hold=60)
    y = np.round(20 + 1.5 * PLANTS["lag"](u) + 0.03 * rng.normal(size=1000))
    assert identified(u, y, 0.1, order=1)[1] == []


def test_a_kick_at_every_step_of_the_input_is_no_outlier():
    rng = np.random.default_rng(12)
    u = np.repeat(rng.uniform(-1, 1, 7), 150)
    y = PLANTS["lag"](u) + abs(np.diff(u, prepend=u[0])) + 0.003 * rng.normal(size=len(u))
    assert not any("outlier" in each for each in identified(u, y, 0.05, order=1)[1])


def test_a_time_limit_ends_the_search_and_is_told(monkeypatch):
    """The clock here advances by a step at each reading, so the test does not depend on speed."""
    rng = np.random.default_rng(13)
    u = rng.uniform(-1, 1, 400)
    y = np.tanh(2 * PLANTS["resonance"](u)) + 0.01 * rng.normal(size=400)
    now, ticks = time.time(), iter(range(10**9))
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: now + 2 * next(ticks))
        cut, said = identified(u, y, time_limit=100, n_jobs=1)
    whole, _ = identified(u, y, time_limit=1e6)
    assert "time limit of 100 s" in repr(cut) and "time limit" not in repr(whole) and not said
    assert len(cut.history) < len(whole.history) and cut.score(u, y).nrmse.item() < 0.5


def test_an_interrupted_model_is_marked(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(LFRFamily, "move", interrupt)
    u = np.random.default_rng(14).normal(size=300)
    model, (said,) = identified(u, np.tanh(PLANTS["lag"](u)), 0.05)
    assert "interrupted" in said and UNFINISHED in repr(model)
