import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from tests.support import A, Q, R, fitted, linear_data, prior_of, rmse, statsmodels_smoother
from torchnpsem import LinearDynamics


def test_the_likelihood_is_maximised_where_em_would_crawl():
    rng, states = np.random.default_rng(0), [0.0]
    z = rng.normal(size=(600, 1))
    for forcing in z[:, 0]:
        states.append(0.97 * states[-1] + 0.05 * forcing + 0.06 * rng.normal())
    y = np.array(states[1:])[:, None] + 0.5 * rng.normal(size=(600, 1))
    model = fitted(y, z, 0, dynamics=LinearDynamics(), covariate_lags=0)

    def loss(point):
        a, b, c, q, r = (np.full((1, 1), value) for value in point)
        found = statsmodels_smoother(y, a, q * q, r * r, forcing=z * b + c, prior=prior_of(model))
        return -found.llf_obs.sum()

    best = minimize(loss, [0.97, 0.05, 0.0, 0.06, 0.5], method="Nelder-Mead")
    assert model.log_likelihood(y, z) == pytest.approx(-best.fun, abs=0.02)
    few_steps = fitted(y, z, 0, dynamics=LinearDynamics(), covariate_lags=0, start_iterations=10)
    assert few_steps.log_likelihood(y, z) < -best.fun - 1


@pytest.mark.parametrize("form", ["isotropic", "diagonal", "full"])
def test_plain_em_never_lowers_the_likelihood(form):
    _, y = linear_data(150, missing=0.2)
    options = {"dynamics": LinearDynamics(), "Q": form, "R": form, "iterations": 0}
    values = [
        fitted(y, start_iterations=n, **options).log_likelihood(y) for n in (0, 1, 2, 6, 20, None)
    ]
    assert (np.diff(values) > 0).all()


def test_a_long_series_is_fitted_on_stretches_of_it():
    model = fitted(linear_data(24_000)[1], None, 0, dynamics=LinearDynamics(), Q="full", R="full")
    assert_allclose((model(np.eye(2)) - model(np.zeros((2, 2)))).T, A, atol=0.05)
    assert_allclose(model.Q, Q, atol=0.05)
    assert_allclose(model.R, R, atol=0.05)


def test_a_hidden_component_is_found_from_one_observed_column():
    H = np.array([[1.0, 0.0]])
    states, y = linear_data(1500, H=H, R=0.1 * np.eye(1))
    y[100::10] = np.nan
    exact = statsmodels_smoother(y, R=0.1 * np.eye(1), H=H).smoothed_state[0]
    found = fitted(y, None, 5, H=H).smooth(y, seed=0, sweeps=40).mean
    assert found.shape == (1500, 2)
    assert rmse(found[:, 0], states[:, 0]) < 1.08 * rmse(exact, states[:, 0])
