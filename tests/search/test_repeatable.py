"""The search does not hang on luck: its paths differ, its final fit is checked, and it sees the peaks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import vtn_nb as vtn
from vtn_nb._data.signals import as_data
from vtn_nb._identify.averaging import judge
from vtn_nb._identify.candidates import best_of
from vtn_nb._identify.finite import FiniteMemory
from vtn_nb._identify.lfrs import LFRFamily
from vtn_nb._identify.options import Options
from vtn_nb._identify.residual import residual_study
from vtn_nb._identify.search import Search
from vtn_nb._identify.study import excerpt, folds_of, measured_rows, study_of
from vtn_nb._identify.trains import Structure, settle
from vtn_nb._noise.arma import ARMA
from vtn_nb._states.fit import LFRFit, Segments, parameters, with_parameters
from vtn_nb._states.growth import latches
from vtn_nb._states.increases import add_product, add_signal, add_states, add_terms, static_lfr

PLANT = vtn.datasets.saturating_resonator(samples=400)


@pytest.fixture(scope="module")
def search():
    study = study_of(as_data(*PLANT.train), None, Options(n_jobs=1))
    return Search([LFRFamily(study, budget=4.0)])


def test_no_two_paths_repeat_each_other(search):
    errors = sorted(candidate.error for candidate in search.tried if candidate.path)
    assert len(errors) >= 3 and min(np.diff(errors)) > 1e-6


def test_a_final_fit_that_runs_away_is_dropped(search, monkeypatch):
    family, best, data = search.families["states"], search.best, search.study.whole
    assert family.fit(best, 0, data) is not best.terms[0]

    def ruined(fit, *arguments):
        matrix = fit.lfr.matrix.copy()
        matrix[fit.lfr.at.y] *= 5
        fit.place(replace(fit.lfr, matrix=matrix), fit.starts)
        return fit

    monkeypatch.setattr(LFRFit, "improve", ruined)
    assert family.fit(best, 0, data) is best.terms[0]


def test_tiny_innovations_do_not_pass_for_an_exact_fit(search):
    """Under a noise model a linear fit can be within ten times the best, and simulate far worse."""
    shrunk = [replace(c, errors=1e-5 * c.errors, score=1e-5 * c.score) for c in search.tried]
    shrunk = [replace(c, deviations=1e-5 * c.deviations) for c in shrunk]
    linear, best = shrunk[0], best_of(shrunk)
    pool = [replace(linear, score=5 * best.score), best]
    weighted = replace(search.study, noise=(ARMA((0.99,)),))
    assert judge(search.study, search.families, pool)[0][1].terms[0].signals == 0
    assert judge(weighted, search.families, pool)[0][1] is best


def test_of_two_models_as_good_and_as_small_the_one_that_forgets_sooner_is_chosen():
    """Four Laguerre filters have six parameters with their pole, and so has a lag of one state."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=1000)
    y = lfilter([0, 0.2], [1, -0.8], u) + 0.1 * rng.normal(size=1000)
    study = study_of(as_data(u, y), None, Options(order=1, states=1, n_jobs=1))
    trains, lfrs = FiniteMemory(study, budget=1.0), LFRFamily(study, budget=1.0)
    lag = Search([lfrs]).best
    filters = Structure(4, (1,), pole=0.85)
    train = settle(trains, filters, trains.linear(filters))
    assert train.score == pytest.approx(lag.score, rel=0.01)
    assert train.terms[0].size < lag.terms[0].size
    assert judge(study, {"finite": trains, "states": lfrs}, [train, lag]) == [(1.0, lag)]


@pytest.mark.parametrize(
    ("push", "onset", "is_latching"), [(0.0, 1.0, False), (1.0, 1.0, True), (1.0, 1.8, True)]
)
def test_a_steady_state_beyond_the_data_is_found(push, onset, is_latching):
    """x⁺ = 0.7 x + 0.3 u, and a `push` above x = `onset`, which the input never reaches."""
    lfr = static_lfr(1, (0,), np.zeros(1), np.ones(1))
    lfr, _ = add_states(lfr, np.array([[0.7]]), np.array([[0.3]]))
    lfr = add_product(add_signal(lfr, np.array([10.0, 0, -1 - 10 * onset]), clipped=True))
    lfr = add_terms(lfr, 0, [0], 1, {1: 1.0})
    lfr.matrix[lfr.at.next][0, [1, -1]] = push
    lfr.matrix[lfr.at.y][0, 0] = 1
    u = np.random.default_rng(0).uniform(-1, 1, (2000, 1))
    y = lfr.run(u, np.zeros(1))
    assert y.max() < 1
    assert latches(LFRFit(Segments([(u, y)], 100), lfr, np.zeros((1, 1)))) == is_latching


@pytest.mark.parametrize(("pole", "folds"), [(0.3, 1), (0.99, 3)])
def test_a_long_record_is_cross_validated_if_it_is_smooth(pole, folds):
    u = np.random.default_rng(0).normal(size=12_000)
    found = folds_of(as_data(u, lfilter([1], [1, -pole], u)))
    assert len(found) == folds and np.sum(found, axis=0).max() == 1


def test_an_excerpt_holds_the_extremes_of_the_output():
    u, y = np.random.default_rng(0).normal(size=(2, 100_000))
    y[[12_345, 77_777]] = 9, -9
    part = excerpt(as_data(u, y), 1600)
    rows = np.concatenate([record.y[record.start :] for record in part.records])
    assert (rows.min(), rows.max(), measured_rows(part)) == (-9, 9, 1600)


def test_the_second_search_sees_only_what_the_first_model_leaves():
    u, noise = np.random.default_rng(0).normal(size=(2, 1000))
    y = lfilter([1, 0.5], 1, u) + 0.1 * noise
    first = vtn.identify(u, y, order=1, states=0, effort=0.05)._parts
    study = residual_study(as_data(u, y), first, Options(states=0))
    assert study.scale * study.held_out.std() == pytest.approx(0.1, rel=0.1)


def test_a_mode_may_ring_for_most_of_a_short_record():
    """The time constant is 300 samples, and the record has 400."""
    u, noise = np.random.default_rng(0).normal(size=(2, 400))
    pole = np.exp(-1 / 300 + 0.3j)
    y = lfilter([0, 1], np.poly([pole, pole.conjugate()]).real, u)
    model = vtn.identify(u, y + 0.01 * y.std() * noise, states=2, order=1, effort=0.1)
    found = np.linalg.eigvals(vtn.linearize(model, 0).A)
    assert -1 / np.log(abs(found).max()) == pytest.approx(300, rel=0.1)


def test_the_limit_on_slow_poles_spares_a_mode_that_rings():
    turn = 0.99 * np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
    lfr, _ = add_states(static_lfr(1, (0,), np.zeros(1), np.ones(1)), turn, np.ones((2, 1)))
    lfr, _ = add_states(lfr, np.array([[0.99]]), np.ones((1, 1)))
    limited = with_parameters(lfr, parameters(lfr), span=40)
    radii = np.sort(abs(np.linalg.eigvals(limited.matrix[lfr.at.next, lfr.at.x])))
    assert radii == pytest.approx([np.exp(-1 / 40), 0.99, 0.99])


def test_a_rank_beside_states_is_said_to_do_nothing():
    with pytest.warns(UserWarning, match="rank=2 does not act on a state-space model") as caught:
        vtn.identify(*PLANT.train, states=2, rank=2, effort=0.01)
    assert caught[0].filename == __file__
