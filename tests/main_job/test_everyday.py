"""Filling in one call, the live filter, and a model that explains itself."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pytest
import torch
import xarray
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from tests.support import (
    REAL_DATA,
    daily,
    daily_model,
    fitted,
    grid_smoother,
    linear_data,
    needs_real_data,
    noise,
    prior_of,
    rmse,
    run_command,
    sinus_data,
    statsmodels_smoother,
)
from torchnpsem import NPSEM, InputError, LinearDynamics, __version__, impute, read_table
from torchnpsem.monitoring.figures import new_figure
from torchnpsem.sklearn import NPSEMImputer

STATES, Y = linear_data(150, missing=0.15)
FRAME = pd.DataFrame(Y, pd.date_range("2024-01-01", periods=150, freq="h"), ["a", "b"])
QUICK = NPSEM(LinearDynamics(), order=2)
KINDS = {
    "array": Y.astype(np.float32),
    "column": Y[:, 0],
    "masked": np.ma.masked_invalid(Y),
    "tensor": torch.tensor(Y),
    "batch": torch.tensor(Y).view(2, 75, 2),
    "series": FRAME["a"],
    "polars": polars.DataFrame({"a": Y[:, 0], "b": Y[:, 1]}, nan_to_null=True),
    "xarray": xarray.DataArray(Y.T, {"kind": ["a", "b"], "time": FRAME.index}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_impute_gives_back_what_it_was_given(kind):
    given, filled = KINDS[kind], impute(KINDS[kind], model=QUICK, seed=0)
    before, after = (np.asarray(x.to_numpy() if kind == "polars" else x) for x in (given, filled))
    assert (type(filled), after.dtype, after.shape) == (type(given), before.dtype, before.shape)
    assert np.isnan(before).any()
    assert np.array_equal(after[~np.isnan(before)], before[~np.isnan(before)])
    states = (
        STATES.T if kind == "xarray" else STATES if before.ndim > 1 else STATES[:, 0]
    ).reshape(after.shape)
    assert rmse(after[np.isnan(before)], states[np.isnan(before)]) < 0.9 * STATES.std()


def test_a_frame_keeps_its_labels_types_and_words():
    frame = FRAME.astype({"a": "float32"}).assign(
        b=(10 * FRAME["b"]).round().astype("Int64"), note="x"
    )
    filled = impute(frame, model=QUICK, seed=0)
    assert filled.notna().all(axis=None)
    assert filled.where(frame.notna()).equals(frame)
    assert not QUICK.is_fitted


def test_impute_follows_a_season_through_a_gap():
    truth, y = daily()
    y.iloc[300:340] = np.nan
    assert rmse(impute(y, seed=0).iloc[300:340], truth[300:340, 0]) < 0.7


def test_the_transformer_passes_scikit_learn_s_checks_and_works_in_a_pipeline():
    imputer = NPSEMImputer(NPSEM(LinearDynamics(), start_iterations=2, fit_uncertainty=False), 0, 0)
    excused = {"check_estimators_overwrite_params": "copies of a torch module hash differently"}
    check_estimator(imputer, on_skip=None, expected_failed_checks=excused)
    pipeline = make_pipeline(imputer, LinearRegression()).set_output(transform="pandas")
    assert pipeline.fit(FRAME, STATES[:, 0]).score(FRAME, STATES[:, 0]) > 0.6
    assert pipeline[0].transform(FRAME).index.equals(FRAME.index)


@pytest.mark.parametrize("H", [None, np.array([[1.0, 0.5], [0.0, 2.0]])])
def test_filter_stream_and_residuals_agree_with_statsmodels(H):
    z = noise(150)[:, None]
    model = fitted(Y, z, 0, dynamics=LinearDynamics(), Q="full", R="full", H=H, covariate_lags=0)
    origin, *columns = model(np.r_[np.zeros((1, 2)), np.eye(2)], np.zeros((3, 1))).numpy()
    forcing = model(np.zeros((150, 2)), z).numpy()
    exact = statsmodels_smoother(
        Y, (columns - origin).T, model.Q.numpy(), model.R.numpy(), H, forcing, prior_of(model)
    )
    stream, found = model.stream(), model.filter(Y, z)
    updates = [stream.update(*row) for row in zip(Y, z, strict=True)]
    std = np.einsum("iit->ti", exact.filtered_state_cov) ** 0.5
    for mean, spread in (
        (found.mean, found.std),
        ([u.mean for u in updates], [u.std for u in updates]),
    ):
        assert_allclose(np.stack(list(mean)), exact.filtered_state.T, atol=1e-4)
        assert_allclose(np.stack(list(spread)), std, atol=1e-4)
    whole = ~np.isnan(Y).any(1)
    errors = (
        exact.forecasts_error.T / np.einsum("iit->ti", exact.forecasts_error_cov).clip(1e-9) ** 0.5
    )
    assert_allclose(model.residuals(Y, z)[whole], errors[whole], atol=1e-3)


def test_with_memory_the_filter_ends_where_the_smoother_does():
    z = noise(150)
    model = fitted(
        FRAME, z, 1, dynamics=LinearDynamics(), order=3, seasons=[12], fit_uncertainty=False
    )
    filtered, smoothed = (call(FRAME[:90], z[:90]) for call in (model.filter, model.smooth))
    assert_allclose(filtered.mean[-1], smoothed.mean[-1], atol=1e-3)
    assert_allclose(filtered.std[-1], smoothed.std[-1], atol=1e-3)


def test_the_particle_filter_agrees_with_a_grid(sinus_model):
    y, noises = sinus_data(40, 3)[1], (float(sinus_model.Q), float(sinus_model.R))
    exact = [
        grid_smoother(y[:end], lambda x: sinus_model(x).numpy(), *noises, prior_of(sinus_model))[0][
            -1
        ]
        for end in range(1, 41, 3)
    ]
    assert rmse(sinus_model.filter(y, seed=0).mean[::3, 0], exact) < 0.03


@pytest.mark.parametrize("seasonal", [False, True])
def test_later_data_never_change_an_earlier_output(seasonal, sinus_model):
    model, (truth, y) = (daily_model(), daily(307)) if seasonal else (sinus_model, sinus_data(307))
    truth, y = truth[7:], np.asarray(y)[7:]
    whole, changed = (model.filter(x, seed=0) for x in (y, np.r_[y[:100], -y[100:150]]))
    assert torch.equal(whole.mean[:100], changed.mean[:100])
    assert rmse(whole.mean[100:], truth[100:]) < 0.3


@pytest.mark.parametrize("seasonal", [False, True])
def test_a_stream_survives_bad_input_and_being_saved(seasonal, sinus_model):
    model, y = (
        (daily_model(), daily(60)[1].to_numpy()) if seasonal else (sinus_model, sinus_data(60)[1])
    )
    plain, tried = model.stream(seed=0), model.stream(seed=0)
    for value in y[:30]:
        plain.update(value), tried.update(value)
    for wrong, message in (([1.0, 2.0], "shape"), (np.inf, "infinite"), ("a", "real numbers")):
        with pytest.raises(InputError, match=message):
            tried.update(wrong)
    tried.save("stream.pt")
    streams = plain, tried, model.stream(resume="stream.pt"), pickle.loads(pickle.dumps(tried))
    for value in (np.nan, *y[30:]):
        first, *others = (stream.update(value) for stream in streams)
        assert all(torch.equal(first.lower, other.lower) for other in others)
    assert first.surprise.isfinite().all()


def test_the_diagnostics_pass_a_right_model_and_flag_a_wrong_one(sinus_model):
    assert daily_model().diagnose(daily(1000, 4)[1]).passed
    assert sinus_model.diagnose(sinus_data(600, 4)[1]).passed
    tide = np.sin(2 * np.pi * np.arange(800) / 12.42) + lfilter([0.03], [1, -0.9], noise(800))
    wrong = fitted(tide, order=1, seasons=[])
    assert "correlated" in wrong.diagnose(tide).doubts[0]
    assert "misses some memory" in str(wrong.summary())
    assert "doubt" in wrong.plot_diagnostics(tide).get_suptitle()


@needs_real_data
@pytest.mark.long
def test_the_summary_calls_a_nearly_linear_buoy_nearly_linear():
    heights = read_table(REAL_DATA / "ndbc_46097_realtime.txt", "WVHT", quiet=True).frame[1::6]
    assert fitted(np.log(heights), iterations=None).summary().nonlinearity < 0.15


def test_the_summary_and_the_map_survive_saving(sinus_model):
    sinus_model.save("model.pt")
    model = NPSEM.load("model.pt")
    summary, (catalog, mapped) = model.summary(), model.plot_dynamics().axes[0].lines
    assert str(summary) == str(sinus_model.summary())
    assert (summary.iterations, summary.order) == (40, 1)
    assert summary.nonlinearity > 0.5
    lower, upper = summary.noise.loc["x0", ["R from", "R to"]]
    assert 0.04 < lower < float(model.R) < upper < 0.14
    assert rmse(mapped.get_ydata(), np.sin(3 * catalog.get_xdata())) < 0.15
    assert daily_model().summary().seasons == ["24 hours"]


def test_a_model_of_format_1_explains_itself_too():
    model = NPSEM.load(Path(__file__).parents[1] / "formats" / "1" / "anchored_model.pt")
    assert "order 1" in str(model.summary())
    assert len(model.plot_dynamics().axes[0].lines) == 1


def test_a_forecast_is_drawn_after_its_past_and_goes_to_xarray():
    y, axes = daily(100)[1], new_figure(4, 3).subplots()
    forecast = daily_model().forecast(y, 12, seed=0)
    assert forecast.plot(ax=axes) is axes.figure
    assert_allclose(axes.lines[-1].get_ydata(), y[-36:])
    assert_allclose(
        forecast.to_xarray()["upper"].sel(component="v"), forecast.to_frame()["v_upper"]
    )


def test_the_commands(capsys):
    FRAME.rename_axis("time").to_csv("in.csv")
    assert (
        run_command("impute", "in.csv", "--columns", "a,b", "--out", "out.csv", "--iterations", 2)
        == 0
    )
    filled = pd.read_csv("out.csv", index_col=0)
    assert filled.notna().all(axis=None)
    assert_allclose(filled.where(~np.isnan(Y)), Y)
    assert run_command("--version") == run_command("--help") == 0
    printed = capsys.readouterr().out
    assert f"torchnpsem {__version__}" in printed
    assert "..." not in printed.partition("Commands:")[2]
