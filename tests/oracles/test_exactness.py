"""The samplers against exact smoothers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import (
    Q,
    R,
    fitted,
    grid_smoother,
    linear_data,
    prior_of,
    rmse,
    sinus_data,
    statsmodels_smoother,
    true_linear_dynamics,
)
from torchnpsem import CPFBS, EnKS, FunctionDynamics
from torchnpsem.systems import Sinus

STEPS, COPIES = 21, 60


def check_against_kalman(smoother, y, sweeps, copies=COPIES, Q=Q, R=R, H=None, oracle_H=None):
    """Copies of one short sequence are independent chains, which a sweep advances together."""

    def repeated(option):
        return np.tile(option, (copies, 1, 1)) if np.ndim(option) == 3 else option

    options = {"smoother": smoother, "Q": Q, "R": repeated(R), "H": repeated(H), "iterations": 0}
    model = fitted([y] * copies, dynamics=true_linear_dynamics(), **options)
    posteriors = model.smooth([y] * copies, seed=1, sweeps=sweeps)
    samples = np.concatenate([posterior.samples for posterior in posteriors])
    exact = statsmodels_smoother(
        y, Q=Q, R=R, H=H if oracle_H is None else oracle_H, prior=prior_of(model)
    )
    offsets = samples - exact.smoothed_state.T
    deviations = np.sqrt(np.einsum("iit->ti", exact.smoothed_state_cov))
    assert np.abs(offsets.mean(0) / deviations).max() < 0.09
    assert_allclose(offsets.var(0), deviations**2, rtol=0.12)
    assert_allclose((offsets.var(0) / deviations**2).mean(), 1, atol=0.025)
    lagged = np.einsum("sti,stj->tij", offsets[:, :-1], offsets[:, 1:]) / len(offsets)
    scale = deviations[:-1, :, None] * deviations[1:, None, :]
    assert np.abs((lagged - exact.smoothed_state_autocov.T[:-1]) / scale).max() < 0.1


@pytest.mark.parametrize(
    ("proposal", "block_length"), [("adapted", 2), ("bootstrap", 5), ("adapted", 50)]
)
def test_cpfbs_reproduces_the_kalman_smoother(proposal, block_length):
    _, y = linear_data(STEPS, missing=0.25)
    sweeps = 400 if block_length == 2 else 150
    check_against_kalman(CPFBS(10, 2, proposal, block_length), y, sweeps)


@pytest.mark.parametrize("proposal", ["adapted", "bootstrap"])
def test_a_single_block_reproduces_the_kalman_smoother(proposal):
    _, y = linear_data(12, missing=0.1)
    check_against_kalman(CPFBS(200, 40, proposal, block_length=1000), y, 300, copies=1)


@pytest.mark.parametrize("proposal", ["adapted", "bootstrap"])
def test_three_particles_stay_exact_through_a_gap_where_none_is_resampled(proposal):
    _, y = linear_data(STEPS)
    y[6:14] = np.nan
    check_against_kalman(CPFBS(3, 2, proposal), y, 150, copies=200)


def test_cpfbs_with_diagonal_noise():
    _, y = linear_data(STEPS, missing=0.25)
    check_against_kalman(CPFBS(10, 2), y, 100, Q=np.diag([0.3, 0.2]), R=np.diag([0.4, 0.1]))


def test_cpfbs_with_fewer_values_than_states_and_H_and_R_per_step():
    rng = np.random.default_rng(3)
    H, noise = rng.normal(0.7, 0.6, (STEPS, 1, 2)), rng.uniform(0.1, 1, (STEPS, 1, 1))
    _, y = linear_data(STEPS, H=H, R=np.eye(1), missing=0.1)
    check_against_kalman(CPFBS(12, 2), y, 150, R=noise, H=H)


def test_cpfbs_with_H_as_a_function():
    H = np.array([[1.0, 0.5], [0.0, 1.0]])
    _, y = linear_data(STEPS, H=H, missing=0.2)
    check_against_kalman(CPFBS(16, 2), y, 150, H=lambda x: x @ x.new_tensor(H).T, oracle_H=H)


@pytest.mark.parametrize("H", [None, np.array([[1.0, 0.5], [0.0, 2.0]])])
def test_enks_with_many_members_agrees_with_the_kalman_smoother(H):
    _, y = linear_data(150, H=H, missing=0.25)
    check_against_kalman(EnKS(2000), y, 4, copies=2, H=H)


def test_enks_follows_covariates():
    z = np.random.default_rng(0).standard_normal((80, 1))
    y = linear_data(80, R=np.eye(1), H=np.ones((1, 2)), missing=0.3)[1]
    dynamics = FunctionDynamics(lambda x, z: 0.6 * x + 2 * z)
    model = fitted(y, z, 0, dynamics=dynamics, smoother=EnKS(2000), Q=0.2, R=0.5)
    one = np.eye(1)
    exact = statsmodels_smoother(
        y, 0.6 * one, 0.2 * one, 0.5 * one, forcing=2 * z, prior=prior_of(model)
    )
    assert rmse(model.smooth(y, z, seed=0, sweeps=3).mean, exact.smoothed_state.T) < 0.02


@pytest.mark.parametrize("proposal", ["adapted", "bootstrap"])
def test_cpfbs_reproduces_a_grid_smoother_on_the_sinus_model(proposal):
    _, y = sinus_data(200)
    y[50:56] = np.nan
    smoother = CPFBS(24, 4, proposal, block_length=8)
    model = fitted(y, None, 0, dynamics=Sinus().dynamics(), smoother=smoother, Q=0.1, R=0.1)
    mean, std, likelihood = grid_smoother(y, lambda x: np.sin(3 * x), 0.1, 0.1, prior_of(model))
    posterior = model.smooth(y, seed=0, sweeps=900)
    assert rmse(posterior.mean[:, 0], mean) < 0.012
    assert rmse(posterior.std[:, 0], std) < 0.012
    assert model.log_likelihood(y, seed=0, particles=5000) == pytest.approx(likelihood, abs=0.7)


def test_bands_reach_their_full_width_in_gaps_that_are_long_but_rare():
    y = np.random.default_rng(0).normal(0, 0.2, (8000, 1)).cumsum(0)
    y[np.arange(len(y)) % 500 // 30 == 8] = np.nan
    model = fitted(y, None, 0, dynamics=FunctionDynamics(lambda x: x), Q=0.04, R=0.001)
    one = np.eye(1)
    exact = statsmodels_smoother(y, one, 0.04 * one, 0.001 * one, prior=prior_of(model))
    middles = np.arange(255, len(y), 500)
    variances = model.smooth(y, seed=0, sweeps=30).std[middles, 0].numpy() ** 2
    assert variances.mean() == pytest.approx(exact.smoothed_state_cov[0, 0, 255], rel=0.25)
