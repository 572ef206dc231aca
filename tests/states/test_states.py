"""A model with states, as a user meets it."""

import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import vtn_nb as vtn
from vtn_nb import mvmals
from vtn_nb._cli.main import main
from vtn_nb._cli.results import PLOTS
from vtn_nb._identify import networks
from vtn_nb.sklearn import VolterraRegressor

NOISE, QUICK = 0.01, {"effort": 0.2}
STORED = Path(__file__).parents[1] / "models"


def spring(seed, samples):
    """A resonator that stiffens, in units far from 1."""
    u, noise = np.random.default_rng(seed).normal(size=(2, samples))
    y = np.zeros(samples + 2)
    for n in range(samples):
        y[n + 2] = 1.5 * y[n + 1] - 0.8 * y[n] - 0.25 * np.tanh(y[n + 1]) ** 3 + 0.3 * u[n]
    return 5 + 20 * u, y[2:] + NOISE * noise - 3


U, Y = spring(0, 800)
V, W = spring(1, 600)
V = V.clip(U.min(), U.max())
PAST, NEXT = slice(200, 300), slice(300, 315)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def model():
    return vtn.identify(U, Y, states=2, **QUICK)


@pytest.fixture(scope="module", params=["fitted", "delayed", "mixed", "integrator"])
def any_model(request):
    """A model, and an input within its range."""
    if request.param == "fitted":
        return request.getfixturevalue("model"), V
    return vtn.load(STORED / "format_2" / f"{request.param}.npz"), (V - 5) / 30


def test_the_error_is_the_noise_and_the_band_covers_it(model):
    assert model.states == 2 and "nonlinear units" in repr(model)
    assert model.score(V, W)["rmse"].item() < 2 * NOISE
    mean, std = model.predict(V, return_std=True)
    assert 0.88 < np.mean((abs(W - mean) < 1.96 * std)[100:]) < 0.995
    assert {0, model.states} <= set(model.history["states"])


def test_the_past_removes_the_transient(model):
    assert rms(model.predict(V[NEXT]) - W[NEXT]) > 6 * NOISE
    for past in V[PAST], (V[PAST], W[PAST]), (V[294:300], W[294:300]):
        error = rms(model.predict(V[NEXT], past=past) - W[NEXT])
        assert error < 3 * NOISE
        assert_allclose(model.score(V[NEXT], W[NEXT], past=past)["rmse"], error)


def test_a_past_input_is_the_start_of_the_record(any_model):
    model, u = any_model
    whole = np.array(model.predict(u, return_std=True))
    assert_allclose(model.predict(u[300:], past=u[:300], return_std=True), whole[:, 300:])


def test_each_record_has_its_own_past(model):
    records = [V[NEXT], V[100:150]]
    for pasts in [V[PAST], V[:100]], [(V[PAST], W[PAST]), (V[:100], W[:100])]:
        for found, u, past in zip(model.predict(records, past=pasts), records, pasts, strict=True):
            assert_array_equal(found, model.predict(u, past=past))


@pytest.mark.parametrize(
    "past",
    [
        (V[:9], W[:8]),
        np.ones((9, 2)),
        [V[:9], V[:9]],
        np.r_[1, np.nan],
        1j * V[:9],
        "before",
        (V[:2], [1, np.inf]),
    ],
)
def test_a_bad_past_is_named(model, past):
    for call in lambda: model.predict(V, past=past), lambda: model.stream(past=past):
        with pytest.raises((ValueError, TypeError), match="past"):
            call()


@pytest.mark.parametrize("with_past", [False, True])
def test_a_stream_is_the_prediction_whenever_it_is_asked_for_the_band(any_model, with_past):
    model, u = any_model
    past = (u[PAST], model.predict(u)[PAST]) if with_past else None
    expected, stream = (
        np.array(model.predict(u, return_std=True, past=past)),
        model.stream(past=past),
    )
    for k, block in enumerate(np.split(np.arange(len(u)), [1, 3, 4, 90, 300])):
        if k % 2:
            assert_allclose(stream.predict(u[block], return_std=True), expected[:, block])
        else:
            assert_allclose(stream.predict(u[block]), expected[0, block])
        stream = pickle.loads(pickle.dumps(stream))
    stream.reset()
    assert_allclose(stream.predict(u), model.predict(u))


def test_a_file_and_a_pickle_keep_the_model(any_model, tmp_path):
    model, u = any_model
    model.save(tmp_path / "model.npz")
    for twin in vtn.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert_array_equal(twin.predict(u, return_std=True), model.predict(u, return_std=True))
        assert repr(twin) == repr(model) and twin.history.equals(model.history)


def test_the_members_add_up(any_model):
    model, u = any_model
    assert_allclose(
        sum(weight * each.predict(u) for weight, each in model.members), model.predict(u)
    )


@pytest.mark.parametrize("step", [vtn.sweep, vtn.increase_order, vtn.increase_memory])
def test_the_paper_s_steps_warn_and_use_finite_memory(model, step):
    with pytest.warns(UserWarning, match="finite-memory model") as caught:
        result = step(model, U, Y)
    result = getattr(result, "model", result)
    assert result.states == 0 and result.score(U, Y)["nrmse"].item() < 0.2
    assert caught[0].filename == __file__


def test_the_toolbox_gets_the_finite_memory_model(tmp_path):
    model, u = vtn.load(STORED / "format_2" / "delayed.npz"), (V - 5) / 30
    with pytest.warns(UserWarning, match="mvmals.save cannot work on a model with states"):
        mvmals.save(model, tmp_path / "model.mat")
    finite = vtn.VolterraModel._of(replace(model._parts, terms=model._parts.fallback))
    found = mvmals.load(tmp_path / "model.mat", n_inputs=1).predict(u)
    assert_allclose(found[100:], finite.predict(u)[100:])


@pytest.mark.parametrize("states", [0, 1, 3])
def test_states_can_be_pinned(states):
    assert vtn.identify(U[:300], Y[:300], states=states, effort=0.03).states == states


@pytest.mark.parametrize("states", [-1, 1.5, "2", True])
def test_states_must_be_a_count(states):
    with pytest.raises((ValueError, TypeError), match="states"):
        vtn.identify(U, Y, states=states)


def test_complex_signals_have_finite_memory():
    with pytest.raises(ValueError, match="states needs real signals"):
        vtn.identify(U + 1j, Y, states=2)
    assert vtn.identify(U[:200] + 1j * V[:200], Y[:200], effort=0.03).states == 0


def test_an_update_on_wider_data_widens_the_limits(model):
    u, y = spring(2, 600)
    wider = vtn.update(model, 5 + 2 * (u - 5), -3 + 2 * (y + 3))
    before, after = (np.ptp(each._parts.lfrs[0].limits, axis=0) for each in (model, wider))
    assert (after > 1.4 * before).all()


def test_outputs_may_be_missing():
    y = np.where(np.random.default_rng(0).random(len(Y)) < 0.3, np.nan, Y)
    y[400:450] = np.nan
    assert vtn.identify(U, y, states=2, **QUICK).score(V, W)["rmse"].item() < 3 * NOISE


def test_an_integrator_is_named_and_takes_its_level_from_the_past(model):
    u, noise = np.random.default_rng(0).normal(size=(2, 900))
    y = np.cumsum(u) / 10 + NOISE * noise
    summing = vtn.identify(u[:800], y[:800], effort=0.1)
    assert "integrator" in repr(summing) and "integrator" not in repr(model)
    assert (
        rms(summing.predict(u[800:], past=(u[780:800], y[780:800] + 7)) - y[800:] - 7) < 3 * NOISE
    )
    assert_allclose(vtn.kernel(summing, 1)[[0, -1]], 0.1, rtol=0.05)


def test_ctrl_c_returns_the_best_loop_so_far(monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(networks, "increased", interrupt)
    with pytest.warns(UserWarning, match="interrupted"):
        early = vtn.identify(U, Y, states=2, effort=0.05)
    assert early.states == 2 and early.score(V, W)["nrmse"].item() < 0.3


def test_workers_do_not_change_the_result(model):
    assert_array_equal(vtn.identify(U, Y, states=2, n_jobs=2, **QUICK).predict(V), model.predict(V))


def test_the_paper_s_method_needs_no_compiler():
    code = """if True:
        import sys, numpy as np, vtn_nb as vtn
        u = np.random.default_rng(0).normal(size=200)
        model = vtn.grow(u, u + np.roll(u, 1) ** 2, order=2, memory=2, rank=2)
        model.predict(u, past=u), vtn.kernel(model, 2), vtn.kernels.order_shares(model, u)
        assert "numba" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_regressor_passes_states_on():
    regressor = clone(VolterraRegressor(states=2, effort=0.03)).fit(U[:300, None], Y[:300])
    assert regressor.model_.states == 2 and regressor.score(V[:, None], W) > 0.9


def test_a_regressor_pickled_before_states_existed_clones_and_refits():
    old = joblib.load(STORED / "pickles_1" / "regressor.pickle")
    assert "states" not in vars(old) and clone(old).states is None
    x = np.c_[U, U[::-1]][:100]
    assert old.set_params(effort=0.03).fit(x, x[:, 0] * x[:, 1]).model_.states == 0


def test_the_command_pins_states_and_draws_every_plot(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit = Mock(return_value=model)
    monkeypatch.setattr("vtn_nb._cli.commands.identify", fit)
    pd.DataFrame({"u": U, "y": Y}).to_csv("a.csv", index=False)
    command = "fit a.csv --input u --output y --states 2 --save m.npz --plots out"
    assert not main(command.split())
    assert fit.call_args.kwargs["states"] == 2 and "2 states" in capsys.readouterr().out
    assert {path.name for path in Path("out").iterdir()} == set(PLOTS)
