"""Spikes, changing noise and hostile data."""

from itertools import cycle

import numpy as np
import pytest
import torch

from tests.support import covered, fitted, hasty, linear_data, rmse, sinus_data
from torchnpsem import (
    CPFBS,
    LLR,
    AnchoredLLR,
    FitWarning,
    FunctionDynamics,
    InputError,
    NeuralDynamics,
)
from torchnpsem.systems import Lorenz63

STATES, Y = linear_data(200)
RANDOM = np.random.default_rng(0)
WAVE = np.c_[np.sin(np.arange(200) / 5), np.cos(np.arange(200) / 5)]


def changed(rows, value, columns=slice(None)):
    y = Y.copy()
    y[rows, columns] = value
    return y


HARD = {
    "missing at the start": changed(slice(60), np.nan),
    "missing at the end": changed(slice(140, None), np.nan),
    "no complete row": np.where(np.indices(Y.shape).sum(0) % 2, Y, np.nan),
    "nine rows in ten missing": changed(np.arange(200) % 10 > 0, np.nan),
    "a constant stretch": changed(slice(50, 120), 0.7),
    "a constant column": changed(slice(None), 3.0, 1),
    "all constant": np.full((200, 2), 5.0),
    "identical columns": Y[:, [0, 0]],
    "coarsely rounded": np.round(Y / 2),
    "a large offset": Y + 1e12,
    "units far apart": Y * [1e-12, 1e12],
    "an unexplained value": changed(100, 1e6, 0),
    "free of noise": WAVE,
    "a straight line": np.arange(200.0)[:, None],
    "pure noise": RANDOM.normal(size=(200, 2)),
    "a random walk": RANDOM.normal(size=(200, 2)).cumsum(0),
}
SETTINGS = {
    "full": lambda: {"Q": "full", "R": "full"},
    "student and local": lambda: {"Q": "local", "observation_tails": "student"},
}


def check_sensible(model, y):
    posterior = model.smooth(y, seed=0, sweeps=8)
    spread, centre = np.nanstd(y, 0) + 1e-3 * (np.nanstd(y, 0) == 0), np.nanmean(y, 0)
    for matrix in (model.Q, model.R):
        assert torch.linalg.eigvalsh(matrix / torch.tensor(np.outer(spread, spread))).min() > 0
    assert posterior.samples.isfinite().all()
    assert (np.abs(posterior.mean.numpy() - centre) / spread).max() < 20
    assert rmse((posterior.mean.numpy() - y) / spread, 0) < 1.15


@pytest.mark.effort(0.3)
@pytest.mark.parametrize("name", HARD)
def test_hard_data_give_a_sensible_result(name):
    check_sensible(fitted(HARD[name], None, 6), HARD[name])


@hasty
@pytest.mark.parametrize(("name", "setting"), list(zip(HARD, cycle(SETTINGS))))
def test_so_they_do_under_other_noise(name, setting):
    check_sensible(fitted(HARD[name], None, 6, **SETTINGS[setting]()), HARD[name])


@pytest.mark.parametrize(
    ("scales", "options", "message"),
    [
        ([1e-7, 1e7], {"Q": "isotropic"}, 'Q="diagonal", or rescale'),
        ([1e-12, 1e12], {"R": "isotropic"}, 'R="diagonal", or rescale'),
        (1e-25, {"Q": 1.0, "R": 1.0}, "Q is too large"),
        (1e17, {"Q": 1.0, "R": 1.0}, "Q is too small"),
        (1e25, {"R": 1.0}, "R is too small"),
        (1e-25, {"R": np.ones_like(Y)}, "R is too large"),
        (1e25, {"R": np.ones_like(Y)}, "R is too small"),
    ],
)
def test_noise_that_the_units_rule_out_is_refused(scales, options, message):
    with pytest.raises(InputError, match=message):
        fitted(Y * scales, **options)


@hasty
@pytest.mark.parametrize("options", [{"Q": "isotropic"}, {"R": 1.0}])
def test_noise_that_ill_suits_the_units_warns(options):
    with pytest.warns(FitWarning, match="spread"):
        assert fitted(Y * [1e-3, 1], **options).Q.isfinite().all()


@pytest.mark.long
def test_columns_that_are_seen_in_turn_are_not_taken_for_noise():
    states, y = Lorenz63().simulate(600, seed=1)
    y[torch.arange(600)[:, None] % 3 != torch.arange(3)] = torch.nan
    model = fitted(y, None, 30)
    assert model.R.diag().min() > 1
    assert model.R.diag().max() < 10
    assert rmse(model.smooth(y, seed=0, sweeps=10).mean, states) < 2.5


@hasty
@pytest.mark.long
def test_twenty_columns():
    y = RANDOM.normal(size=(300, 3)).cumsum(0) @ RANDOM.normal(size=(3, 20)) + RANDOM.normal(
        size=(300, 20)
    )
    check_sensible(fitted(y), y)


@pytest.mark.long
def test_2000_iterations_in_float32():
    y = sinus_data(100)[1].astype("float32")
    check_sensible(fitted(y, None, 2000, smoother=CPFBS(block_length=4)), y)


@hasty
@pytest.mark.parametrize("make", [AnchoredLLR, LLR, lambda: NeuralDynamics(steps=2)])
@pytest.mark.parametrize("new", [Y[:40] + 100, changed(10, 1e30)[:40], np.full((20, 2), np.nan)])
def test_new_data_far_outside_the_catalog_stay_finite(make, new):
    posterior = fitted(Y, dynamics=make(), iterations=1).smooth(new, seed=0, sweeps=3)
    assert posterior.mean.isfinite().all()
    assert posterior.std.isfinite().all()


@pytest.mark.long
def test_student_tails_find_spikes_and_a_gaussian_fit_suggests_them():
    (states, clean), rng = sinus_data(700), np.random.default_rng(1)
    spiked = rng.random(clean.shape) < 0.02
    y = (
        clean
        + spiked * rng.choice([-1, 1], clean.shape) * rng.uniform(10, 300, clean.shape) * 0.1**0.5
    )
    with pytest.warns(FitWarning, match='observation_tails="student"'):
        fitted(y, None, 10)
    posterior = fitted(y, None, 40, observation_tails="student").smooth(y, seed=0, sweeps=60)
    baseline = fitted(np.where(spiked, np.nan, clean), None, 40)
    assert rmse(posterior.mean, states) < 1.1 * rmse(
        baseline.smooth(np.where(spiked, np.nan, clean), seed=0).mean, states
    )
    assert posterior.outlier_probability[spiked].min() > 0.9
    assert posterior.outlier_probability[~spiked].mean() < 0.02
    assert "x0_outlier" in posterior.to_frame()


@pytest.mark.long
def test_local_noise_covers_in_the_quiet_and_in_the_noisy_region():
    rng, states = np.random.default_rng(0), [0.0]
    for shock in rng.normal(size=2500):
        states.append(
            0.8 * states[-1] + shock * (0.02 + 0.18 / (1 + np.exp(-8 * states[-1]))) ** 0.5
        )
    states = np.array(states[1:])[:, None]
    y = states + 0.2 * rng.normal(size=states.shape)
    model = fitted(y, None, 50, Q="local", order=1, seasons=[])
    quiet, noisy = model.Q_at([[-0.6], [0.6]]).flatten()
    assert 5 < noisy / quiet < 20
    inside = covered(model.smooth(y, seed=0), states)[1:]
    assert 0.92 < inside[states[:-1] < -0.2].mean() < 0.98
    assert 0.92 < inside[states[:-1] > 0.2].mean() < 0.98


def test_a_nonlinear_H_is_seen_through():
    states, rng = linear_data(500)[0] + 5, np.random.default_rng(0)
    y = states**2 + 3 * rng.normal(size=states.shape)
    model = fitted(y, None, 20, H=torch.square)
    assert rmse(model.smooth(y, seed=0, sweeps=50).mean, states) < 0.93 * rmse(
        np.sqrt(np.abs(y)), states
    )


def test_an_unsettled_fit_and_a_stuck_sampler_warn():
    y = sinus_data(500)[1]
    with pytest.warns(FitWarning, match="not settled.*iterations"):
        fitted(y, None, 8)
    with pytest.warns(FitWarning, match=r"hardly mixes.*CPFBS\(particles="):
        fitted(
            y, dynamics=FunctionDynamics(torch.sin), smoother=CPFBS(2, proposal="bootstrap"), R=1e-6
        )
