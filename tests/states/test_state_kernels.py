"""Kernels, responses, shares and plots of models with states, against their own predictions."""

from dataclasses import replace
from string import ascii_lowercase

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vtn_nb as vtn
from vtn_nb import plots
from vtn_nb._data.signals import Channels
from vtn_nb._model.lfr import NonlinearLFR
from vtn_nb._model.parts import Parts
from vtn_nb.kernels import frequency_response, kernel, order_shares, signals

ABOUT = np.array([0.7, -3.0])


def tangled(seed, delays):
    """Two inputs and outputs, three states, and two products of a smooth and a clipped signal."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(7, 8)) / 4
    matrix[2:5, :5] /= 2
    matrix[:2, 3:5] = 0
    powers = np.array([[1, 0], [2, 0], [1, 1], [0, 3], [2, 1], [0, 1]])
    terms = np.array([False, True]), np.arange(6) % 2, powers, rng.normal(size=6) / 2
    scaling = np.array([0.5, -2.0]), np.array([2.0, 5.0])
    return NonlinearLFR(matrix, matrix != 0, (3,), (), *terms, np.zeros(3), delays, *scaling)


@pytest.fixture(scope="module", params=["alone", "mixed"])
def model(request):
    terms = [tangled(0, (0, 2))]
    if request.param == "mixed":
        rng = np.random.default_rng(1)
        cores = [rng.normal(size=shape) / 9 for shape in [(2, 7, 2), (2, 7, 1)]]
        train = vtn.VolterraModel(cores, n_inputs=2)._parts.terms[0]
        terms = [
            replace(t, weight=w)
            for t, w in zip([*terms, train, tangled(2, (1, 0))], [0.5, 0.3, 0.2])
        ]
    channels = Channels(2, 2, False, ("a", "b"), ("p", "q"))
    return vtn.VolterraModel._of(
        Parts(tuple(terms), channels, np.array([1.0, -4.0]), np.array([3.0, 0.5]))
    )


def simple(rows, clipped=False, integrators=(), powers=(1,), weights=(1.0,)):
    """One state and one signal: `rows` give z, the next x and y from x, w, u and 1."""
    matrix, count = np.array(rows, float), len(powers)
    terms = np.array([clipped]), np.zeros(count, int), np.c_[list(powers)], np.array(weights)
    lfr = NonlinearLFR(
        matrix, matrix != 0, (1,), integrators, *terms, np.zeros(1), (0,), np.zeros(1), np.ones(1)
    )
    return vtn.VolterraModel._of(Parts((lfr,), Channels(1, 1, True), np.zeros(1), np.ones(1)))


def test_the_kernels_sum_to_the_prediction_order_by_order(model):
    v, rest = np.random.default_rng(0).normal(size=(5, 2)), np.tile(ABOUT, (300, 1))
    parts = []
    for d in range(5):
        p, k = ascii_lowercase[:d], ascii_lowercase[d : 2 * d]
        formula = ",".join([f"z{p}{k}", *map("".join, zip(k, p))]) + "->z"
        parts.append(
            np.einsum(formula, kernel(model, d, lags=range(5), about=ABOUT), *[v[::-1]] * d)
        )

    def errors(size):
        series = np.cumsum(parts * size ** np.arange(5)[:, None], axis=0)
        return np.linalg.norm(series - model.predict(np.r_[rest, ABOUT + size * v])[-1], axis=1)

    assert_allclose(np.log2(errors(0.2) / errors(0.1)), range(1, 6), atol=0.2)


def test_parts_of_a_kernel_are_parts_of_the_whole(model):
    h = kernel(model, 3, lags=np.s_[:6], about=ABOUT)
    assert signals(model) == ("a", "b")
    assert_allclose(h, h.transpose(0, 2, 1, 3, 5, 4, 6), atol=1e-14)
    for options, expected in [
        ({"lags": np.s_[:6], "diagonal": True}, np.einsum("labckkk->labck", h)),
        ({"lags": np.s_[:6, 2:5, 3], "inputs": ("a", "b", "b")}, h[:, 0, 1, 1, :, 2:5, 3]),
        ({"lags": (4, 4, np.uint8([5, 0, 5])), "inputs": "b"}, h[:, 1, 1, 1, 4, 4, [5, 0, 5]]),
        ({"lags": (3, 3, 3), "inputs": 0}, h[:, 0, 0, 0, 3, 3, 3]),
    ]:
        assert_allclose(kernel(model, 3, about=ABOUT, **options), expected, atol=1e-14)


def test_responses_are_the_transforms_of_the_kernels(model):
    f = np.array([-20.0, 0, 7, 31])
    waves = np.exp(-2j * np.pi * np.outer(np.arange(model.memory), f / 100))
    h1, h2 = (kernel(model, d, about=ABOUT) for d in (1, 2))
    for d, expected in (1, h1 @ waves), (2, waves.T @ h2 @ waves):
        found = frequency_response(model, d, f, sample_rate=100, about=ABOUT)
        assert_allclose(found, expected, atol=1e-3 * abs(expected).max())
    cross = frequency_response(model, 2, f, sample_rate=100, about=ABOUT, inputs=("b", "a"))
    assert_allclose(cross, found[:, 1, 0])


def test_a_slow_pole_is_not_cut_off():
    slow, f = simple([[0, 0, 1, 0], [0.9999, 1, 0, 0], [1, 0, 0, 0]]), np.array([0, 1e-5, 0.1])
    assert_allclose(frequency_response(slow, 1, f), 1 / (np.exp(2j * np.pi * f) - 0.9999))


def test_an_integrator_keeps_its_level_and_its_kernels():
    summing = simple([[0, 0, 1, 0], [1, 1, 0, 0], [1, 0, 0, 5]], integrators=(0,))
    assert kernel(summing, 0, about=1) == 5
    assert_allclose(kernel(summing, 3, diagonal=True), [0, -1 / 3])  # from tanh
    assert np.isfinite(frequency_response(summing, 2, [-0.1, 0, 0.1], about=1)).all()
    shares = order_shares(summing, 1 + np.sin(np.arange(9000.0)) / 10, about=1)["share"]
    assert_allclose(shares[[0, "higher"]], [1, 0], atol=0.01)  # the drift is of order 0


@pytest.mark.parametrize("size", [0.1, 30, 1e60])
def test_shares_add_up_whether_or_not_the_series_converges(model, size):
    u = ABOUT + size * np.random.default_rng(0).normal(size=(9000, 2))
    table = order_shares(model, [u, u[:500]], about=ABOUT)
    assert np.isfinite(table.to_numpy()).all()
    assert_allclose(table["share"].groupby("output").sum(), 1)
    if size < 1:
        assert list(table.loc["p"].index) == [*range(8), "higher"]
        assert table["rms"]["p", "higher"] < 1e-4 * table["rms"]["p", 1]


@pytest.mark.parametrize(
    "rows, clipped, message",
    [
        ([[1, 0, 0, 0], [0, -2, 1, 0], [1, 0, 0, 0]], False, "no stable equilibrium at u = "),
        ([[0, 0, 1, 1], [0, 1, 0, 0], [1, 0, 0, 0]], True, "settles on a kink"),
    ],
)
def test_where_there_is_no_series_the_error_says_why(rows, clipped, message):
    odd = simple(rows, clipped)
    for read, arguments in (
        (kernel, [1]),
        (frequency_response, [1, 0.1]),
        (order_shares, [np.ones(9)]),
    ):
        with pytest.raises(ValueError, match=message):
            read(odd, *arguments)
    assert np.isfinite(kernel(odd, 1, about=-9)).all()


def test_a_slice_that_would_take_hours_is_refused_and_the_plot_shows_less():
    slow = simple([[1, 0, 0, 0], [0.999, -0.0005, 1, 0], [1, 0, 0, 0]])
    with pytest.raises(ValueError, match="simulated samples.*fewer lags"):
        kernel(slow, 3, lags=np.s_[:600, :600, 1999])
    for order in 2, 3:
        assert plots.kernel(slow, order, about=1e-3).collections[0].get_array().any()
    plt.close("all")


def test_the_plots_draw_what_the_model_gives(model):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(300, 2))
    y = model.predict(u)
    drawn = plots.prediction(model, u, y, samples=slice(100, 200), output="q").lines[1].get_ydata()
    assert_allclose(drawn, y[100:200, 1])
    assert plots.residuals(model, u, y + rng.normal(size=y.shape)).shape == (2, 3)
    line = plots.kernel(model, 1, output="p", inputs="b", about=ABOUT).lines[1].get_ydata()
    assert_allclose(line, kernel(model, 1, about=ABOUT)[0, 1])
    assert plots.kernel(model, 4, about=ABOUT).shape == (2, 2)
    plt.close("all")
