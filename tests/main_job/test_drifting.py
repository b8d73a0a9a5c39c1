"""A baseline that drifts, and noise that swells."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.signal import lfilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

from tests.support import covered, fitted, rmse, sinus_data, statsmodels_smoother
from torchnpsem import NPSEM, AnchoredLLR, FunctionDynamics, InputError, LinearDynamics
from torchnpsem.fitting.column_lags import without_white
from torchnpsem.ssm.column import Lags


def noise(steps, seed=0):
    return np.random.default_rng(seed).standard_normal(steps)


def persistent(steps, rate=0.7, seed=1):
    return lfilter([1.0], [1, -rate], noise(steps, seed))


def wave(steps, period):
    return np.sin(2 * np.pi * np.arange(steps) / period)


def hourly(values):
    return pd.Series(values, pd.date_range("2024-01-01", periods=len(values), freq="h"))


@pytest.fixture(scope="module")
def wandering():
    level, swing = 0.15 * noise(600, 2).cumsum(), 2 + 0.04 * noise(600, 3).cumsum()
    parts = {"level": level, "season 24": swing * wave(600, 24), "dynamics": 0.3 * persistent(600)}
    y = hourly(sum(parts.values()) + 0.3 * noise(600))
    y.iloc[200:230], y.iloc[400:410] = np.nan, np.nan
    return (
        fitted(y, iterations=None, dynamics=LinearDynamics(), order=1, seasons=[24], drift=True),
        y,
        parts,
    )


def test_with_linear_dynamics_it_agrees_with_statsmodels(wandering):
    model, y, _ = wandering
    season = [{"period": 24, "harmonics": 1}]
    theirs = UnobservedComponents(y.to_numpy(), "llevel", freq_seasonal=season, autoregressive=1)
    theirs = theirs.fit(disp=False, maxiter=200)
    loading, ours = theirs.model.ssm["design"][0], model.smooth(y, seed=0)
    std = np.sqrt(loading @ theirs.smoothed_state_cov.T @ loading)
    assert rmse((ours.mean[:, 0].numpy() - loading @ theirs.smoothed_state) / std, 0) < 0.3
    assert abs(np.log(ours.std[:, 0].numpy() / std)).mean() < 0.15
    assert model.R.item() == pytest.approx(theirs.params[0], rel=0.25)


def test_the_components_add_up_and_are_drawn(wandering):
    model, y, parts = wandering
    posterior = model.smooth(y, seed=0)
    assert list(posterior.components) == list(parts)
    assert_allclose(sum(posterior.components.values()), posterior.mean, atol=1e-6)
    for name, truth in parts.items():
        misses = (posterior.components[name][:, 0].numpy() - truth) / posterior.component_stds[
            name
        ][:, 0].numpy()
        assert rmse(misses, 0) < 1.6
    assert [axes.get_ylabel() for axes in model.plot_components(y).axes] == ["state", *parts]


def test_a_forecast_is_the_filter_and_a_stream_goes_on_from_its_file(wandering):
    model, y, _ = wandering
    filtered, ahead = model.filter(y[:205], seed=0), model.forecast(y[:200], 5, seed=0)
    assert ((ahead.mean - filtered.mean[200:]).abs() < 0.2 * ahead.std).all()
    assert_allclose(ahead.std, filtered.std[200:], rtol=0.2)
    stream = model.stream(start=y.index[0], seed=0)
    for value in y[:30]:
        stream.update(value)
    stream.save("stream.pt")
    last = model.stream(resume="stream.pt").update(y.iloc[30])
    assert_allclose([last.mean, last.std], [filtered.mean[30], filtered.std[30]], rtol=1e-5)


def test_a_fixed_baseline_s_filter_holds_the_doubt_about_the_lags():
    y = hourly(
        np.repeat([3, 6], [400, 100]) * wave(500, 24) + 0.2 * persistent(500) + 0.3 * noise(500)
    )
    y.iloc[486:] = np.nan
    model = fitted(y[:400], dynamics=LinearDynamics(), order=2, seasons=[24], drift=False)
    ahead = model.forecast(y[:486], 1, seed=0)
    assert_allclose(model.filter(y, seed=0).std[486], ahead.std[0], rtol=0.3)


def test_a_later_shift_is_followed_and_a_spike_is_not():
    truth = 3 * wave(600, 24) + 0.3 * persistent(600) + 8 * (np.arange(600) >= 500)
    y = hourly(truth + 0.2 * noise(600))
    model = fitted(y[:400], iterations=None)
    assert rmse(model.forecast(y[:560], 40, seed=0).mean[:, 0], truth[560:]) < 1
    y.iloc[450] += 8
    assert rmse(model.forecast(y[:460], 40, seed=0).mean[:, 0], truth[460:500]) < 1


def test_a_hundred_months_with_a_growing_season_are_forecast():
    truth = 100 * np.exp(0.012 * np.arange(112)) * (1 + 0.3 * wave(112, 12))
    months = pd.date_range("2010-01-01", periods=112, freq="MS")
    y = pd.Series(truth * np.exp(0.02 * noise(112)), months)[:100]
    ahead = fitted(y, iterations=None).forecast(y, 12, seed=0)
    assert rmse(ahead.mean[:, 0] / truth[100:], 1) < 0.04
    assert covered(ahead, truth[100:, None]).mean() > 0.8


def test_a_short_line_is_filled_along_itself():
    truth = 2.0 * np.arange(15)
    y = np.where(np.isin(np.arange(15), [3, 11]), np.nan, truth + 0.1 * noise(15))
    assert rmse(fitted(y, iterations=None).smooth(y, seed=0).mean[:, 0], truth) < 0.3


@pytest.mark.parametrize("zone", ["Europe/Paris", "UTC"])
def test_a_season_keeps_to_the_clock_that_the_data_keep_to(zone):
    times = pd.date_range("2023-03-12", periods=30 * 24, freq="h", tz="Europe/Paris")
    truth = 10 * np.exp(-0.5 * ((times.tz_convert(zone).hour.to_numpy() - 17) / 1.5) ** 2)
    y = pd.Series(truth + 0.5 * noise(len(times)), times)
    model = fitted(y, dynamics=LinearDynamics(), seasons="auto")
    # The clocks change on the fifteenth day.
    assert rmse(model.forecast(y[:300], 120, seed=0).mean[-48:, 0], truth[372:420]) < 0.5


@pytest.mark.long
def test_the_band_follows_the_size_of_the_noise():
    loud = np.arange(1200) // 150 % 2 == 1
    truth = lfilter([1.0], [1, -0.8], np.where(loud, 2.0, 0.3) * noise(1200, 1))
    y = np.where(np.arange(1200) % 5 == 0, np.nan, truth + 0.1 * noise(1200))
    model = fitted(y, iterations=None)
    inside = covered(model.smooth(y, seed=0), truth[:, None])[::5]
    assert all(0.88 < inside[loud[::5] == kind].mean() < 0.995 for kind in (True, False))
    assert model.Q.item() + model.R.item() == pytest.approx((4 + 0.09) / 2, rel=0.3)
    assert "a volatility" in str(model.summary())


@pytest.mark.parametrize("known", [True, False])
def test_a_nonlinear_map_is_smoothed_on_a_level_that_drifts(known):
    states, y = sinus_data(800)
    level = 1.5 * wave(800, 500)[:, None]

    def error(drift):
        dynamics = FunctionDynamics(lambda x: torch.sin(3 * x)) if known else AnchoredLLR()
        model = fitted(
            y + level, iterations=30, dynamics=dynamics, order=1, seasons=[], drift=drift
        )
        return rmse(model.smooth(y + level, seed=0, sweeps=30).mean, states + level)

    assert error(True) < min(0.27, 0.95 * error(False))


def test_where_the_paper_s_model_is_right_the_parts_switch_off(sinus_model):
    y = sinus_data(600)[1]
    assert sinus_model.smooth(y, seed=0).components["level"].std() < 1e-12
    model = fitted(y, iterations=40, order=1, seasons=[], drift=True, volatility=True)
    assert model.smooth(y, seed=0, sweeps=20).components["level"].std() < 0.05
    assert "volatility" not in str(model.summary())
    assert_allclose(model.R, sinus_model.R, rtol=0.2)


def test_a_gap_is_filled_with_a_burst_that_its_neighbour_sees():
    shocks = noise(600) * np.where(np.arange(600) % 100 == 50, 10, 1)
    truth = lfilter([1.0], [1, -0.7], shocks[:, None] + 0.2 * noise((600, 2), 1), axis=0)
    y = truth.copy()
    y[248:253, 0] = np.nan
    model = fitted(y, dynamics=LinearDynamics(), seasons="auto", order=2)
    assert rmse(model.smooth(y, seed=0).mean[248:253, 0], truth[248:253, 0]) < 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": "yes"}, "drift must be"),
        ({"volatility": True, "Q": 1.0, "R": 1.0}, "Leave out Q or R"),
    ],
)
def test_what_cannot_be_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        NPSEM(**options)


def test_lags_with_a_unit_root_keep_their_noise():
    fading = 0.8 ** np.arange(32)[::-1]  # as a walk seen through noise
    slopes = (1 - 1e-14) * fading / fading.sum()
    assert without_white(Lags(slopes.tolist(), [], 1.0, 0.1)) is None


@pytest.fixture(scope="module")
def turning():
    """Two states that turn, seen by sensors that each wander by themselves."""
    rng, A, states = (
        np.random.default_rng(0),
        np.array([[0.9, -0.3], [0.3, 0.9]]),
        np.zeros((400, 2)),
    )
    for t in range(1, 400):
        states[t] = A @ states[t - 1] + 0.3 * rng.standard_normal(2)
    H, drift = np.array([[1, 0.5], [0, 1], [1, -1]]), 0.08 * rng.standard_normal((400, 3)).cumsum(0)
    signals = states @ H.T + drift - drift.mean(0)
    return A, H, states, signals, rng.normal(signals, 0.3)


def test_under_H_a_drift_is_told_from_the_state_nearly_as_well_as_by_an_exact_smoother(turning):
    A, H, states, _, y = turning
    model = fitted(y, iterations=20, dynamics=LinearDynamics(), H=H, drift=True)
    parts = block_diag(A, np.eye(3)), np.diag([0.09] * 2 + [0.0064] * 3), 0.09 * np.eye(3)
    exact = statsmodels_smoother(
        y, *parts, np.c_[H, np.eye(3)], np.zeros((400, 5)), (np.zeros(5), np.eye(5))
    )
    posterior = model.smooth(y, seed=0, sweeps=20)
    assert rmse(posterior.mean, states) < 1.3 * rmse(exact.smoothed_state[:2].T, states)
    assert covered(posterior, states).mean() > 0.85
    assert_allclose(model.R.diagonal(), 0.09, rtol=0.4)


@pytest.mark.parametrize("part", ["drift", "volatility"])
def test_behind_a_decoder_it_raises_the_likelihood_and_every_call_runs(turning, part):
    _, H, states, _, y = turning
    if part == "volatility":
        swell = np.where(np.arange(400) // 50 % 2, 1.0, 0.1)[:, None]
        y = np.random.default_rng(1).normal(states @ H.T, swell)
    options = {"dynamics": LinearDynamics(), "state_dim": 2, "decoder": "linear", "iterations": 8}
    plain = fitted(y, **options).log_likelihood(y[:120], seed=0)
    model = fitted(y, **options | {"dynamics": LinearDynamics(), part: True})
    assert model.log_likelihood(y[:120], seed=0) > plain + 10
    assert rmse(model.smooth(y, seed=0, sweeps=5).observation_mean, y) < 0.8
    assert model.forecast(y, 3, seed=0).observation_std.isfinite().all()
    assert model.simulate(5, seed=0).observations.isfinite().all()
    stream = model.stream(seed=0)
    assert_allclose(
        [stream.update(row).mean for row in y[:8]], model.filter(y[:8], seed=0).mean, atol=1e-4
    )
