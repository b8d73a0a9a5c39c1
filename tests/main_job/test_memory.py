"""Models with memory and seasons, through the public calls."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

from tests.support import (
    Q,
    R,
    covered,
    daily,
    daily_model,
    fitted,
    hasty,
    henon_data,
    linear_data,
    noise,
    prior_of,
    rmse,
    run_command,
    same_state,
    sinus_data,
    statsmodels_smoother,
    true_linear_dynamics,
)
from torchnpsem import (
    CPFBS,
    NPSEM,
    FitWarning,
    FunctionDynamics,
    GaussNewton,
    InputError,
    LinearDynamics,
    evaluate,
    systems,
)


def test_the_default_finds_the_day_the_memory_and_the_noise():
    model, (truth, y) = daily_model(), daily(1000)
    assert model.seasons == [24]
    assert model.order > 1
    lower, upper = model.noise_intervals(0.99)["R"]
    assert lower < 0.09 < upper < 2 * lower
    assert "24 hours" in repr(model)
    y.iloc[500:540] = np.nan
    posterior = model.smooth(y, seed=0)
    assert 0.91 < covered(posterior, truth).mean() < 0.99
    assert rmse(posterior.mean[500:540], truth[500:540]) < 0.7
    lower, upper = posterior.interval(0.95, observed=True)
    assert ((lower[:, 0].numpy() < y) & (y < upper[:, 0].numpy())).mean() > 0.92
    assert (upper - lower).min() > 2 * 1.96 * 0.25


@pytest.mark.parametrize("indexed", [True, False])
def test_a_later_stretch_is_forecast_in_phase(indexed):
    truth, y = daily(1400, seed=5)
    past = y.iloc[1107:1300]
    forecast = daily_model().forecast(past if indexed else past.to_numpy(), 100, seed=0)
    assert rmse(forecast.mean[40:, 0], 2 * np.sin(2 * np.pi * np.arange(1340, 1400) / 24)) < 0.2
    assert covered(forecast, truth[1300:]).mean() > 0.85


@pytest.mark.long
def test_a_day_that_swells_and_fades_is_still_a_season():
    angles = 2 * np.pi * np.arange(2400) / 96
    size = 1 + 0.95 * np.sin(angles / 9.3)
    y = size * (np.sin(angles) + 1.5 * np.cos(2 * angles) + np.sin(3 * angles))
    y += lfilter([0.25], [1, -0.98], noise(2400))
    model = fitted(y, None, 0, dynamics=LinearDynamics(), order="auto", seasons="auto")
    assert model.seasons[0] == 96


def test_a_forecast_follows_the_recent_swing_and_noise():
    model, y = daily_model(), daily(1000)[1]
    season = 2 * np.sin(2 * np.pi * np.arange(1048) / 24)
    rough = y + lfilter([0.6], [1, -1.6, 0.8], noise(1000, 9))
    usual, faded, wild = (model.forecast(x, 48, seed=0) for x in (y, y - season[:1000] / 2, rough))
    assert rmse(usual.mean[24:, 0], season[1024:]) < 0.15
    assert rmse(faded.mean[24:, 0], season[1024:] / 2) < 0.3
    assert wild.std[24:].mean() > 1.3 * usual.std[24:].mean()


def test_a_trend_is_carried_on():
    truth = 0.05 * np.arange(348) + 2 * np.sin(2 * np.pi * np.arange(348) / 12)
    y = truth[:300] + 0.5 * noise(300)
    assert rmse(fitted(y, iterations=None).forecast(y, 48, seed=0).mean[:, 0], truth[300:]) < 0.4


def test_a_first_order_system_keeps_order_1(sinus_model):
    assert (sinus_model.order, sinus_model.seasons, sinus_model.is_linear) == (1, [], False)


def test_a_swing_in_one_of_many_short_sequences_is_no_season():
    y = systems.Lorenz63().simulate(1500, seed=4).observations
    model = fitted(list(y.chunk(15)), iterations=0)
    assert (model.order, model.seasons) == (1, [])


@pytest.mark.long
def test_a_nonlinear_map_of_two_lags_is_learned():
    x = np.zeros(1500)
    for t, shock in enumerate(0.01 * noise(1498), 2):
        x[t] = 1 - 1.2 * x[t - 1] ** 2 + 0.3 * x[t - 2] + shock
    model = fitted(x + 0.01 * noise(1500, 1), iterations=None, seasons=[])
    histories = np.lib.stride_tricks.sliding_window_view(x[100:400], model.order)
    expected = 1 - 1.2 * histories[:, -1] ** 2 + 0.3 * histories[:, -2]
    assert not model.is_linear
    assert rmse(model(histories[..., None].copy()).detach()[:, 0], expected) < 0.03


@pytest.mark.long
def test_a_noisy_covariate_that_shares_the_driver_fills_gaps_without_delay():
    driver = lfilter([0.1], [1, -0.98], noise(3000))
    truth = driver + lfilter([0.04], [1, -0.95], noise(3000, 1))
    y, z = truth + 0.05 * noise(3000, 2), driver + 0.08 * noise(3000, 3)
    hidden = np.arange(3000) % 300 // 50 == 3
    gappy = np.where(hidden, np.nan, y)
    filled = fitted(gappy, z, None, order=8).smooth(gappy, z, seed=0).mean[:, 0]
    assert rmse(filled[hidden], truth[hidden]) < rmse(z[hidden], truth[hidden])


@pytest.mark.long
def test_short_series_get_bands_that_hold_although_R_is_barely_known():
    shares = []
    for seed in range(8):
        truth = lfilter([1], [1, -0.9], noise(60, seed))[:, None]
        y = truth[:, 0] + 2 * noise(60, seed + 50)
        shares.append(covered(fitted(y, iterations=40).smooth(y, seed=0), truth).mean())
    assert np.mean(shares) > 0.88


def test_known_dynamics_get_the_history_oldest_first():
    x = lfilter([0.3], [1, -1.6, 0.8], noise(800))
    dynamics = FunctionDynamics(lambda past: 1.6 * past[:, 1] - 0.8 * past[:, 0])
    model = fitted(x + 0.5 * noise(800, 1), None, 60, dynamics=dynamics, order=2)
    assert [float(model.Q), float(model.R)] == pytest.approx([0.09, 0.25], rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 40}, "too short for order=40"),
        ({"seasons": [500]}, "too short for the season 500"),
        ({"seasons": ["7D"]}, "no evenly spaced time index"),
        ({"seasons": [1.5]}, "at least two steps"),
        ({"seasons": ["often"]}, "not a period"),
        ({"order": "long"}, 'must be "auto" or'),
        ({"order": 0}, "order"),
    ],
)
def test_an_impossible_order_or_season_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fitted(noise(100), **options)


@hasty
def test_a_short_series_gets_a_simpler_model():
    assert fitted(daily(14)[1]).order == 1


def test_R_at_its_floor_is_reported():
    with pytest.warns(FitWarning, match=r"R is at its floor.*observed=True"):
        fitted(lfilter([1], [1, -1.9, 0.95], noise(800)), order=1, seasons=[], iterations=20)


@hasty
def test_the_paper_takes_an_order_too():
    model = NPSEM.paper(order=2)
    model.fit(sinus_data(150)[1], iterations=1, seed=0, progress=False)
    assert model.order == 2


@pytest.mark.long
def test_evaluate_has_a_rival_that_knows_the_season():
    y = daily()[1]
    y.iloc[100:115] = np.nan
    errors = evaluate(y, seed=0, progress=False).table.loc["v", "rmse"]
    assert max(errors["seasonal AR"], errors["npSEM"]) < 0.7 * errors["linear"]


@pytest.mark.long
def test_the_command_names_the_period(capsys):
    daily()[1].rename_axis("time").to_csv("day.csv")
    assert run_command("fit", "day.csv", "--out", "found") == 0
    said = capsys.readouterr()
    assert "seasons of 24 hours" in said.out
    assert "left-out data supported nothing more" in said.err
    assert NPSEM.load("found/model.pt").is_linear


@hasty
def test_and_it_takes_the_order_and_the_seasons():
    daily(100)[1].rename_axis("time").to_csv("day.csv")
    assert run_command("fit", "day.csv", "--out", "told", "--order", 2, "--seasons", "12,1D") == 0
    model = NPSEM.load("told/model.pt")
    assert (model.order, model.seasons) == (2, [12, 24])


@pytest.mark.parametrize(
    ("beat", "seen"),
    [(2, 1), (5, 1), (6, 2)],
)
@pytest.mark.long
def test_values_on_a_beat_are_joined_without_a_faster_twin_of_their_cycle(beat, seen):
    steps = np.arange(2000)
    truth = np.sin(np.outer(steps, [0.5, 0.47, 0.25])) @ [1, 0.3, 0.2]
    truth += lfilter([0.01], [1, -0.98], noise(2000))
    y = pd.Series(truth + 0.03 * noise(2000, 1)).where(steps % beat < seen)
    model = fitted(y, iterations=None)
    assert min(model.seasons, default=np.inf) > 2 * beat
    lines = y.interpolate(limit_direction="both").to_numpy()
    assert rmse(model.smooth(y, seed=0).mean[:, 0], truth) < 1.05 * rmse(lines, truth)


@pytest.mark.long
def test_a_season_is_found_among_scattered_values():
    y = daily(2000)[1].mask(np.random.default_rng(0).random(2000) < 0.8)
    assert fitted(y, iterations=0).seasons[0] == 24


@pytest.mark.long
def test_a_cycle_of_many_harmonics_is_named_by_its_period():
    steps = np.arange(2000)
    saw = steps % 37 / 10 + 0.1 * noise(2000)
    clouds = (0.7 + lfilter([0.1], [1, -0.9], noise(2000))).clip(0.1, 1)
    daylight = np.sin(2 * np.pi * steps / 24).clip(0) * clouds
    for y, period in ((saw, 37), (daylight, 24)):
        y[steps % 211 < 25] = np.nan
        assert fitted(y, iterations=0).seasons == pytest.approx([period], abs=0.01)


@pytest.mark.long
def test_holes_in_a_folding_map_are_smoothed_better_than_they_are_filtered():
    truth, y = henon_data(1000)
    y[300:500] = np.nan
    model, holes = fitted(y[:800], iterations=None), slice(10, None, 5)
    y[800:][holes] = np.nan
    both, past = (
        rmse(call(y[800:], seed=0).mean[holes], truth[800:][holes])
        for call in (model.smooth, model.filter)
    )
    assert both < past < 0.05
    assert same_state(pickle.loads(pickle.dumps(copy.deepcopy(model))), model)


@pytest.mark.parametrize(("variance", "kind"), [(0.005, GaussNewton), (0.3, CPFBS)])
@pytest.mark.long
def test_particles_take_over_where_the_gaussian_is_poor(variance, kind):
    x = 0.1**0.5 * noise(200)
    for t in range(2, 200):
        x[t] += np.sin(3 * x[t - 1]) + 0.3 * x[t - 2]
    y = x + variance**0.5 * noise(200, 1)
    dynamics = FunctionDynamics(lambda past: (3 * past[:, 1]).sin() + 0.3 * past[:, 0])
    model = fitted(y, None, 0, dynamics=dynamics, Q=0.1, R=variance, order=2)
    assert type(model.smoother) is kind
    assert covered(model.smooth(y, seed=0, sweeps=30), x[:, None]).mean() > 0.87
    model.save("model.pt")
    assert type(NPSEM.load("model.pt", dynamics=dynamics).smoother) is kind


def test_the_smoother_that_is_named_is_the_one_that_runs():
    model, y = daily_model(), daily(100)[1]
    twin = copy.deepcopy(model)
    twin.smoother = model.smoother
    twin.save("model.pt")
    assert torch.equal(NPSEM.load("model.pt").smooth(y, seed=0).mean, model.smooth(y, seed=0).mean)
    assert "smoothing by GaussNewton" in str(model.summary())


def test_gauss_newton_serves_a_first_order_model_too():
    y = linear_data(100, missing=0.2)[1]
    model = fitted(y, None, 0, dynamics=true_linear_dynamics(), smoother=GaussNewton(), Q=Q, R=R)
    exact = statsmodels_smoother(y, prior=prior_of(model))
    assert rmse(model.smooth(y, seed=0).mean, exact.smoothed_state.T) < 1e-3


@pytest.mark.long
def test_a_quiet_oscillator_gets_neither_lags_nor_seasons():
    rng, states = np.random.default_rng(0), [np.array([1.0, 3.0])]
    for shock in rng.normal(0, 0.02, (800, 2)):
        x, y = states[-1]
        for _ in range(20):  # the Brusselator
            x, y = x + 0.02 * (1 - 3.5 * x + x * x * y), y + 0.02 * (2.5 * x - x * x * y)
        states.append(np.array([x, y]) + shock)
    model = fitted(np.array(states) + rng.normal(0, 0.2, (801, 2)), iterations=0)
    assert (model.order, model.seasons) == (1, [])


def test_a_season_is_placed_through_a_function_H():
    truth, y = daily(900)
    y = -2 * y.to_numpy()
    model = fitted(y[:600], dynamics=LinearDynamics(), H=lambda x: -2 * x, seasons=[24])
    assert rmse(model.forecast(y[607:800], 48, seed=0).mean, truth[800:848]) < 0.8


def test_values_with_huge_errors_make_no_season():
    y, R = noise(600), np.full((600, 1), 0.09)
    y[:500] += 5 * np.sin(2 * np.pi * np.arange(500) / 24)
    R[:500] = 1e4
    assert fitted(y, None, 0, dynamics=LinearDynamics(), R=R, seasons="auto").seasons == []


def test_the_default_of_Q_can_be_spelled_out():
    y = linear_data(100)[1]
    left_out, spelled, diagonal = (
        fitted(y, dynamics=LinearDynamics(), order=2, **option).Q
        for option in ({}, {"Q": "auto"}, {"Q": "diagonal"})
    )
    assert torch.equal(left_out, spelled)
    assert diagonal[0, 1] == 0 != spelled[0, 1]
