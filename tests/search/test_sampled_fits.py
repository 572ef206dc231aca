"""Short cuts on long, noisy records end where the exact route does."""

import numpy as np
import pytest

from vtn_nb._data.signals import as_data
from vtn_nb._fit import engine
from vtn_nb._fit.refine import joint_step
from vtn_nb._fit.rows import make_blocks
from vtn_nb._fit.start import _random_cores
from vtn_nb._model.basis import lag_basis


@pytest.mark.parametrize("imaginary, outputs", [(0, 2), (1j, 1)], ids=["real", "complex"])
def test_a_sampled_fit_is_as_good_as_an_exact_one(imaginary, outputs, monkeypatch):
    rng, basis = np.random.default_rng(0), lag_basis(20, 1)
    u = 0.3 * (rng.normal(size=8000) + imaginary * rng.normal(size=8000))
    v = np.convolve(u, 0.8 ** np.arange(20))[:8000, None] * np.arange(1, outputs + 1)
    y = v + v**2 * np.roll(v, 3) + 1 + 0.05 * rng.normal(size=v.shape)
    y[100:400, 0] = np.nan
    solved, solve = [], engine.sampled_solve
    monkeypatch.setattr(engine, "sampled_solve", lambda *a: solved.append(solve(*a)) or solved[-1])
    errors = []
    for may_sample in (False, True):
        blocks = make_blocks(as_data(u, y), basis, 23, may_sample)
        cores = _random_cores(outputs, basis.width, 3, 3, seed=0)
        fit, damping = engine.Fit(blocks, basis, cores, 0, 0.01, np.zeros(outputs, y.dtype)), 1.0
        fit.sweep(3)
        for _ in range(6):
            fit, damping = joint_step(fit, damping)
        assert any(solved) == may_sample
        errors.append(engine.output_rmse(fit))
    assert errors[1] == pytest.approx(errors[0], rel=2e-3)
    assert errors[1].max() < 0.052
