import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import (
    A,
    Q,
    R,
    fitted,
    linear_data,
    prior_of,
    sinus_data,
    statsmodels_smoother,
    true_linear_dynamics,
)
from torchnpsem import FunctionDynamics, InputError, LinearDynamics

B = np.array([[1.0], [-0.5]])


@pytest.mark.parametrize("trailing_gap", [0, 4])
def test_forecasts_agree_with_the_kalman_filter(trailing_gap):
    y, z = linear_data(200, missing=0.2)[1], np.random.default_rng(1).normal(size=(210, 1))
    y[200 - trailing_gap :] = np.nan
    dynamics = FunctionDynamics(lambda x, z: x @ x.new_tensor(A).T + z @ x.new_tensor(B).T)
    model = fitted(y, z[:200], 0, dynamics=dynamics, Q=Q, R=R)
    exact = statsmodels_smoother(np.vstack([y, np.full((10, 2), np.nan)]), forcing=z @ B.T)
    forecast = model.forecast(y, 10, z[:200], future_covariates=z[200:], seed=0)
    assert_allclose(forecast.mean, exact.smoothed_state.T[200:], atol=0.06)
    assert_allclose(forecast.std**2, np.einsum("iit->ti", exact.smoothed_state_cov)[200:], rtol=0.1)
    assert (model.forecast(y, 10, z, seed=0).mean == forecast.mean).all()
    with pytest.raises(InputError, match="future_covariates"):
        model.forecast(y, 10, z[:200])


def test_the_likelihood_of_a_linear_model_is_the_kalman_filter_s():
    y = linear_data(300, missing=0.2)[1] * [1, 50] + 7
    model = fitted(y, None, 2, dynamics=LinearDynamics(), Q="full", R="full")
    offset = model(np.zeros((1, 2))).numpy()
    matrix = (model(np.eye(2) * 50).numpy() - offset).T / 50
    exact = statsmodels_smoother(
        y,
        matrix,
        model.Q.numpy(),
        model.R.numpy(),
        forcing=offset.repeat(300, 0),
        prior=prior_of(model),
    )
    assert model.log_likelihood(y) == pytest.approx(exact.llf_obs.sum(), abs=0.01)


def test_the_particle_likelihood_agrees_with_the_kalman_filter_s():
    y = linear_data(300, missing=0.2)[1]
    model = fitted(y, None, 0, dynamics=true_linear_dynamics(), Q=Q, R=R)
    exact = statsmodels_smoother(y, prior=prior_of(model)).llf_obs.sum()
    assert model.log_likelihood(y, seed=0) == pytest.approx(exact, abs=1.5)


def test_a_simulation_follows_the_model(sinus_model):
    states, observations = sinus_model.simulate(3000, seed=0)
    assert_allclose((states[1:] - sinus_model(states[:-1])).var(), sinus_model.Q.item(), rtol=0.1)
    assert_allclose((observations - states).var(), sinus_model.R.item(), rtol=0.1)
    assert_allclose(states.std(), sinus_data(3000)[0].std(), rtol=0.1)


@pytest.mark.effort(0.2)
@pytest.mark.long
def test_a_forecast_band_of_learned_dynamics_covers(sinus_model):
    states, y = sinus_data(1300, seed=5)
    ends = range(20, 1280, 14)
    forecasts = sinus_model.forecast([y[end - 8 : end] for end in ends], steps=3, seed=0)
    bounds = np.array([[bound.numpy() for bound in forecast.interval()] for forecast in forecasts])
    truth = np.array([states[end : end + 3] for end in ends])
    assert 0.9 < ((bounds[:, 0] <= truth) & (truth <= bounds[:, 1])).mean() < 0.99
