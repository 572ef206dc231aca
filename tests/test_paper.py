"""The paper's functions, as a user calls them."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, lfilter

import vtn_nb as vtn
from vtn_nb._dev import dense

pytestmark = pytest.mark.filterwarnings("ignore::vtn_nb.ExtrapolationWarning")
SYSTEM = vtn.datasets.synthetic(seed=0)


def test_growth_is_deterministic_and_a_seed_fixes_the_random_start():
    def output(fit, seed):
        return fit(*SYSTEM.train, order=3, memory=3, seed=seed).predict(SYSTEM.test[0])

    assert_array_equal(output(vtn.grow, 0), output(vtn.grow, 1))
    assert_array_equal(output(vtn.fit_als, 1), output(vtn.fit_als, 1))
    assert not np.array_equal(output(vtn.fit_als, 0), output(vtn.fit_als, 1))


def test_restarts_recover_a_known_mimo_system():
    rng = np.random.default_rng(0)
    cores = [rng.normal(size=shape) for shape in [(2, 5, 2), (2, 5, 2), (2, 5, 1)]]
    truth, u, new = vtn.VolterraModel(cores, n_inputs=2), *rng.normal(size=(2, 600, 2))
    options = {"order": 3, "memory": 2, "rank": 2, "updates": 400}
    models = [vtn.fit_als(u, truth.predict(u), **options, seed=seed) for seed in range(8)]
    best = min(models, key=lambda model: model.history.train_rmse.iloc[-1])
    assert_allclose(best.predict(new), truth.predict(new), atol=1e-8)


def test_the_transient_is_left_out_unless_kept():
    u = SYSTEM.train[0][:100]
    y = np.r_[100, u[1:] * u[:-1]]
    errors = [
        vtn.grow(u, y, order=2, memory=2, keep_transient=keep).score(u, y).rmse.item()
        for keep in (False, True)
    ]
    assert errors[0] < 1e-12 and errors[1] > 0.1


def test_a_grid_point_is_the_model_that_grow_gives():
    found = vtn.grid_search(
        *SYSTEM.train,
        orders=[1, 2, 4],
        memories=[3, 4],
        sweeps=[1, 2],
        validation=SYSTEM.validation,
    )
    assert len(found.history) == 12
    (best,) = found.history.query("selected").itertuples()
    assert best.validation_rmse == found.history.validation_rmse.min()
    grown = vtn.grow(*SYSTEM.train, order=best.order, memory=best.memory, sweeps=best.sweeps)
    assert_allclose(found.predict(SYSTEM.test[0]), grown.predict(SYSTEM.test[0]), atol=1e-10)


def test_the_automatic_search_takes_the_higher_vaf():
    steps = vtn.auto_select(*SYSTEM.train, lags=1).history.dropna()
    assert set(steps.step) == {"order", "memory"}
    assert ((steps.vaf_order >= steps.vaf_memory) == (steps.step == "order")).all()


def test_the_automatic_search_reaches_a_long_memory_in_few_steps():
    u = np.random.default_rng(0).normal(size=4000)
    model = vtn.auto_select(u, lfilter(np.ones(90), 1, u), rank=1)
    assert model.memory >= 90 and (model.history.memory < 90).sum() <= 12


def test_growth_on_the_tanks_avoids_the_underdetermined_start():
    tanks = vtn.datasets.cascaded_tanks()
    model = vtn.grow(*tanks.train, order=2, memory=95, rank=1, sweeps=1)
    assert model.score(*tanks.test, skip=95).rmse.item() < 0.7


WHITE = np.random.default_rng(1).normal(size=800)
HARD = {
    "huge": (1e6 * WHITE, 4, 3),
    "tiny": (1e-6 * WHITE, 4, 3),
    "offset": (1e3 + WHITE, 3, 3),
    "band-limited": (lfilter(*butter(8, 0.05), WHITE), 3, 12),
    "binary": (np.sign(WHITE), 5, 4),
    "order 15": (WHITE, 15, 3),
}


@pytest.mark.parametrize(("u", "order", "memory"), HARD.values(), ids=HARD)
@pytest.mark.parametrize("updates", [1, 2, 3, 20])
def test_ill_conditioned_cores_fit_as_well_as_an_svd(u, order, memory, updates):
    y = np.tanh((u + np.roll(u, 1) - 2 * u.mean()) / u.std())
    model = vtn.fit_als(u, y, order=order, memory=memory, rank=2, updates=updates)
    x, y = dense.regressors(u[:, None], memory)[memory - 1 :], y[memory - 1 :]
    site, left, right = model._parts.terms[0].site, np.ones((len(x), 1)), np.ones((len(x), 1))
    for core in model.cores[:site]:
        left = np.einsum("na,aib,ni->nb", left, core, x)
    for core in model.cores[:site:-1]:
        right = np.einsum("aib,ni,nb->na", core, x, right)
    design = np.einsum("na,ni,nb->naib", left, x, right).reshape(len(x), -1)
    best = np.linalg.norm(y - design @ np.linalg.lstsq(design, y, rcond=None)[0])
    assert np.linalg.norm(y - model.predict(u)[memory - 1 :]) <= 1.001 * best + 1e-10
    assert all(b <= 1.001 * a + 1e-10 for a, b in pairwise(model.history.train_rmse))
