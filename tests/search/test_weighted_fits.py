"""Every kind of update lowers the whitened error, and finds the plant under a random walk."""

import numpy as np
import pytest

from vtn_nb._data.signals import as_data
from vtn_nb._fit.engine import residuals
from vtn_nb._fit.rank import raise_ranks
from vtn_nb._fit.refine import joint_step
from vtn_nb._fit.rows import make_blocks
from vtn_nb._fit.start import first_fit
from vtn_nb._model.basis import lag_basis
from vtn_nb._noise.arma import ARMA
from vtn_nb.increase import _insert_core


def whitened_error(fit):
    pairs = zip(fit.blocks, residuals(fit))
    return sum(np.sum(abs(block.whitened(errors)) ** 2) for block, errors in pairs)


@pytest.mark.parametrize("unit", [1, 1 + 0.5j])
def test_a_weighted_fit_sees_through_a_random_walk(unit):
    rng = np.random.default_rng(0)
    u = unit * rng.normal(size=600)
    plant = np.c_[(u + np.roll(u, 1)) ** 3, u * np.roll(u, 1)]
    y = plant + 0.1 * np.cumsum(rng.normal(size=(600, 2)), axis=0)
    y[::7, 0] = y[200:220] = np.nan
    basis, noise = lag_basis(2, 1), (ARMA((0.9999,)), ARMA((0.9999,), (-0.1,)))
    fit = first_fit(make_blocks(as_data(u, y), basis, 1, noise=noise), basis, 2, "auto", 0, False)
    _insert_core(fit)
    fit.update()
    fit, damping = raise_ranks(fit, 4, two_core=False), 1.0
    fit.sweep()
    assert fit.error == pytest.approx(whitened_error(fit))
    for _ in range(15):
        before = whitened_error(fit)
        fit, damping = joint_step(fit, damping)
        assert whitened_error(fit) <= before * (1 + 1e-12)
    assert np.sqrt(whitened_error(fit) / fit.count) < 0.11
