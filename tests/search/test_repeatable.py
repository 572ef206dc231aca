"""The search does not hang on luck or on units, its members are bounded, and its work is too."""

import time
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import vtn_nb as vtn
from vtn_nb._identify import networks, search

pytestmark = pytest.mark.filterwarnings("ignore::vtn_nb.ExtrapolationWarning")
PLANT = vtn.datasets.saturating_resonator(samples=400)
U, Y = PLANT.train


@pytest.fixture(scope="module")
def model():
    return vtn.identify(U, Y, effort=0.1, n_jobs=1)


def test_no_two_paths_repeat_each_other(model):
    scores = np.sort(model.history.query("step == 'units'").score)
    assert len(scores) >= 4 and np.diff(scores).min() > 1e-8


@pytest.mark.parametrize("unit", [1000, 0.37])
def test_the_unit_of_the_output_steers_no_path(model, unit):
    other = vtn.identify(U, unit * Y, effort=0.1, n_jobs=1)
    assert_allclose(other.predict(PLANT.test[0]) / unit, model.predict(PLANT.test[0]), atol=1e-5)


def test_a_final_fit_that_runs_away_loses_its_weight(model, monkeypatch):
    finished, calls = networks.finished, []

    def first_one_ruined(*arguments):
        point = finished(*arguments)
        lfr = point.term
        calls.append(lfr.matrix.copy())
        calls[-1][lfr.at.y] *= 5 if len(calls) == 1 else 1
        return replace(point, term=replace(lfr, matrix=calls[-1]))

    monkeypatch.setattr(networks, "finished", first_one_ruined)
    errors = [
        each.score(*PLANT.test).nrmse.item()
        for each in (vtn.identify(U, Y, effort=0.1, n_jobs=1), model)
    ]
    assert len(calls) > 2 and errors[0] < 2 * errors[1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("states", [0, 2])
def test_no_member_explodes_on_another_note_within_the_fitted_range(states, seed):
    """Two tones through a clipper leave most combinations of lags unseen."""
    rng, n = np.random.default_rng(seed), np.arange(600)
    u = np.sin(rng.uniform(0.05, 0.1) * n) + 0.5 * np.sin(rng.uniform(0.15, 0.3) * n)
    y = np.tanh(5 * lfilter([1, -0.9], [1, -0.7], u)) + 0.003 * rng.normal(size=600)
    fitted = vtn.identify(u, y, states=states, effort=0.1)
    for other in 1.4 * np.sign(rng.normal(size=2000)), 1.4 * np.sin(0.9 * np.arange(2000)):
        worst = max(abs(member.predict(other)).max() for _, member in fitted.members)
        assert worst < 30 * abs(y).max()


def test_a_round_whose_work_is_spent_grows_only_its_first_paths(model, monkeypatch):
    monkeypatch.setattr(search, "ROUND_WORK", 0)
    monkeypatch.setattr(search, "ROUNDS", 0)
    history = vtn.identify(U, Y, effort=0.1, n_jobs=1).history
    grown = [
        each.query("step == 'units' and innovation_rmse.isna()")
        for each in (history, model.history)
    ]
    assert grown[0].path.nunique() == search.LEAST_PATHS < grown[1].path.nunique()


@pytest.mark.parametrize("inputs", [40, 400])
def test_when_the_time_is_up_a_wide_record_gets_its_first_starts_only(inputs, monkeypatch):
    """The clock here advances by a step at each reading, so the test does not depend on speed."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(1500, inputs))
    y = u[:, :5].sum(axis=1) + 0.1 * rng.normal(size=1500)
    now, ticks = time.time(), iter(range(10**9))
    monkeypatch.setattr(time, "time", lambda: now + 10 + next(ticks))
    cut = vtn.identify(u, y, time_limit=1, n_jobs=1)
    assert (
        "time limit" in repr(cut)
        and set(cut.history.step) == {"start"}
        and set(cut.history.fold) == {0}
    )
    assert cut.score(u, y).nrmse.item() < 0.2


def test_a_mode_may_ring_for_most_of_a_short_record():
    """The time constant is 300 samples, and the record has 400."""
    u, noise = np.random.default_rng(0).normal(size=(2, 400))
    pole = np.exp(-1 / 300 + 0.3j)
    y = lfilter([0, 1], np.poly([pole, pole.conjugate()]).real, u)
    model = vtn.identify(u, y + 0.01 * y.std() * noise, states=2, order=1, effort=0.1)
    found = np.linalg.eigvals(vtn.linearize(model, 0).A)
    assert -1 / np.log(abs(found).max()) == pytest.approx(300, rel=0.1)


def test_a_rank_beside_states_is_said_to_do_nothing():
    with pytest.warns(UserWarning, match="rank=2 does not act on a state-space model") as caught:
        vtn.identify(*PLANT.train, states=2, rank=2, effort=0.01)
    assert caught[0].filename == __file__
