"""Smoothing by whole passes, against exact smoothers."""

import numpy as np
import pytest
import torch

from tests.support import (
    covered,
    fitted,
    grid_smoother,
    prior_of,
    rmse,
    sinus_data,
    statsmodels_smoother,
)
from torchnpsem import CPFBS, NPSEM, FitWarning, FunctionDynamics, ODEDynamics, systems
from torchnpsem.runtime import effort, torch_threads

A = np.array([[0.9, 0.2], [-0.2, 0.9]])


def rotating(steps, Q, R, seed=0):
    rng, x = np.random.default_rng(seed), np.zeros((steps, 2))
    for t in range(1, steps):
        x[t] = A @ x[t - 1] + Q**0.5 * rng.standard_normal(2)
    y = x + R**0.5 * rng.standard_normal(x.shape)
    y[rng.random(x.shape) < 0.2] = np.nan
    y[40:55] = np.nan
    return y, fitted(
        y, None, 0, dynamics=FunctionDynamics(lambda x: x @ torch.tensor(A).T), Q=Q, R=R
    )


def exact(y, model):
    found = statsmodels_smoother(y, A, model.Q.numpy(), model.R.numpy(), prior=prior_of(model))
    return found.smoothed_state.T, np.einsum("iit->ti", found.smoothed_state_cov) ** 0.5, found


@pytest.mark.parametrize(("Q", "R"), [(0.1, 0.1), (0.1, 0.003), (0.001, 0.3)])
def test_they_reproduce_the_kalman_smoother_and_its_whole_paths(Q, R):
    y, model = rotating(400, Q, R)
    parts = [y[:300], y[300:]]
    for part, found in zip(parts, model.smooth(parts, seed=0), strict=True):
        mean, std, kalman = exact(part, model)
        assert rmse((found.mean.numpy() - mean) / std, 0) < 0.11
        assert (found.std.numpy() / std).mean() == pytest.approx(1, abs=0.03)
        # Paths that were pieced together would have larger steps than the true ones.
        shocks = (found.samples[:, 1:] - found.samples[:, :-1] @ torch.tensor(A).T).numpy()
        spread = np.einsum("iit->ti", kalman.smoothed_state_disturbance_cov)
        squares = (kalman.smoothed_state_disturbance.T**2 + spread)[:-1]
        assert (shocks**2).mean() == pytest.approx(squares.mean(), rel=0.03)


def test_they_reproduce_the_grid_smoother():
    states, y = sinus_data(1000)
    y[100:106] = np.nan
    dynamics = systems.Sinus().dynamics()
    prior = prior_of(fitted(y, None, 0, dynamics=dynamics, Q=0.1, R=0.1))
    mean, std, _ = grid_smoother(y, lambda x: np.sin(3 * x), 0.1, 0.1, prior)
    found = (model := NPSEM(dynamics, Q=0.1, R=0.1)).smooth(y, seed=0)
    assert not model.is_fitted
    chain = NPSEM(dynamics, CPFBS(), Q=0.1, R=0.1).smooth(y, seed=0, sweeps=2)
    assert not torch.equal(model.smooth(y, seed=0, sweeps=2).samples, chain.samples)
    assert rmse(found.mean[:, 0], mean) < 0.1 * rmse(std, 0)
    assert rmse(found.std, 0) == pytest.approx(rmse(std, 0), rel=0.02)
    assert 0.93 < covered(found, states).mean() < 0.97


def test_a_long_series_goes_by_windows_and_threads_change_no_result():
    y, model = rotating(21_000, 0.1, 0.1)
    alone = model.smooth(y, seed=0, sweeps=32)
    with torch_threads(2):
        assert torch.equal(model.smooth(y, seed=0, sweeps=32).samples, alone.samples)
    mean, std, _ = exact(y, model)
    assert rmse((alone.mean.numpy() - mean) / std, 0) < 0.11
    assert (alone.std.numpy() / std).mean() == pytest.approx(1, abs=0.03)


def test_a_value_out_of_the_cloud_s_reach_is_left_to_the_chain():
    y, model = rotating(100, 0.01, 0.01)
    y[55:] += 8  # The gap before it must be bridged by shocks that no particle would draw.
    found = NPSEM(model.dynamics, Q=0.01, R=0.01).smooth(y, seed=0, sweeps=3)
    chain = NPSEM(model.dynamics, CPFBS(), Q=0.01, R=0.01).smooth(y, seed=0, sweeps=3)
    assert torch.equal(found.samples, chain.samples)


def test_uneven_times_give_the_chain_s_answer():
    times = np.random.default_rng(0).uniform(0.2, 2.5, 80).cumsum()
    y, dynamics = np.sin(times)[:, None], ODEDynamics(lambda t, x: t.cos() - 0.5 * x, 1.0)
    chain = NPSEM(dynamics, CPFBS(), Q=0.1, R=0.1).smooth(y, times=times, seed=0, sweeps=150)
    found = NPSEM(dynamics, Q=0.1, R=0.1).smooth(y, times=times, seed=0)
    assert rmse(found.mean, chain.mean) < 0.15 * rmse(chain.std, 0)
    assert rmse(found.std, 0) == pytest.approx(rmse(chain.std, 0), rel=0.04)


def test_sweeps_set_the_samples_and_memory_limits_them(sinus_model):
    y = sinus_data(100)[1]
    for sweeps in (1, 7, 40):
        whole = sinus_model.smooth(y, seed=0, sweeps=sweeps)
        assert len(whole.samples) == 4 * sweeps
    with effort(4e-5):  # Of 20 million values, that leaves room for 800.
        lean = sinus_model.smooth(y, seed=0, sweeps=40)
    assert lean.samples.shape == (8, 100, 1)
    assert torch.equal(lean.mean, whole.mean)


def test_passes_that_disagree_to_the_end_are_reported():
    y = np.random.default_rng(0).normal(0, 2**0.5, (60, 30))
    with pytest.warns(FitWarning, match="4096 particles still disagree"):
        NPSEM(FunctionDynamics(lambda x: 0.9 * x), Q=0.5, R=2.0).smooth(y, seed=0)
