"""The plots draw the right numbers, on the axes given, for awkward data too."""

import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_kernels import ENVELOPE, averaged, draw

import vtn_nb as vtn
from vtn_nb import plots
from vtn_nb.kernels import kernel

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "error::UserWarning", "ignore::DeprecationWarning"
)
NAMES = {"input_names": (r"$\nosuch$", "_b"), "output_names": ("cost $_ in $", "z")}


@pytest.fixture(autouse=True)
def no_global_style():
    plt.close(plt.figure())
    before = dict(plt.rcParams)
    yield
    plt.close("all")
    assert dict(plt.rcParams) == before


def changed(model, **changes):
    return vtn.VolterraModel._of(replace(model._parts, **changes))


def rendered(result):
    """The panels, after checking that they can be drawn and are labelled."""
    panels = np.ravel(result)
    panels[0].figure.draw_without_rendering()
    assert all(panel.get_xlabel() and panel.get_ylabel() for panel in panels)
    return panels


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def band_edge(ax):
    return ax.collections[0].get_paths()[0].vertices[:, 1].max()


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 600)
    x = np.convolve(u, [1, 0.7, -0.5])[:600]
    return u, x + x**2 + 0.05 * rng.normal(size=600)


@pytest.fixture(scope="module")
def searched(data):
    return vtn.grid_search(*data, orders=[1, 2], memories=[1, 2, 3], sweeps=[1, 2])


def test_prediction_draws_the_measurement_the_model_and_the_band(data, searched):
    u, y = data[0], data[1].copy()
    y[[20, 22]] = np.nan
    ax = plt.subplots()[1]
    assert plots.prediction(searched, u, y, samples=slice(10, 60), ax=ax) is ax
    mean, std = searched.predict(u, return_std=True)
    assert_array_equal(ax.lines[0].get_xydata().T, [np.arange(10, 60), y[10:60]])
    assert np.flatnonzero(ax.lines[0].get_markevery()).tolist() == [11]
    assert_allclose(ax.lines[1].get_ydata(), mean[10:60])
    assert_allclose(band_edge(ax), (mean + 1.96 * std)[10:60].max())
    assert "50 of 600" in ax.get_xlabel() and len(plt.get_fignums()) == 1


def test_records_are_drawn_end_to_end_and_given_cores_have_no_band(data):
    model, records = averaged(), [np.split(signal, [200]) for signal in data]
    (ax,) = rendered(plots.prediction(model, *records, samples=slice(150, None)))
    drawn = np.vstack([line.get_xydata() for line in ax.lines if line.get_label() == "predicted"])
    assert_allclose(drawn.T, [np.arange(150, 600), np.concatenate(model.predict(records[0]))[150:]])
    assert legend(ax) == ["measured", "predicted"]


def test_several_channels_with_awkward_names():
    model = averaged(inputs=2, outputs=2)
    model = changed(model, channels=replace(model._parts.channels, **NAMES))
    values = np.random.default_rng(0).normal(size=(2, 80, 2))
    u, y = (
        pd.DataFrame(v, columns=names).iloc[:, ::-1] for v, names in zip(values, NAMES.values())
    )
    first, second = rendered(plots.prediction(model, u, y))
    assert first.get_ylabel() == r"cost \$_ in \$"
    assert_array_equal(second.lines[0].get_ydata(), y["z"])
    assert plots.prediction(model, u, y, output="z").get_ylabel() == "z"
    tests = rendered(plots.residuals(model, u, y))
    assert len(tests) == 6 and "with _b" in legend(tests[1])
    lines = rendered(plots.kernel(model, 1))[1].lines[1:]
    assert_allclose([line.get_ydata() for line in lines], kernel(model, 1)[1])
    assert lines[0].get_linestyle() != lines[1].get_linestyle()
    assert len(rendered(plots.kernel(model, 2))) == 4
    (cross,) = rendered(plots.kernel(model, 2, output=1, inputs=(0, "_b")))
    assert_allclose(cross.collections[0].get_array().T, kernel(model, 2)[1, 0, 1])


@pytest.mark.parametrize("part", ["abs", "imag"])
def test_complex_signals(part):
    model = changed(averaged(is_complex=True, lifts=ENVELOPE, centred=False), noise=np.ones(1))
    u, y = draw(np.random.default_rng(0), (2, 100), True)
    y[5], view = np.nan, getattr(np, part)
    (ax,) = rendered(plots.prediction(model, u, y, part=part))
    assert_allclose(ax.lines[1].get_ydata(), view(model.predict(u)))
    assert np.isnan(ax.lines[0].get_ydata()[5]) and part in ax.get_ylabel()
    assert_allclose(band_edge(ax), view(model.predict(u)).max() + 1.96 / 2**0.5)
    (ax,) = rendered(plots.kernel(model, 1, part=part))
    assert_allclose(ax.lines[3].get_ydata(), view(kernel(model, 1, inputs="abs(u)")))


@pytest.mark.parametrize("is_complex", [False, True])
def test_residual_tests_find_what_is_missing_at_its_lag(is_complex):
    u, noise = draw(np.random.default_rng(0), (2, 4000), is_complex)
    y = u + 0.5 * np.roll(u, 3) + 0.3 * abs(np.roll(u, 7)) ** 2 + noise + np.roll(noise, 2)
    y[::9] = np.nan
    identity = vtn.VolterraModel([np.reshape([0, 1], (1, 2, 1))])
    panels = rendered(plots.residuals(identity, np.split(u, [1500]), np.split(y, [1500])))
    for ax, lag in zip(panels, [2, 3, 7], strict=True):
        at, values = ax.lines[0].get_data()
        assert at[abs(values).argmax()] == lag and values.max() > 3 * band_edge(ax)
        assert np.mean(abs(values) > band_edge(ax)) < 0.2
    error = (y - u)[3:]
    direct = np.corrcoef(error[~np.isnan(error)], u[:-3][~np.isnan(error)])[0, 1]
    assert_allclose(panels[1].lines[0].get_ydata()[43], abs(direct), atol=0.01)


def test_residuals_of_a_perfect_model_a_constant_input_and_a_short_record():
    model = averaged()
    for u in np.full(30, 0.1), np.arange(6.0):
        for ax in rendered(plots.residuals(model, u, model.predict(u))):
            assert not ax.lines[0].get_ydata().any()


def test_grid_and_l_curve_show_the_history(searched):
    history = searched.history
    best = history[history["selected"]].iloc[0]
    (ax,) = rendered(plots.grid(searched))
    least = history.groupby(["order", "memory"])["validation_rmse"].min()
    assert [text.get_text() for text in ax.texts] == [f"{value:.3g}" for value in least]
    assert ax.patches[0].get_center().tolist() == [best["memory"] - 1, best["order"] - 1]
    assert plots.grid(searched, x="sweeps", value="norm").images[0].get_array().shape == (2, 2)
    (ax,) = rendered(plots.l_curve(searched))
    drawn = np.vstack([line.get_xydata() for line in ax.lines])
    assert sorted(drawn.tolist()) == sorted(history[["norm", "validation_rmse"]].values.tolist())


def test_the_path_of_auto_select(data):
    model = vtn.auto_select(*data, max_order=3, max_memory=4, start_memory=1)
    (ax,) = rendered(plots.search_path(model))
    assert_array_equal(ax.lines[0].get_xydata(), model.history[["memory", "order"]])
    assert ax.collections[-1].get_offsets().tolist() == [[model.memory, model.order]]
    assert len(rendered(plots.l_curve(model))[0].lines) == model.history["memory"].nunique()


def test_the_paths_of_identify(data):
    model = vtn.identify(*data, order=2, rank=1, effort=0.2)
    (ax,) = rendered(plots.search_path(model))
    assert len(ax.lines) == model.history["path"].nunique()
    assert len(ax.collections[-1].get_offsets()) == (model.history["weight"] > 0).sum()


@pytest.mark.parametrize("errors", [[0, 0, 0], [np.nan, np.inf, 1], [0, 1e-300, 1e200], [1]])
def test_histories_with_degenerate_errors(errors):
    rows = [
        {"step": "order", "order": k + 1, "memory": 30**k, "norm": 1.0, "validation_rmse": error}
        for k, error in enumerate(errors)
    ]
    model = changed(averaged(), history=tuple({**r, "selected": r is rows[-1]} for r in rows))
    for plot in plots.search_path, plots.grid, plots.l_curve:
        assert any("selected" in label for label in legend(rendered(plot(model))[0]))


def test_a_ridge_and_a_long_tail_do_not_blank_the_map():
    g, spike = np.r_[0, 0.9 ** np.arange(300)], np.eye(301)[3]
    left = np.stack([g, 100 * spike], axis=1)[None]
    model = vtn.VolterraModel([left, np.stack([g, spike])[..., None]])
    mesh = plots.kernel(model, 2).collections[0]
    assert mesh.get_clim() == (-0.9, 0.9) and mesh.colorbar.extend == "both"
    assert len(mesh.get_array()) < 50
    assert len(plots.kernel(model, 2, lags=slice(None)).collections[0].get_array()) == 300


def test_kernels_of_high_order_are_sliced_where_they_are_large():
    model = vtn.VolterraModel([np.reshape([1, 0, 0.2, 0.9, 0.1], (1, 5, 1))] * 7)
    (ax,) = rendered(plots.kernel(model, 3))
    assert_allclose(ax.collections[0].get_array(), kernel(model, 3)[:, :, 2], atol=1e-14)
    (ax,) = rendered(plots.kernel(model, 7, diagonal=True, lags=slice(1, 3)))
    assert_allclose(ax.lines[1].get_xydata(), [[1, 0.2**7], [2, 0.9**7]])
    assert not rendered(plots.kernel(model, 8))[0].collections[0].get_array().any()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m, u, y: plots.prediction(m, u, y, output="x"), "output must be"),
        (lambda m, u, y: plots.prediction(m, u, y, samples=100), "slice"),
        (lambda m, u, y: plots.prediction(m, u, y, samples=slice(900, None)), "600 samples"),
        (lambda m, u, y: plots.prediction(m, u, y, part="phase"), "part must be"),
        (lambda m, u, y: plots.residuals(m, u, y, ax=[None]), "3 matplotlib Axes"),
        (lambda m, u, y: plots.residuals(m, u, np.nan * y), "fewer than 4"),
        (lambda m, u, y: plots.residuals(m, u, y, skip=600), "fewer than 4"),
        (lambda m, u, y: plots.search_path(m), "auto_select or identify"),
        (lambda m, u, y: plots.grid(m, value="vaf"), "no column 'vaf'"),
        (lambda m, u, y: plots.grid(m, x="order"), "must differ"),
        (lambda m, u, y: plots.l_curve(averaged()), "grid_search"),
        (lambda m, u, y: plots.kernel(m, 0), "order must be"),
        (lambda m, u, y: plots.kernel(m, 3, lags=slice(None)), "3 axes free"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_figure(data, searched, call, message):
    with pytest.raises(ValueError, match=message):
        call(searched, *data)
    assert not plt.get_fignums()


@pytest.mark.parametrize(("step", "unit"), [(None, "cycles per sample"), (0.004, "Hz")])
def test_a_frequency_response_is_in_hertz_if_time_is_known(step, unit):
    model = vtn.VolterraModel([[[[0], [1], [0.5]]]])
    model = changed(model, channels=replace(model._parts.channels, sample_time=step))
    (ax,) = rendered(plots.frequency_response(model))
    f, gain = ax.lines[0].get_data()
    assert ax.get_xlabel() == f"frequency ({unit})"
    assert_allclose(f[-1], 125 if step else 0.5)
    assert_allclose(gain, 20 * np.log10(abs(1 + 0.5 * np.exp(-2j * np.pi * f * (step or 1)))))


def test_a_frequency_response_has_a_line_from_each_input_to_each_output():
    gains = np.array([[0, 1, 10], [0, 100, 0]])[:, :, None]
    first, second = rendered(plots.frequency_response(vtn.VolterraModel([gains], n_inputs=2)))
    assert_allclose([line.get_ydata()[0] for line in first.lines], [0, 20], atol=1e-9)
    assert_allclose(second.lines[0].get_ydata(), 40)
    assert second.lines[1].get_ydata().mask.all()


def test_a_complex_frequency_response_has_both_signs():
    (ax,) = rendered(plots.frequency_response(vtn.VolterraModel([[[[0], [1], [0.5j]]]])))
    f, gain = ax.lines[0].get_data()
    assert_allclose([f[gain.argmax()], f[gain.argmin()]], [0.25, -0.25], atol=1e-3)


@pytest.fixture
def no_noise_model():
    warnings.filterwarnings("ignore", "This model has no noise model")  # pytest undoes it


@pytest.mark.usefixtures("no_noise_model")
def test_a_forecast_is_drawn_from_the_outputs_before_its_start(data, searched):
    u, y = data[0], data[1] + np.linspace(0, 3, 600)
    hidden = np.where(np.arange(600) < 500, y, np.nan)
    mean, std = searched.forecast(u, hidden, return_std=True)
    for given in ({"y": y, "start": 500}, {"y": hidden}):
        (ax,) = rendered(plots.forecast(searched, u, steps=10, **given))
        assert_array_equal(ax.lines[0].get_xydata().T, [np.arange(480, 510), given["y"][480:510]])
        assert_allclose(ax.lines[1].get_ydata(), np.r_[[np.nan] * 20, mean[500:510]])
        assert_allclose(band_edge(ax), (mean + 1.96 * std)[500:510].max())
    with pytest.raises(ValueError, match="start must be one of the 600 samples"):
        plots.forecast(searched, u, y, start=600)


@pytest.mark.usefixtures("no_noise_model")
def test_each_horizon_is_scored_on_the_same_samples(data, searched):
    u, y = data[0], data[1] + np.linspace(0, 3, 600)
    (ax,) = rendered(plots.horizon(searched, u, y, steps=8))
    curves = {line.get_label(): dict(line.get_xydata()) for line in ax.lines}
    for steps in (1, 8):
        rivals = searched.forecast(u, y, steps), np.roll(y, steps), searched.predict(u)
        for name, rival in zip(["forecast", "last value", "simulation"], rivals):
            assert_allclose(curves[name][steps], np.sqrt(np.mean((y - rival)[8:] ** 2)))
    with pytest.raises(ValueError, match="steps=600 leaves no sample"):
        plots.horizon(searched, u, y, steps=600)


@pytest.mark.usefixtures("no_noise_model")
@pytest.mark.parametrize("plot", [plots.forecast, plots.horizon])
def test_forecasts_of_several_complex_outputs_with_gaps_and_no_band(plot):
    u, y = np.random.default_rng(0).normal(size=(2, 90, 4)).view(complex)
    y[::5, 0] = np.nan
    panels = rendered(plot(averaged(inputs=2, outputs=2), [u, u], [y, y], steps=5))
    assert len(panels) == 2 and not {"expected", "95 % band"} & set(legend(panels[0]))
